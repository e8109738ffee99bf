"""Calibrations within a budget of runs, against the posterior of the code itself."""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxcal
from benchmarks import costly_problems as problems
from benchmarks.textbook import REFERENCE, Arguments


class Goal(NamedTuple):
    runs: int
    mean: float  # in sd
    sd: float  # as a share


GOALS = {
    "lynx_hare": Goal(400, 0.2, 0.15),
    "hymod": Goal(400, 0.3, 0.2),
    "house": Goal(600, 0.25, 0.2),
    "aquifer": Goal(2000, 0.3, 0.3),
}
_DATA = {"lynx_hare": "lynx_hare", "hymod": "streamflow", "poisson64": "poisson64"}
_BUDGETS = (100, 300, 1000)


def is_at_hand(name: str) -> bool:
    return (REFERENCE / _DATA.get(name, "")).exists() or name not in _DATA


def quietly(**arguments: Any) -> jaxcal.Result:
    with warnings.catch_warnings(action="ignore", category=jaxcal.JaxcalWarning):
        return jaxcal.calibrate(**arguments)


def _aquifer_by_nuts(draws: int) -> pd.DataFrame:
    given = problems.aquifer()
    prior = given["priors"]["log_t"]
    root = prior["sd"] * np.linalg.cholesky(problems.matern32(prior["at"], prior["lengthscale"]))

    def potential(scores: Any) -> Any:
        misses = given["simulator"](given["x"], {"log_t": root @ scores}) - given["y"]
        return (scores @ scores + misses @ misses / given["noise"]["sd"] ** 2) / 2

    kernel = NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=0.9, max_tree_depth=8)
    with jax.enable_x64(True):
        sampler = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
        sampler.run(jax.random.key(0), init_params=jnp.zeros(len(root)))
        values = np.asarray(sampler.get_samples()) @ root.T
    names = [f"log_t[{number}]" for number in range(len(root))]
    return pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0)}, names)


@cache
def exact_fit(name: str) -> jaxcal.Result:
    return quietly(**problems.PROBLEMS[name](jnp), inference={"min_ess": 4000, "run_seconds": 0})


@cache
def reference(name: str) -> pd.DataFrame:
    """The mean and sd of each unknown, from the code itself."""
    if name == "aquifer":
        return _aquifer_by_nuts(8000)
    fit = exact_fit(name)
    assert fit.converged
    return fit.summary()[["mean", "sd"]]


def errors(found: pd.DataFrame, expected: pd.DataFrame) -> dict[str, float]:
    """The worst of a mean, in sd, and of an sd, as a share."""
    expected = expected.loc[expected.index.intersection(found.index)]
    found = found.loc[expected.index]
    return {
        "mean": float((abs(found["mean"] - expected["mean"]) / expected["sd"]).max()),
        "sd": float(abs(found["sd"] / expected["sd"] - 1).max()),
    }


def within_budget(given: Arguments, runs: int, seed: int) -> tuple[jaxcal.Result, dict[str, Any]]:
    """With the calls as the code counted them, and the seconds that were not spent in it."""
    seconds: list[float] = []

    def counted(x: Any, theta: Any) -> Any:
        seconds.append(time.perf_counter())
        try:
            return given["simulator"](x, theta)
        finally:
            seconds[-1] = time.perf_counter() - seconds[-1]

    started = time.perf_counter()
    inference = given.get("inference", {}) | {"max_runs": runs}
    fit = quietly(**given | {"simulator": counted, "inference": inference}, seed=seed)
    own = time.perf_counter() - started - sum(seconds)
    assert len(seconds) == fit.info["simulator_calls"] <= runs
    return fit, {"calls": len(seconds), "converged": fit.converged, "own seconds": own}


@cache
def outcome(name: str, runs: int, seed: int) -> dict[str, Any]:
    fit, row = within_budget(problems.PROBLEMS[name](np), runs, seed)
    row |= errors(fit.summary(), reference(name))
    row["right"] = row["mean"] <= GOALS[name].mean and row["sd"] <= GOALS[name].sd
    print(name, runs, seed, row, flush=True)
    return row


def _tally(rows: Iterable[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(rows)
    return {
        "right and converged": (table["right"] & table["converged"]).sum(),
        "right, not converged": (table["right"] & ~table["converged"]).sum(),
        "wrong, not converged": (~table["right"] & ~table["converged"]).sum(),
        "wrong and converged": (~table["right"] & table["converged"]).sum(),
    } | {f"most {key}": table[key].max() for key in table if key not in ("right", "converged")}


def _hard(name: str, runs: int, seed: int) -> dict[str, Any]:
    from tests import hard_posteriors

    if name in hard_posteriors.SHAPES:
        with warnings.catch_warnings(action="ignore", category=jaxcal.JaxcalWarning):
            found = hard_posteriors.run(name, "untraced", seed, max_runs=runs)
        row = {"calls": found.info["simulator_calls"], "converged": found.converged}
        row["right"] = found.is_right
    else:
        fit, row = within_budget(problems.PROBLEMS[name](np), runs, seed)
        gaps = errors(fit.summary(), reference(name))
        row["right"] = gaps["mean"] < 0.3 and gaps["sd"] < 0.35
    print(name, runs, seed, row, flush=True)
    return row


def hard(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    """Posteriors with several modes, long tails, bends and funnels, at three budgets."""
    from tests import hard_posteriors

    names = ["two modes"] if quick else [*hard_posteriors.SHAPES, "trend_and_wave", "cosines"]
    rows = {
        runs: _tally(_hard(name, runs, seed) for name in names for seed in range(1 if quick else 3))
        for runs in _BUDGETS
    }
    return {"hard posteriors within a budget": pd.DataFrame(rows).T}


def _poisson64() -> dict[str, Any]:
    fit, row = within_budget(problems.poisson64(), 4000, 0)
    means = pd.read_csv(REFERENCE / "poisson64/reference_means.csv")["mean"].to_numpy()
    gaps = abs(fit.summary()["mean"].to_numpy() - means) / fit.summary()["sd"].to_numpy()
    return row | {
        "mean": np.delete(gaps, [1, 8]).max(),
        "right": np.delete(gaps, [1, 8]).max() < 0.3,
    }


def _largest() -> dict[str, float]:
    """In a process of its own, so that the memory is this job's."""
    program = (
        "import resource; from benchmarks import costly, costly_problems; "
        "fit, row = costly.within_budget(costly_problems.long_column(), 8000, 0); "
        "print(row['calls'], int(row['converged']), row['own seconds'], "
        "resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True).split()[-4:]
    return dict(zip(("calls", "converged", "own seconds", "GB"), map(float, printed), strict=True))


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    names = ["house"] if quick else list(filter(is_at_hand, GOALS))
    seeds = range(1 if quick else 10)
    rows = {name: _tally(outcome(name, GOALS[name].runs, seed) for seed in seeds) for name in names}
    if not quick and is_at_hand("poisson64"):
        rows["poisson64"] = _tally([_poisson64()])
    tables = {"within a budget": pd.DataFrame(rows).T}
    if not quick:
        tables["1,000 parameters, 10,000 observations"] = pd.DataFrame([_largest()], ["column"])
    return tables
