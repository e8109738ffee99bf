"""What each route and safeguard of `auto` earns: take it out, and calibrate again."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcal
from benchmarks import textbook, whole_problems
from benchmarks.plants import CONFIGS
from jaxcal import plan
from jaxcal.gp import smooth
from jaxcal.inference import (
    batches,
    correction,
    coverage,
    independence,
    job,
    learning,
    learnt_route,
)
from tests import hard_posteriors, sweeps

_PATIENCE = 4  # a calibration is stopped at so many times its usual seconds, plus a few
_GRACE_SECONDS = 5
_SEEDS = 3  # of each hard posterior


class Outcome(NamedTuple):
    converged: bool
    is_right: bool
    info: dict[str, Any]


class Removal(NamedTuple):
    route: str  # it matters only where this one was tried; or everywhere, if empty
    applied: Callable[[], AbstractContextManager]


def _without_route(name: str) -> Removal:
    planned = plan._routes

    def others(*arguments: Any) -> list[plan.Choice]:
        kept = [route for route in planned(*arguments) if route.name != name]
        return kept or [plan.Choice("smc", "no other is left")]

    return Removal(name, partial(patch.object, plan, "_routes", others))


def _with(route: str, module: Any, **values: Any) -> Removal:
    return Removal(route, partial(patch.multiple, module, **values))


REMOVALS = {
    **{
        f"route {name}": _without_route(name)
        for name in ("learnt", "sketched", "tempered", "near_mode", "hamiltonian", "smc")
    },
    "probes for missed mass": _with("", coverage, _MISSED_MASS=np.inf, _MISSED_VARIANCE=np.inf),
    "longer chains for heavy weights": _with("", independence, _PATIENCE=1, _HARMLESS_SHARE=0),
    "thinning": Removal("", partial(patch.dict, job.MOST_THINNING, {True: 1, False: 1})),
    "exploring a funnel": _with("learnt", learnt_route, _explored=lambda _, learnt, draws: draws),
    "giving up on an unseen arm": _with("learnt", learning, _UNSEEN_ARM=np.inf),
    "tempering a bent surrogate": _with("learnt", learning, _FAR_FROM_NORMAL=np.inf),
    "allowance for skew": _with("learnt", learning, _SKEW_A_DIMENSION=0),
    "cap on steering": _with("learnt", learning, _STEERING_RATIO=1e300),
    "stopping to propose": _with("learnt", learning, _EXACT_COST=np.inf),
    "a batch on a false peak": _with("learnt", learning, _FALSE_MASS=np.inf),
    "far points in a batch": _with("learnt", batches, _FAR_WIDER=1),
    "warping the surrogate's axes": _with("learnt", smooth._Shape, warped=lambda shape, x: x),
    "screening": _with("learnt", learnt_route, _MOST_CHANCE=correction._LEAST_CHANCE),
}


def _hard(shape: str, kind: str, seed: int) -> Outcome:
    found = hard_posteriors.run(shape, kind, seed)
    return Outcome(found.converged, found.is_right, found.info)


def _against_first(calibrate: Callable[[], Any]) -> Callable[[], Outcome]:
    """Without a quadrature, the answer with nothing taken out counts as the right one."""
    tables = []

    def outcome() -> Outcome:
        fit = calibrate()
        tables.append(fit.summary())
        first, last = tables[0], tables[-1]
        gap = (abs(last["mean"] - first["mean"]) / first["sd"]).max()
        sd_error = abs(last["sd"] / first["sd"] - 1).max()
        return Outcome(fit.converged, gap < 0.3 and sd_error < 0.35, fit.info)

    return outcome


def _fleet() -> Any:
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"unit": np.repeat(np.arange(40), 600), "u": rng.uniform(size=24_000)})
    table["y"] = rng.normal(rng.normal(1, 0.1, 40)[table["unit"]] * table["u"], 0.1)
    priors = {"gain": textbook.normal(1, 0.5, by="unit")}
    return jaxcal.calibrate(
        lambda x, theta: theta["gain"] * jnp.asarray(x["u"]), table, "y", priors
    )


def _textbook(name: str) -> Any:
    return jaxcal.calibrate(**getattr(textbook, name)(jnp))


def _noisy_table() -> Any:
    given, _ = whole_problems.noisy_spectra()
    return jaxcal.calibrate(**given)


def problems() -> dict[str, Callable[[], Outcome]]:
    hard = {
        f"{shape}, {kind}, seed {seed}": partial(_hard, shape, kind, seed)
        for seed in range(_SEEDS)
        for shape in hard_posteriors.SHAPES
        for kind in ("traced", "slow", "traced, costly")
    }
    real = {
        **{name: partial(jaxcal.run, CONFIGS / f"{name}.yaml") for name in ("m1", "m3", "m4")},
        **{
            name: partial(_textbook, name)
            for name in sweeps.TEXTBOOK
            if (textbook.REFERENCE / name).exists()
        },
        "m3, correlated": partial(
            jaxcal.run, CONFIGS / "m3.yaml", overrides={"noise.kind": "correlated"}
        ),
        "m3, 24 days": partial(
            jaxcal.run, CONFIGS / "m3.yaml", overrides={"data.end": "2015-08-25"}
        ),
        "a fleet of 40": _fleet,
        "a table of 500 noisy runs": _noisy_table,
    }
    return hard | {name: _against_first(calibrate) for name, calibrate in real.items()}


class _OutOfTime(BaseException):
    """Not an Exception, which would pass for a failure of the simulator."""


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _timed(
    problem: Callable[[], Outcome], context: AbstractContextManager
) -> tuple[Outcome, float]:
    started = time.perf_counter()
    with context, sweeps.counting_warnings():
        outcome = problem()
    return outcome, time.perf_counter() - started


def trials(name: str, problem: Callable[[], Outcome]) -> Iterator[dict[str, Any]]:
    """A line for each removal that bears on the problem, after one with nothing taken out."""
    _timed(problem, nullcontext())  # compiles
    usual, usual_seconds = _timed(problem, nullcontext())
    planned = [route["name"] for route in usual.info["plan"]["routes"]]
    tried = ["", *planned[: planned.index(usual.info["route"]) + 1]]
    for removed, removal in {"nothing": Removal("", nullcontext), **REMOVALS}.items():
        if removal.route not in tried:
            continue
        line = {"taken out": removed, "problem": name}
        try:
            with _limited(_PATIENCE * usual_seconds + _GRACE_SECONDS):
                outcome, seconds = _timed(problem, removal.applied())
        except _OutOfTime:
            yield line | {"stopped": True}
            continue
        likelihoods = outcome.info["likelihood_evaluations"] / usual.info["likelihood_evaluations"]
        yield line | {
            "wrong and converged": outcome.converged and not outcome.is_right,
            "not converged": not outcome.converged,
            "time": seconds / usual_seconds,
            "likelihoods": likelihoods,
        }


def summarised(lines: pd.DataFrame) -> pd.DataFrame:
    """Counts of outcomes, and the worst ratios of cost among the calibrations that ended."""
    counted = ["wrong and converged", "not converged", "stopped"]
    lines = lines.reindex(columns=["taken out", "time", "likelihoods", *counted])
    groups = lines.astype(dict.fromkeys(counted, float)).groupby("taken out", sort=False)
    worst = groups[["time", "likelihoods"]].max().add_prefix("worst ratio of ")
    return pd.concat([groups.size().rename("problems"), groups[counted].sum(), worst], axis=1)


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    chosen = list(problems().items())[: 2 if quick else None]
    lines = []
    for name, problem in chosen:
        for line in trials(name, problem):
            print(line, flush=True)
            lines.append(line)
    return {"what each part of auto earns": summarised(pd.DataFrame(lines))}
