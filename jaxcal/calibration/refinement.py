"""Make a linear-time solver as fine as the data need, and measure what error it leaves in θ."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from jaxcal.arrays import Array, Columns, Floats
from jaxcal.calibration.solver_choice import is_small
from jaxcal.calibration.summary import SolverSummary
from jaxcal.errors import Topic
from jaxcal.inference.mode import Mode, distinct
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.solvers.low_rank import LowRank
from jaxcal.model.solvers.vecchia import Vecchia
from jaxcal.model.space import Space
from jaxcal.runtime.workspace import Workspace

# Shares of the white noise's variance that the inducing points may miss.
MISSED_GOAL = 0.005
MISSED_WARNING = 0.05
_MISSED_OF_SMOOTH = 1e-4  # a share of δ's own variance
# How far a solver twice as fine moves θ, in posterior sd. The exact one would move it up to half
# as far again, so the warning stands for an error of 0.3 sd.
_SHIFT_GOAL, _SHIFT_WARNING, _SHIFT_WRONG = 0.1, 0.2, 1.0
_RIVAL_LOG_MASS = 10.0  # two linear-time likelihoods of one mode can differ by this much


class Search(Protocol):
    """The posterior under any solver."""

    def from_scratch(self, model: Model, rough_only: bool = False) -> list[Mode]:
        """The modes, best first. `rough_only` leaves out the start at a smooth δ."""

    def climb(self, model: Model, starts: Sequence[Mode]) -> list[Mode]:
        """The modes above the `starts`, best first."""

    def log_likelihood(self, model: Model, points: Floats) -> Floats: ...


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


def _twice_as_fine(model: Model) -> Model:
    solver = model.solver
    assert isinstance(solver, LowRank)
    if isinstance(solver, Vecchia):
        return replace(model, solver=replace(solver, block_size=2 * solver.block_size))
    count = 2 * max(map(len, solver.inducing.values()))
    return replace(model, solver=LowRank(_inducing(model, count, count)))


class _Refinement:
    """Of the solver of the output with this `number`, while the others keep theirs."""

    def __init__(
        self, problem: Problem, whole: Model, number: int, space: Space, search: Search
    ) -> None:
        self.whole, self.number, self.space, self.search = whole, number, space, search
        self.rank, self.first = problem.inference.rank, whole.parts[number]
        self.theta_columns = [space.columns[name] for name in problem.theta_space.names]

    def _joined(self, part: Model) -> Model:
        parts = list(self.whole.parts)
        parts[self.number] = part
        return self.whole.with_parts(parts)

    def _values(self, mode: Mode) -> Columns:
        return self.whole.own(self.space.values(mode.point), self.number)

    def _missed(self, part: Model, mode: Mode) -> float:
        return part.solver.missed_share(part, self._values(mode)) or 0.0

    def _carries(self, part: Model, mode: Mode) -> bool:
        """Whether its inducing points miss no more than a trace of the δ at this `mode`."""
        values = self._values(mode)
        against_itself = values | {"noise_sd": values["discrepancy_sd"]}
        return (part.solver.missed_share(part, against_itself) or 0.0) < _MISSED_OF_SMOOTH

    def _climb(self, part: Model, starts: Sequence[Mode]) -> list[Mode]:
        return self.search.climb(self._joined(part), starts) if starts else []

    def shift(self, part: Model, mode: Mode) -> float:
        """The most that a parameter would move, in sd, by one Newton step under a finer solver."""
        root = np.linalg.cholesky(mode.covariance)
        points = mode.point + np.vstack([root.T, -root.T])
        own = self.search.log_likelihood(self._joined(part), points)
        finer = self.search.log_likelihood(self._joined(_twice_as_fine(part)), points)
        with np.errstate(invalid="ignore"):  # where the code fails, both are infinite
            up, down = np.split(np.nan_to_num(finer - own), 2)
        shifts = abs(root @ (up - down) / 2) / np.linalg.norm(root, axis=1)
        return float(shifts[self.theta_columns].max())

    def _by_inducing_points(self) -> tuple[Model, list[Mode], bool]:
        """With the fewest that suffice, its modes, and whether any number did suffice."""
        modes: list[Mode] = []
        for part in rising_ranks(self.first, self.rank):
            modes = self._climb(part, modes) or self.search.from_scratch(self._joined(part))
            # A mode adapts to the points that it has, so missing little there proves nothing.
            is_carried = self._missed(part, modes[0]) < MISSED_GOAL
            if is_carried and self.shift(part, modes[0]) < _SHIFT_GOAL:
                return part, modes, True
        return part, modes, False

    def candidates(self) -> list[tuple[Model, list[Mode]]]:
        """Each solver that suits some modes, with those modes; the one with the most mass first.

        Inducing points can settle on a smooth δ, blind to a better, rougher one. Neighbours
        misjudge a large, smooth δ. So each mode is weighed by the solver that suits it.
        """
        part, smooth, suffices = self._by_inducing_points()
        if not Vecchia.suits(self.first, False):
            return [(part, smooth)]
        neighbours = with_neighbours(self.first, self.rank)
        found = self.search.from_scratch(self._joined(neighbours), rough_only=True)
        if suffices:
            rough = [mode for mode in found if self._missed(part, mode) >= MISSED_GOAL]
        else:
            part = replace(self.first, solver=LowRank(neighbours.solver.state()["inducing"]))
            found = distinct(found + self._climb(neighbours, smooth))
            rough = [mode for mode in found if not self._carries(part, mode)]
            smooth = self._climb(part, [mode for mode in found if self._carries(part, mode)])
        pairs = [pair for pair in ((part, smooth), (neighbours, rough)) if pair[1]]
        return sorted(pairs, key=lambda pair: -pair[1][0].log_mass)


def _warn_of_shift(shift: float, workspace: Workspace) -> None:
    story = (
        f"linear-time likelihood is coarse here: one twice as fine would move θ by {shift:.1f} sd. "
        "Set inference.solver: exact, or use fewer rows."
    )
    if shift > _SHIFT_WRONG:
        workspace.warn(Topic.CONVERGENCE, f"Not converged: the {story}")
    elif shift > _SHIFT_WARNING:
        workspace.warn(Topic.APPROXIMATION, f"The {story}")


def _warn_of_rival(best: Mode, rival: Mode, workspace: Workspace) -> None:
    is_another = len(distinct([best, rival])) > 1
    if is_another and rival.log_mass > best.log_mass - _RIVAL_LOG_MASS:
        workspace.warn(
            Topic.CONVERGENCE,
            "Not converged: a rough and a smooth discrepancy fit about equally well, and the "
            "linear-time likelihood cannot weigh them. Set inference.solver: exact, or choose one "
            "with the prior of discrepancy.lengthscale.",
        )


def refined(
    problem: Problem, model: Model, space: Space, search: Search, workspace: Workspace
) -> tuple[Model, list[Mode]]:
    """The model with solvers that are fine enough at its best mode, and its modes."""
    parts = list(model.parts)
    large = [n for n, own in enumerate(problem.parts) if parts[n].low_rank and not is_small(own)]
    if not large:
        return model, search.from_scratch(model)
    for number in large:
        parts[number] = next(rising_ranks(parts[number], problem.inference.rank))
    for number in large:
        refinement = _Refinement(problem, model.with_parts(parts), number, space, search)
        (parts[number], modes), *others = refinement.candidates()
        _warn_of_shift(refinement.shift(parts[number], modes[0]), workspace)
        for _, rivals in others:
            _warn_of_rival(modes[0], rivals[0], workspace)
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
