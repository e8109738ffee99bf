"""Error against runs, beside PyVBMC, emcee and an ensemble smoother.

The peers get jaxcal's own log-posterior, in coordinates where the prior has unit width. The
smoother is also told the size of the noise. PyVBMC takes hours, so each peer's errors are kept in
the output folder, and a suite that is started again goes on from them.
"""

from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcal
from benchmarks import costly
from benchmarks import costly_problems as problems
from jaxcal.calibration.waves.linear import points_at
from jaxcal.posterior import Posterior
from jaxcal.report import canvas
from jaxcal.runtime.workspace import Workspace

_SHARES = (0.25, 0.5, 1.0)  # of each problem's budget
ASSIMILATIONS = 4
_MOST_FOR_PYVBMC = 20  # unknowns, as its authors advise
_BALL = 1e-3  # in prior widths
_EMCEE_CALLS = (3000, 10_000, 30_000, 100_000, 300_000)  # over a hundred times any budget

Curve = Iterator[tuple[int, pd.DataFrame]]
Peer = Callable[[str, Posterior, int], Curve]


@cache
def _best_fit(name: str) -> jaxcal.Result:
    inference = {"method": "map", "run_seconds": 0}
    return costly.quietly(**problems.PROBLEMS[name](jnp), inference=inference)


@cache
def _posterior(name: str) -> Posterior:
    return _best_fit(name)._fit.posterior(Workspace())


def _moments(space: Any, points: np.ndarray) -> pd.DataFrame:
    values = space.free_values(points)
    return pd.DataFrame({"mean": values.mean(axis=0), "sd": values.std(axis=0)}, space.names)


def _emcee(name: str, posterior: Posterior, seed: int) -> Curve:
    """From a small ball about the mode, as its authors advise. The search for that mode is free.
    Each chain's first half is dropped."""
    import emcee

    target = posterior.target
    walkers = max(32, 2 * target.dimension + 2)
    mode = posterior.space.points(_best_fit(name).summary()["mean"].to_dict())
    ball = _BALL * np.random.default_rng(seed).standard_normal((walkers, target.dimension))
    state = emcee.State(mode + ball)
    state.random_state = np.random.RandomState(seed).get_state()
    sampler = emcee.EnsembleSampler(walkers, target.dimension, target.log_density, vectorize=True)
    for calls in _EMCEE_CALLS:
        state = sampler.run_mcmc(state, calls // walkers - sampler.iteration)
        chain = sampler.get_chain(flat=True, discard=sampler.iteration // 2)
        yield calls, _moments(posterior.space, chain[:: 1 + len(chain) // 50_000])


def _pyvbmc(name: str, posterior: Posterior, seed: int) -> Curve:
    """With its own budget."""
    from pyvbmc import VBMC

    target = posterior.target

    def log_density(point: np.ndarray) -> float:
        return float(max(target.log_density(np.atleast_2d(point))[0], -1e9))

    np.random.seed(seed)
    one = np.ones((1, target.dimension))
    bounds = (-np.inf * one, np.inf * one, -one, one)
    found, result = VBMC(log_density, 0 * one, *bounds, options={"display": "off"}).optimize()
    yield result["func_count"], _moments(posterior.space, found.sample(20_000)[0])


def assimilated(
    scores: np.ndarray, misses: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """By ES-MDA (Emerick and Reynolds 2013). `misses` gives the outputs less the data, in sd."""
    for _ in range(ASSIMILATIONS):
        outputs = misses(scores)
        is_sound = (abs(outputs) < 1e6).all(axis=1)
        scores, outputs = scores[is_sound], outputs[is_sound]
        spread = (outputs - outputs.mean(axis=0)) / (len(scores) - 1) ** 0.5
        centred = (scores - scores.mean(axis=0)) / (len(scores) - 1) ** 0.5
        pulls = ASSIMILATIONS**0.5 * rng.standard_normal(outputs.shape) - outputs
        inner = spread @ spread.T + ASSIMILATIONS * np.eye(len(scores))
        scores = scores + pulls @ spread.T @ np.linalg.solve(inner, centred)
    return scores


def _es_mda(name: str, posterior: Posterior, seed: int) -> Curve:
    """In the priors' normal scores."""
    rng = np.random.default_rng(seed)
    problem = posterior.problem
    space = problem.theta_space
    sizes = dict(costly.reference(name)["mean"]) | posterior.space.fixed
    sds = np.hstack(
        [[sizes[f"noise_sd{o.suffix}"]] * len(o.data.observed) for o in problem.outputs]
    )
    observed = np.hstack([output.observed for output in posterior.model.outputs]) / sds

    def misses(scores: np.ndarray) -> np.ndarray:
        return posterior.outputs(space.values(points_at(space, scores))) / sds - observed

    for share in _SHARES:
        runs = int(share * costly.GOALS[name].runs)
        scores = rng.standard_normal((runs // ASSIMILATIONS, len(space.names)))
        scores = assimilated(scores, misses, rng)
        yield runs, _moments(space, points_at(space, scores))


def _peers(name: str) -> dict[str, Peer]:
    peers: dict[str, Peer] = {"ES-MDA": _es_mda}
    if find_spec("emcee"):
        peers["emcee"] = _emcee
    if find_spec("pyvbmc") and _posterior(name).target.dimension <= _MOST_FOR_PYVBMC:
        peers["PyVBMC"] = _pyvbmc
    return peers


def _errors_of_peer(name: str, method: str, seed: int, folder: Path) -> pd.DataFrame:
    path = folder / "costly_peers" / f"{name}_{method}_{seed}.csv"
    if not path.exists():
        curve = _peers(name)[method](name, _posterior(name), seed)
        expected = costly.reference(name)
        rows = [{"calls": calls} | costly.errors(moments, expected) for calls, moments in curve]
        print(name, method, seed, rows, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.read_csv(path)


def _errors(name: str, seed: int, folder: Path) -> pd.DataFrame:
    """A row for each step of each method."""
    goal = costly.GOALS[name]
    ours = [costly.outcome(name, int(share * goal.runs), seed) for share in _SHARES]
    curves = {"jaxcal": pd.DataFrame(ours)[["calls", "mean", "sd"]]}
    curves |= {method: _errors_of_peer(name, method, seed, folder) for method in _peers(name)}
    table = pd.concat(curves, names=["method", "step"]).reset_index()
    is_right = (table["mean"] <= goal.mean) & (table["sd"] <= goal.sd)
    return table.assign(problem=name, right=is_right)


def _plot(table: pd.DataFrame, path: Path) -> None:
    by_problem = table.groupby("problem", sort=False)
    figure, axes = canvas.panels(len(by_problem), columns=2, height=3.4)
    colours = dict(zip(table["method"].unique(), canvas.PALETTE, strict=False))
    for panel, (name, rows) in zip(axes, by_problem, strict=True):
        for method, own in rows.groupby("method", sort=False):
            panel.loglog(own["calls"], own["mean"], "o-", color=colours[method], label=method)
        panel.axhline(costly.GOALS[name].mean, color=canvas.INK, linewidth=0.6)
        panel.set_ylim(table["mean"].min() / 2, 2 * table["mean"].max())
        canvas.label(panel, f"calls of {name}", "worst error of a mean, in sd")
        canvas.legend(panel)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def measure(quick: bool, device: str, folder: Path) -> dict[str, pd.DataFrame]:
    """Medians over the seeds, and the share of them that are right."""
    names = ["house"] if quick else list(filter(costly.is_at_hand, costly.GOALS))
    seeds = range(1 if quick else 3)
    rows = pd.concat([_errors(name, seed, folder) for name in names for seed in seeds])
    how = {"calls": "median", "mean": "median", "sd": "median", "right": "mean"}
    table = rows.groupby(["problem", "method", "step"], sort=False).agg(how).reset_index()
    _plot(table, folder / "error_against_runs.png")
    table.index = table["problem"] + ", " + table["method"] + ", " + table["step"].astype(str)
    return {"error against runs": table[["mean", "sd", "calls", "right"]]}
