"""One calibration from whole runs, in a process of its own. It prints its figures as JSON."""

import json
import resource
import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks import whole_problems
from benchmarks.textbook import Arguments

_PEER_CHAINS, _PEER_DRAWS = 8, 500


def _scores(held_out: pd.DataFrame, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    errors = held_out.to_numpy() - mean
    return {
        "RMSE": np.sqrt(np.mean(errors**2)),
        "RMSE over sd": np.sqrt(np.mean((errors / held_out.std(ddof=0).to_numpy()) ** 2)),
        "covered %": 100 * np.mean(abs(errors) < 1.645 * sd),
    }


def with_jaxcal(given: Arguments, held_out: pd.DataFrame | None) -> dict[str, float]:
    import jaxcal

    fit = jaxcal.calibrate(**given)
    found = {"ESS": fit.summary()["ess_bulk"].min(), "converged": float(fit.converged)}
    if held_out is None:
        return found
    mean, sd = fit.emulate(held_out)
    return found | _scores(held_out[given["x"]["output"]], mean.to_numpy(), sd.to_numpy())


def with_surmise(given: Arguments, held_out: pd.DataFrame) -> dict[str, float]:
    """Its emulator with gradients, and its parallel-tempered Langevin sampler."""
    import surmise
    from arviz_stats.base import array_stats

    field, runs, names = given["x"], given["simulator"], list(given["priors"])
    low, high = np.transpose([own["bounds"] for own in given["priors"].values()])
    surmise.set_RNG(rng := np.random.default_rng(0))

    class Prior:
        @staticmethod
        def lpdf(theta: np.ndarray) -> np.ndarray:
            return np.where(((theta >= 0) & (theta <= 1)).all(axis=1), 0.0, -np.inf)[:, None]

        @staticmethod
        def rnd(count: int) -> np.ndarray:
            return rng.random((count, len(names)))

    def unit(table: pd.DataFrame) -> np.ndarray:
        return (table[names].to_numpy() - low) / (high - low)

    x, outputs = np.arange(len(field))[:, None], field["output"]
    emulator = surmise.emulator(
        x=x, theta=unit(runs), f=runs[outputs].to_numpy().T, method="PCGPwM"
    )
    sampler = {"sampler": "PTLMC", "theta0": None, "verbose": False, "nChains": _PEER_CHAINS}
    sampler |= {"samplesPerChain": _PEER_DRAWS, "nSamples": _PEER_CHAINS * _PEER_DRAWS}
    sampler |= {"nTemperatures": 4, "maxTemperature": 30}
    measured = (field[given["y"]].to_numpy(), field["sd"].to_numpy() ** 2)
    fit = surmise.calibrator(x, *measured, Prior, sampler, emulator, "directbayeswoodbury")
    draws = fit.info["thetarnd"].reshape(_PEER_CHAINS, _PEER_DRAWS, -1)
    predicted = emulator.predict(x, unit(held_out))
    scores = _scores(held_out[outputs], predicted.mean().T, np.sqrt(predicted.var().T))
    return {"ESS": array_stats.ess(draws, chain_axis=0, draw_axis=1).min()} | scores


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    engine, name, *size = sys.argv[1:]
    problem = getattr(whole_problems, name)(*map(int, size))
    calibrated = {"jaxcal": with_jaxcal, "surmise": with_surmise}[engine]
    figures = calibrated(*(problem if isinstance(problem, tuple) else (problem, None)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps(figures | {"peak GB": peak}))
