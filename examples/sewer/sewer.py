"""A stand-in for a drainage model: two districts, north and south, drain to one outlet."""

import configparser
import math
import sys
from pathlib import Path

deck = configparser.ConfigParser()
deck.read(sys.argv[1])
depth, duration = (deck.getfloat("storm", key) for key in ("depth_mm", "minutes"))
lag = deck.getfloat("network", "lag_minutes")

END, STEP = 180, 5  # minutes
flows = {"north": 0.0, "south": 0.0}  # litres a second
lines = ["junction,minutes,flow"]
for minute in range(END + 1):
    if minute % STEP == 0:
        junctions = flows | {"outlet": sum(flows.values())}
        lines += [f"{name},{minute},{flow:.4f}" for name, flow in junctions.items()]
    # The rain rises and falls as a triangle, in mm a minute.
    rain = 2 * depth / duration * max(1 - abs(2 * (minute + 0.5) / duration - 1), 0)
    for name in flows:
        district = deck[name]
        inflow = rain * district.getfloat("runoff") * district.getfloat("hectares") * 1e4 / 60
        delay = lag + district.getfloat("basin_minutes", 0.0)
        flows[name] += (inflow - flows[name]) * (1 - math.exp(-1 / delay))
Path("flows.csv").write_text("\n".join(lines) + "\n")
