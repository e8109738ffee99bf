"""Choose a model's solver: exact where that is affordable, else linear in the rows."""

from dataclasses import replace

from jaxcal.errors import InputError
from jaxcal.model.codes import Code
from jaxcal.model.joint import model_of
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.solvers import SOLVERS, Dense
from jaxcal.model.solvers.dense import dense_bytes
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.compute import memory_bytes

EXACT_ROWS = 5000  # a factorisation then takes a second or two, and a posterior a few minutes
_BYTES_A_DRAW = 200  # of one unknown: the chain, its thinning, and the copies that diagnostics make


def is_small(problem: Problem) -> bool:
    """Whether to use n × n matrices. Raises InputError if they are asked for, and too large."""
    rows, wanted = len(problem.data.observed), problem.inference.solver
    needed, free = dense_bytes(rows), memory_bytes()
    if wanted == "exact" and needed > free and problem.model_name != "m1":
        raise InputError(
            f"inference.solver: exact needs about {needed / 1e9:,.0f} GB for {rows:,} rows, and "
            f"{free / 1e9:,.0f} GB are free. Use solver: auto, or average the rows (data.average)."
        )
    return wanted == "exact" or (wanted == "auto" and rows <= EXACT_ROWS and needed < free)


def check(problem: Problem) -> None:
    """Raise InputError if a solver or a sample is asked for that does not fit in memory."""
    settings, unknowns = problem.inference, len(problem.theta_space.names) + 1
    draws = settings.bootstrap if settings.method == "least_squares" else settings.least_draws
    if (needed := _BYTES_A_DRAW * draws * unknowns) > memory_bytes():
        raise InputError(
            f"inference: {draws:,} draws of {unknowns} unknowns need about {needed / 1e9:,.0f} GB, "
            "which is more than is free. Lower min_ess or bootstrap."
        )
    for part in problem.parts:
        is_small(part)


def first_model(problem: Problem, code: Code, reference: Reference) -> Model:
    """With the first solver that suits it. A low-rank one has no inducing points yet."""
    model = model_of(problem, code, reference, [Dense()] * len(problem.parts))
    kinds = [
        next(kind for kind in SOLVERS.values() if kind.suits(own, is_small(part)))
        for own, part in zip(model.parts, problem.parts, strict=True)
    ]
    return model.with_parts(
        [replace(own, solver=k()) for own, k in zip(model.parts, kinds, strict=True)]
    )
