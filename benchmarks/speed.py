"""The pieces, the samplers and the whole command, at the size of the paper's case."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks.plants import CONFIGS, problem_of
from benchmarks.timing import command, first_and_typical, unit
from jaxcal.arrays import Array
from jaxcal.calibration.calibrate import calibrate
from jaxcal.emulation.base import Emulation
from jaxcal.emulation.kinds import code_of
from jaxcal.fit import Fit
from jaxcal.gp.dense import Factor
from jaxcal.model.problem import Problem
from jaxcal.model.solvers import Vecchia
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import assemble
from jaxcal.search.refinement import rising_ranks, with_neighbours

MODELS = ("m1", "m2", "m3", "m4")
PAPER_ROWS = 1019
_STAGES = ("mode search", "sampling")
RATE_ESS = 4000  # enough draws for a rate to be more than the cost of starting


def likelihood_cost(
    problem: Problem, emulation: Emulation | None, points: int
) -> tuple[float, float]:
    """Seconds to compile, and for each of `points` values that share no factorisation."""
    assembly = assemble(problem, code_of(problem, emulation, Workspace())[0], Workspace())
    (output,), rank = assembly.model.outputs, problem.inference.rank
    if problem.inference.solver == "linear":
        has_neighbours = Vecchia.suits(output, is_small=False)
        output = (
            with_neighbours(output, rank) if has_neighbours else next(rising_ranks(output, rank))
        )
    model = assembly.model.with_output(0, output)
    posterior = Posterior(problem, assembly.plan, model, assembly.space, Workspace())
    centre = assembly.start(assembly.fits[0], {"lengthscale": 0.1})[0]
    cloud = centre + 1e-3 * np.random.default_rng(0).standard_normal((points, len(centre)))
    compiling, typical = first_and_typical(lambda: posterior.log_likelihood(cloud), 3)
    return compiling, typical / points


def _row(cost: tuple[float, float]) -> dict[str, float]:
    return {"ms": 1e3 * cost[1], "C": cost[1] / unit(), "compilation s": cost[0]}


def _pieces(quick: bool) -> dict[str, pd.DataFrame]:
    long = {name: problem_of(name, data__end=None) for name in ("m3", "m4")}
    problem = long["m4"].on_rows(np.arange(PAPER_ROWS))
    thetas = problem.theta_space.values(problem.theta_space.sample(np.random.default_rng(0), 1024))
    tasks: dict[str, Callable[[], object]] = {
        "simulator, 1024 θ × 1019 rows": lambda: problem.simulator.evaluate(
            problem.prepared.columns, thetas, Workspace()
        ),
        "emulator, 50 + 10 runs": lambda: code_of(problem, None, Workspace())[1].code,
    }
    pieces = {
        name: _row(first_and_typical(task, 1 if quick else 3)) for name, task in tasks.items()
    }
    emulation, against_rows = code_of(problem, None, Workspace())[1], {}
    for rows in (128, 256) if quick else (128, 256, 512, PAPER_ROWS, 2048):
        matrix: Array = jax.device_put(np.eye(rows + 60) + 0.5)
        costs = {
            "(n + N) Cholesky": first_and_typical(partial(jax.jit(Factor.of), matrix)),
            "M3 likelihood": likelihood_cost(long["m3"].on_rows(np.arange(rows)), None, 32),
            "M4 likelihood": likelihood_cost(long["m4"].on_rows(np.arange(rows)), emulation, 32),
        }
        against_rows[rows] = {name: cost[1] / unit() for name, cost in costs.items()}
        against_rows[rows]["compilation s"] = sum(cost[0] for cost in costs.values())
    return {"pieces": pd.DataFrame(pieces).T, "C against rows": pd.DataFrame(against_rows).T}


def sampling_rate(problem: Problem, ess: int = RATE_ESS) -> tuple[Fit, dict[str, float]]:
    """Mode search included. A first run does the compiling, and its excess is reported."""
    problem = replace(problem, inference=problem.inference.model_copy(update={"min_ess": ess}))
    first = calibrate(problem, Workspace())
    fit = calibrate(problem, Workspace(), first.emulation)
    spent = sum(fit.summary["seconds"][key] for key in _STAGES)
    worst = min(row["ess_bulk"] for row in fit.summary["parameters"].values())
    return fit, {
        "seconds": spent,
        "lowest ESS": worst,
        "s per draw": spent / worst,
        "C per draw": spent / worst / unit(),
        "compilation s": max(sum(first.summary["seconds"][key] for key in _STAGES) - spent, 0.0),
        "factorisations": fit.summary["factorisations"],
        "converged": float(fit.summary["converged"]),
    }


def _commands(quick: bool, device: str) -> pd.DataFrame:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("m1",) if quick else ("m1", "m4"):
            arguments = [
                "run",
                CONFIGS / f"{name}.yaml",
                "--device",
                device,
                "--output",
                Path(folder, name),
            ]
            for state in ("cold", "warm"):
                usage = command(arguments, Path(folder, f"cache of {name}"))
                rows[f"run {name}, {state}"] = {
                    "seconds": usage.seconds,
                    "C": usage.seconds / unit(),
                    "peak GB": usage.peak_bytes / 1e9,
                }
    return pd.DataFrame(rows).T


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    whole = _commands(quick, device)
    ess = 100 if quick else RATE_ESS
    rates = {name: sampling_rate(problem_of(name), ess)[1] for name in MODELS}
    return {"whole command": whole, "effective draws": pd.DataFrame(rates).T, **_pieces(quick)}
