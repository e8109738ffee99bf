"""Problems for an emulator of whole runs, as arguments of `calibrate`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.textbook import REFERENCE, Arguments

_JETSCAPE_BOUNDS = {
    "A_plus_C": (0, 1.5),
    "A_share": (0, 1),
    "B": (0, 20),
    "D": (0, 20),
    "Q": (1, 4),
}


def uniform(low: float, high: float) -> dict[str, Any]:
    return {"prior": "uniform", "bounds": [float(low), float(high)]}


def outflow(x: Any, p: Any) -> np.ndarray:
    """A linear reservoir: it keeps the share c of the rain, and loses the share k a step."""
    return lfilter([p["c"] * p["k"]], [1, p["k"] - 1], x["rain"])


def reservoir(rows: int = 300, seed: int = 0) -> Arguments:
    rng = np.random.default_rng(seed)
    x = {"rain": rng.exponential(8, rows) * (rng.random(rows) < 0.3)}
    y = outflow(x, {"k": 0.1, "c": 0.6}) + rng.normal(0, 0.05, rows)
    priors = {"k": uniform(0.01, 0.9), "c": uniform(0.1, 1.5)}
    return {"simulator": outflow, "x": x, "y": y, "priors": priors}


def _split(name: str, every: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The field; one in `every` of the runs that are kept; and every fifth run, held out."""
    field, runs = (pd.read_csv(REFERENCE / name / f"{own}.csv") for own in ("field", "runs"))
    is_out = np.arange(len(runs)) % 5 == 4
    return field, runs[~is_out][::every], runs[is_out]


def al5083(count: int) -> tuple[Arguments, pd.DataFrame]:
    """From `count` runs of a hydrocode, 100 or 800. Also the runs that are held out."""
    field, runs, held_out = _split("al5083", 800 // count)
    every = pd.concat([_split("al5083", 1)[1], held_out]).drop(columns=field["output"])
    priors = {name: uniform(own.min(), own.max()) for name, own in every.items()}
    given = {
        "x": field[["output", "velocity", "sd"]],
        "y": "velocity",
        "noise": {"sd_column": "sd"},
    }
    return given | {"simulator": runs, "priors": priors, "key": "output", "emulator": {}}, held_out


def jetscape() -> tuple[Arguments, pd.DataFrame]:
    field, runs, held_out = _split("jetscape_raa", 1)
    priors = {name: uniform(*own) for name, own in _JETSCAPE_BOUNDS.items()}
    noise = {"covariance": str(REFERENCE / "jetscape_raa/covariance.csv")}
    given = {"x": field[["output", "pt", "raa"]], "y": "raa", "noise": noise}
    return given | {"simulator": runs, "priors": priors, "key": "output", "emulator": {}}, held_out


def long_runs(outputs: int) -> Arguments:
    """200 runs of the reservoir, each of so many `outputs`, as a table."""
    given, rng = reservoir(outputs), np.random.default_rng(1)
    thetas = pd.DataFrame({"k": rng.uniform(0.03, 0.3, 200), "c": rng.uniform(0.3, 1.0, 200)})
    keys = [f"h{number}" for number in range(outputs)]
    values = [outflow(given["x"], theta) for _, theta in thetas.iterrows()]
    return {
        "simulator": thetas.join(pd.DataFrame(np.array(values), columns=keys)),
        "x": {"output": keys},
        "y": given["y"],
        "priors": {"k": uniform(0.03, 0.3), "c": uniform(0.3, 1.0)},
        "key": "output",
        "emulator": {},
    }


def _spectra(thetas: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Four peaks, each with a height, a place and a width, on a background that falls."""
    heights, shifts, widths = (thetas[:, first : first + 4, None] for first in (0, 4, 8))
    centres = np.linspace(0.2, 0.8, 4)[:, None] + 0.08 * (shifts - 0.5)
    peaks = (0.5 + heights) * np.exp(-0.5 * ((places - centres) / (0.04 + 0.04 * widths)) ** 2)
    level, fall, gain = thetas[:, 12:].T[:, :, None]
    background = (0.5 + level) * np.exp(-(0.5 + 2 * fall) * places)
    return (peaks.sum(axis=1) + background) * (1 + 0.4 * (gain - 0.5) * places)


def noisy_spectra(count: int = 500, seed: int = 0) -> tuple[Arguments, pd.DataFrame]:
    """Runs of a Monte Carlo code with 15 parameters and 110 outputs, each of which scatters by
    2 %. Also 200 runs that are held out."""
    rng = np.random.default_rng(seed)
    places = np.linspace(0, 1, 110)
    names = [f"p{number}" for number in range(15)]
    keys = [f"bin{number}" for number in range(len(places))]
    thetas = rng.random((count + 200, len(names)))
    values = _spectra(thetas, places) * rng.normal(1, 0.02, (len(thetas), len(places)))
    runs = pd.DataFrame(np.hstack([thetas, values]), columns=names + keys)
    truth = _spectra(rng.uniform(0.25, 0.75, (1, len(names))), places)[0]
    given = {
        "simulator": runs[:count],
        "x": {"output": keys},
        "y": truth + rng.normal(0, 0.03, len(places)),
        "priors": {name: uniform(0, 1) for name in names},
    }
    return given | {"key": "output", "emulator": {}}, runs[count:]
