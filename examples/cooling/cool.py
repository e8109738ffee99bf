"""A stand-in for a slow solver: a hot body cooling by convection and radiation."""

import configparser
import sys
from pathlib import Path

case = configparser.ConfigParser()
case.read_string(Path(sys.argv[1]).read_text())
given = {key: float(value) for key, value in case["case"].items()}

AIR, CAPACITY, STEPS = 293.15, 9000.0, 2000  # K, J/(m² K)
kelvin = given["start"] + 273.15
for _ in range(STEPS):
    loss = given["h"] * (kelvin - AIR) + given["emissivity"] * 5.67e-8 * (kelvin**4 - AIR**4)
    kelvin -= loss / CAPACITY * 60 * given["minutes"] / STEPS
print(f"final temperature = {kelvin - 273.15:.6f}")
