"""Choose a model's solver: exact where that is affordable, else as fine as the data need."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxcal.arrays import Array, Columns, Floats
from jaxcal.calibration.summary import SolverSummary
from jaxcal.errors import InputError, Topic
from jaxcal.inference.mode import Mode, distinct
from jaxcal.model.codes import Code
from jaxcal.model.joint import model_of
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.solvers import SOLVERS, Dense, LowRank, Vecchia
from jaxcal.model.solvers.dense import dense_bytes
from jaxcal.model.space import Space
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.compute import memory_bytes
from jaxcal.runtime.workspace import Workspace

EXACT_ROWS = 5000  # a factorisation then takes a second or two, and a posterior a few minutes
# Shares of the white noise's variance that the inducing points may miss.
MISSED_GOAL = 0.005
MISSED_WARNING = 0.05
_BYTES_A_DRAW = 200  # of one unknown: the chain, its thinning, and the copies that diagnostics make
_MISSED_OF_SMOOTH = 1e-4  # a share of δ's own variance

# A model's modes, from earlier ones; or from none, and then from a rough δ if the flag is set.
Search = Callable[[Model, list[Mode], bool], list[Mode]]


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


def _most_inducing(model: Model) -> int:
    return int(np.clip(5.2e4 / np.sqrt(len(model.observed)), 96, 768))


def _inducing(model: Model, count: int, rank: int | None) -> dict[str, Array]:
    return {
        term.name: term.inducing_points(model.rows.sites[term.name], rank or count, bool(rank))
        for term in model.low_rank
    }


def rising_ranks(model: Model, rank: int | None) -> Iterator[Model]:
    """The model with ever more inducing points, up to what its number of rows can afford."""
    # With more than 128, neighbours are the cheaper way to a finer likelihood.
    most = min(_most_inducing(model), 128 if Vecchia.suits(model, False) else 768)
    ladder = [count for count in (16, 48, 128, 320) if count < 0.8 * most]
    for count in [rank] if rank else [*ladder, most]:
        yield replace(model, solver=LowRank(_inducing(model, count, rank)))


def with_neighbours(model: Model, rank: int | None) -> Model:
    rows = len(model.observed)
    size = min(256, -(-rows // 2)) if rows <= 6000 else 128 if rows <= 20_000 else 64
    return replace(model, solver=Vecchia(_inducing(model, _most_inducing(model), rank), size))


def _refined_part(
    first: Model, rank: int | None, values_at: Callable[[Floats], Columns], search: Search
) -> tuple[Model, list[Mode]]:
    def missed(model: Model, values: Columns) -> float:
        return model.solver.missed_share(model, values) or 0.0

    modes = list[Mode]()
    for model in rising_ranks(first, rank):
        modes = search(model, modes, False)
        if missed(model, values_at(modes[0].point)) < MISSED_GOAL:
            break
    if not Vecchia.suits(first, False):
        return model, modes
    # Inducing points can settle on a smooth δ that they carry well, blind to a better, rougher
    # one. Neighbours overrate a large, smooth δ, so they serve only where the others cannot.
    finer = with_neighbours(first, rank)
    rough = search(finer, [], True)
    best = max(modes[0], rough[0], key=lambda mode: mode.log_mass)
    if missed(model, values := values_at(best.point)) < MISSED_GOAL:
        return model, modes
    model = replace(first, solver=LowRank(finer.solver.state()["inducing"]))
    against_itself = values | {"noise_sd": values["discrepancy_sd"]}
    if best is rough[0] and missed(model, against_itself) > _MISSED_OF_SMOOTH:
        return finer, rough
    return model, search(model, distinct([best, *modes]), False)


def refined(
    problem: Problem, model: Model, space: Space, search: Search
) -> tuple[Model, list[Mode]]:
    """The model with solvers that are fine enough at its best mode, and its modes."""
    rank, parts = problem.inference.rank, list(model.parts)
    large = [n for n, own in enumerate(problem.parts) if parts[n].low_rank and not is_small(own)]
    if not large:
        return model, search(model, [], False)
    for number in large:
        parts[number] = next(rising_ranks(parts[number], rank))
    for number in large:

        def with_part(
            part: Model, starts: list[Mode], is_rough: bool, at: int = number
        ) -> list[Mode]:
            return search(model.with_parts([*parts[:at], part, *parts[at + 1 :]]), starts, is_rough)

        def values_at(point: Floats, at: int = number) -> Columns:
            return model.own(space.values(point), at)

        parts[number], modes = _refined_part(model.parts[number], rank, values_at, with_part)
    return model.with_parts(parts), modes


def describe(model: Model, values: Columns, workspace: Workspace) -> SolverSummary:
    """Also says so, if the likelihood is approximate at these `values`."""
    if (missed := model.solver.missed_share(model, values)) is None:
        return {"kind": "exact"}
    state = model.solver.state()
    rank, neighbours = sum(map(len, state["inducing"].values())), state.get("block_size", 0)
    detail = (
        f"Each block of rows is also conditioned on {neighbours} neighbours. Predictions use the "
        "inducing points alone, which can make them less sharp."
        if neighbours
        else f"They miss {missed:.2%} of the noise variance."
    )
    workspace.notes.append(
        f"The likelihood is the linear-time approximation, with {rank} inducing points for "
        f"{len(model.observed):,} rows. {detail}"
    )
    if missed > MISSED_WARNING:
        workspace.warn(
            Topic.APPROXIMATION,
            f"The linear-time likelihood is coarse here: its inducing points miss {missed:.0%} of "
            "the noise variance. Raise inference.rank, or set inference.solver: exact.",
        )
    return {"kind": "linear", "rank": rank, "neighbours": neighbours, "missed_share": missed}
