"""The plants that the benchmarks use. Only Nicosia's short record ships with jaxcal."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.textbook import REFERENCE
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import working

ROOT = Path(__file__).resolve().parents[1]
CONFIGS = ROOT / "configs"

_WHOLE = {"data.start": None, "data.end": None}
_SITE = ("latitude", "longitude", "tilt", "azimuth", "area")


def _site(*values: float) -> dict[str, float]:
    return {f"simulator.{key}": value for key, value in zip(_SITE, values, strict=True)}


# Overrides that turn a config for the Nicosia example into one for another record.
PLANTS: dict[str, dict[str, Any]] = {
    "nicosia": {},
    "golden": _WHOLE
    | {"data.path": REFERENCE / "golden_hourly.csv", "data.time.zone": "-07:00"}
    | _site(39.74, -105.18, 40, 180, 0.3429),
    "nist": _WHOLE
    | {"data.path": REFERENCE / "nist_hourly.csv", "data.time.zone": "-05:00"}
    | _site(39.1319, -77.2141, 20, 180, 1880),
    "nicosia_decade": _WHOLE
    | {
        "data.path": REFERENCE / "nicosia_2006_2016.parquet",
        "data.time.column": "timestamp",
        "data.columns": {"poa_global": "GPOA (W/m2)", "temp_air": "Tamb (°C)", "power": "Pmpp (W)"},
    },
}


def as_flags(overrides: dict[str, Any]) -> list[str]:
    return [
        f"--set={key}={json.dumps(value, default=str, ensure_ascii=False)}"
        for key, value in overrides.items()
    ]


def is_available(plant: str) -> bool:
    path = PLANTS[plant].get("data.path")
    if path is not None and not path.exists():
        print(f"Skipping {plant}: {path.name} is not in the folder that JAXCAL_DATA names.")
        return False
    return True


def problem_of(config: str, plant: str = "nicosia", **overrides: Any) -> Problem:
    """Double underscores in a keyword stand for the dots of a config key."""
    changes = PLANTS[plant] | {key.replace("__", "."): value for key, value in overrides.items()}
    with working() as workspace:
        return build_problem(load_config(CONFIGS / f"{config}.yaml", changes), workspace)


def frame_of(problem: Problem) -> pd.DataFrame:
    return problem.data.table.assign(power=problem.data.observed)
