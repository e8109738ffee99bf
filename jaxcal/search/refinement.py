"""Make a linear-time solver as fine as the data need, and measure what error it leaves in θ."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from jaxcal.arrays import Array, Columns, Floats
from jaxcal.errors import Topic
from jaxcal.inference.mode import FAR_HIGHER, Mode, distinct
from jaxcal.model.model import Model
from jaxcal.model.output import Output
from jaxcal.model.problem import Problem
from jaxcal.model.solvers.low_rank import LowRank
from jaxcal.model.solvers.vecchia import Vecchia
from jaxcal.model.space import Space
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import Assembly
from jaxcal.summary import SolverSummary

# Shares of the white noise's variance that the inducing points may miss.
_MISSED_GOAL = 0.005
_MISSED_WARNING = 0.05
_MISSED_OF_SMOOTH = 1e-4  # a share of δ's own variance
# How far a solver twice as fine moves θ, in posterior sd. The exact one would move it up to half
# as far again, so the warning stands for an error of 0.3 sd.
_SHIFT_GOAL, _SHIFT_WARNING, _SHIFT_WRONG = 0.1, 0.2, 1.0


class Search(Protocol):
    """The posterior under any solver."""

    def from_scratch(self, model: Model, rough_only: bool = False) -> list[Mode]:
        """The modes, best first. `rough_only` leaves out the start at a smooth δ."""

    def climb(self, model: Model, starts: Sequence[Mode]) -> list[Mode]:
        """The modes above the `starts`, best first."""

    def log_likelihood(self, model: Model, points: Floats) -> Floats: ...


def _most_inducing(output: Output) -> int:
    return int(np.clip(5.2e4 / np.sqrt(len(output.observed)), 96, 768))


def _inducing(output: Output, count: int, rank: int | None) -> dict[str, Array]:
    return {
        term.name: term.inducing_points(output.rows.sites[term.name], rank or count, bool(rank))
        for term in output.low_rank
    }


def rising_ranks(output: Output, rank: int | None) -> Iterator[Output]:
    """The output with ever more inducing points, up to what its number of rows can afford."""
    # With more than 128, neighbours are the cheaper way to a finer likelihood.
    most = min(_most_inducing(output), 128 if Vecchia.suits(output, False) else 768)
    ladder = [count for count in (16, 48, 128, 320) if count < 0.8 * most]
    for count in [rank] if rank else [*ladder, most]:
        yield replace(output, solver=LowRank(_inducing(output, count, rank)))


def with_neighbours(output: Output, rank: int | None) -> Output:
    rows = len(output.observed)
    size = min(256, -(-rows // 2)) if rows <= 6000 else 128 if rows <= 20_000 else 64
    return replace(output, solver=Vecchia(_inducing(output, _most_inducing(output), rank), size))


def _twice_as_fine(output: Output) -> Output:
    solver = output.solver
    assert isinstance(solver, LowRank)
    if isinstance(solver, Vecchia):
        return replace(output, solver=replace(solver, block_size=2 * solver.block_size))
    count = 2 * max(map(len, solver.inducing.values()))
    return replace(output, solver=LowRank(_inducing(output, count, count)))


class _Refinement:
    """Of the solver of the output with this `number`, while the others keep theirs."""

    def __init__(
        self, problem: Problem, whole: Model, number: int, space: Space, search: Search
    ) -> None:
        self.whole = whole
        self.number = number
        self.space = space
        self.search = search
        self.rank = problem.inference.rank
        self.first = whole.outputs[number]
        self.theta_columns = [space.columns[name] for name in problem.theta_space.names]

    def _joined(self, output: Output) -> Model:
        return self.whole.with_output(self.number, output)

    def _values(self, mode: Mode) -> Columns:
        return self.first.select(self.space.values(mode.point))

    def _missed(self, output: Output, mode: Mode) -> float:
        return output.solver.missed_share(output, self._values(mode)) or 0.0

    def _carries(self, output: Output, mode: Mode) -> bool:
        """Whether its inducing points miss no more than a trace of the δ at this `mode`."""
        values = self._values(mode)
        against_itself = values | {"noise_sd": values["discrepancy_sd"]}
        return (output.solver.missed_share(output, against_itself) or 0.0) < _MISSED_OF_SMOOTH

    def _climb(self, output: Output, starts: Sequence[Mode]) -> list[Mode]:
        return self.search.climb(self._joined(output), starts) if starts else []

    def shift(self, output: Output, mode: Mode) -> float:
        """The most that a parameter would move, in sd, by one Newton step under a finer solver."""
        root = np.linalg.cholesky(mode.covariance)
        points = mode.point + np.vstack([root.T, -root.T])
        coarser = self.search.log_likelihood(self._joined(output), points)
        finer = self.search.log_likelihood(self._joined(_twice_as_fine(output)), points)
        with np.errstate(invalid="ignore"):  # where the code fails, both are infinite
            up, down = np.split(np.nan_to_num(finer - coarser), 2)
        shifts = abs(root @ (up - down) / 2) / np.linalg.norm(root, axis=1)
        return float(shifts[self.theta_columns].max())

    def _by_inducing_points(self) -> tuple[Output, list[Mode], bool]:
        """With the fewest that suffice, its modes, and whether any number did suffice."""
        modes: list[Mode] = []
        for output in rising_ranks(self.first, self.rank):
            modes = self._climb(output, modes) or self.search.from_scratch(self._joined(output))
            # A mode adapts to the points that it has, so missing little there proves nothing.
            is_carried = self._missed(output, modes[0]) < _MISSED_GOAL
            if is_carried and self.shift(output, modes[0]) < _SHIFT_GOAL:
                return output, modes, True
        return output, modes, False

    def candidates(self) -> list[tuple[Output, list[Mode]]]:
        """Each solver that suits some modes, with those modes; the one with the most mass first.

        Inducing points can settle on a smooth δ, blind to a better, rougher one. Neighbours
        misjudge a large, smooth δ. So each mode is weighed by the solver that suits it.
        """
        output, smooth, suffices = self._by_inducing_points()
        if not Vecchia.suits(self.first, False):
            return [(output, smooth)]
        neighbours = with_neighbours(self.first, self.rank)
        found = self.search.from_scratch(self._joined(neighbours), rough_only=True)
        if suffices:
            rough = [mode for mode in found if self._missed(output, mode) >= _MISSED_GOAL]
        else:
            output = replace(self.first, solver=LowRank(neighbours.solver.state()["inducing"]))
            found = distinct(found + self._climb(neighbours, smooth))
            rough = [mode for mode in found if not self._carries(output, mode)]
            smooth = self._climb(output, [mode for mode in found if self._carries(output, mode)])
        pairs = [pair for pair in ((output, smooth), (neighbours, rough)) if pair[1]]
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
    if is_another and rival.log_mass > best.log_mass - FAR_HIGHER:
        workspace.warn(
            Topic.CONVERGENCE,
            "Not converged: a rough and a smooth discrepancy fit about equally well, and the "
            "linear-time likelihood cannot weigh them. Set inference.solver: exact, or choose one "
            "with the prior of discrepancy.lengthscale.",
        )


def refined(assembly: Assembly, search: Search, workspace: Workspace) -> tuple[Model, list[Mode]]:
    """The model with solvers that are fine enough at its best mode, and its modes."""
    model = assembly.model
    problem = assembly.problem
    solvers = enumerate(assembly.plan.solvers.values())
    linear = [n for n, solver in solvers if solver.name == "linear"]
    if not linear:
        return model, search.from_scratch(model)
    for number in linear:
        coarsest = next(rising_ranks(model.outputs[number], problem.inference.rank))
        model = model.with_output(number, coarsest)
    for number in linear:
        refinement = _Refinement(problem, model, number, assembly.space, search)
        (output, modes), *others = refinement.candidates()
        _warn_of_shift(refinement.shift(output, modes[0]), workspace)
        for _, rivals in others:
            _warn_of_rival(modes[0], rivals[0], workspace)
        model = model.with_output(number, output)
    return model, modes


def describe(output: Output, values: Columns, workspace: Workspace) -> SolverSummary:
    """Also says so, if the likelihood is approximate at these `values`."""
    if (missed := output.solver.missed_share(output, values)) is None:
        return {"kind": "exact"}
    state = output.solver.state()
    rank = sum(map(len, state["inducing"].values()))
    neighbours = state.get("block_size", 0)
    detail = (
        f"Each block of rows is also conditioned on {neighbours} neighbours. Predictions use the "
        "inducing points alone, which can make them less sharp."
        if neighbours
        else f"They miss {missed:.2%} of the noise variance."
    )
    workspace.notes.append(
        f"The likelihood is the linear-time approximation, with {rank} inducing points for "
        f"{len(output.observed):,} rows. {detail}"
    )
    if missed > _MISSED_WARNING:
        workspace.warn(
            Topic.APPROXIMATION,
            f"The linear-time likelihood is coarse here: its inducing points miss {missed:.0%} of "
            "the noise variance. Raise inference.rank, or set inference.solver: exact.",
        )
    return {"kind": "linear", "rank": rank, "neighbours": neighbours, "missed_share": missed}
