"""The drawdown around a pumped well in a confined aquifer, by Theis's solution."""

import math
from pathlib import Path

EULER = 0.5772156649015329


def well_function(u):
    if u > 15:
        return 0.0
    series = sum((-u) ** n / (n * math.factorial(n)) for n in range(1, 70))
    return -EULER - math.log(u) - series


words = (line.split() for line in Path("aquifer.in").read_text().splitlines())
given = {name: float(value) for name, value in words}
transmissivity, storativity = given["transmissivity"], given["storativity"]
scale = given["rate"] / (4 * math.pi * transmissivity)
with Path("drawdown.out").open("w") as out:
    print("DRAWDOWN IN METRES\n     days    at 30 m    at 90 m", file=out)
    for days in (0.01, 0.03, 0.1, 0.3, 1, 3, 365):
        spreads = (radius**2 * storativity / (4 * transmissivity * days) for radius in (30, 90))
        near, far = (scale * well_function(u) for u in spreads)
        print(f"{days:9.2f}{near:11.7f}{far:11.7f}", file=out)
