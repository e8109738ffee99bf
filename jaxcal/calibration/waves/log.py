"""Every run of a calibration in waves. It alone calls the code, and so it keeps the budget."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, Mask
from jaxcal.errors import InputError, Topic
from jaxcal.model.codes.direct import host_code
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Rows
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.misfit import Misfit, residuals_of
from jaxcal.simulators.tally import BudgetSpentError
from jaxcal.spending import MOST_EMULATED_RUNS, Spending, duration

NOT_RUN = -1  # the number of a point that breaks a constraint


def _not_called(thetas: Columns) -> Floats:
    raise AssertionError("A run that the log does not know of would break the budget.")


class RunLog:
    """Runs are numbered in the order in which they were asked for. Points are in θ's space."""

    def __init__(self, problem: Problem, spending: Spending, workspace: Workspace) -> None:
        assert spending.most_calls is not None
        self.problem = problem
        self.space = problem.theta_space
        self.spending = spending
        self.most_calls = spending.most_calls
        self.workspace = workspace
        self.calls_a_run = problem.calls_a_run
        self.points: Floats = np.zeros((0, len(self.space.names)))
        self.misfit = Misfit(self.space, _not_called, residuals_of(problem))
        self.outputs: dict[int, Floats] = {}  # on the latent scale, of the runs that worked
        self.unmeasured: dict[int, Floats] = {}  # what those gave at the problem's other rows
        self.heights: Floats = np.zeros(0)  # by least squares; −∞ if the run failed
        self.has_worked: Mask = np.zeros(0, bool)
        self.mean_squares: Floats = np.zeros((0, len(problem.outputs)))  # of the residuals
        self.waves: list[int] = []  # of each run
        self.purposes: list[str] = []  # of each wave
        self.run_seconds: float | None = None  # the quickest run that was made alone
        self._code = host_code(problem)
        self._rows = Rows(problem.batch_of_every_row(), {})
        self._observed = slice(len(problem.data.rows))  # among those rows
        self._identity = digest(problem.simulator.identity(), problem.data_fingerprint())
        self._waited = 0.0  # in seconds, for the runs that this job has really made
        self._waited_for = 0

    def __len__(self) -> int:
        return len(self.points)

    @property
    def runs_left(self) -> int:
        left = (self.most_calls - self.problem.simulator.calls.made) // self.calls_a_run
        return (
            min(left, MOST_EMULATED_RUNS - len(self)) if self.spending.name == "checked" else left
        )

    def outputs_of(self, runs: Indices | list[int]) -> Floats:
        """Run × observation; NaN for a run that failed, or was not made."""
        blank = np.full(self._observed.stop, np.nan)
        rows = [self.outputs.get(run, blank) for run in runs]
        return np.reshape(rows, (len(runs), len(blank)))

    def forget(self, runs: Indices) -> None:
        """Their outputs, to save memory."""
        for run in runs:
            self.outputs.pop(run, None)
            self.unmeasured.pop(run, None)

    def require(self, runs: int) -> None:
        """Raise InputError unless the budget holds so many."""
        if self.runs_left >= runs:
            return
        needed = self.problem.simulator.calls.made + runs * self.calls_a_run
        each = f", each of which takes {self.calls_a_run} calls" * (self.calls_a_run > 1)
        raise InputError(
            f"inference.max_runs: {self.most_calls:,} calls are too few for any answer. That needs "
            f"{runs} values of θ{each}. Allow at least {needed:,}, and better "
            f"{self.spending.usual_calls:,}."
        )

    @contextmanager
    def going(self) -> Iterator[None]:
        """While runs are being made."""
        workspace = self.workspace
        workspace.planned_runs = self.spending.expected_calls
        workspace.progress.of_whole_job = self._progress
        try:
            with workspace.progress.stage("waves of runs"):
                yield
        finally:
            workspace.planned_runs = 0
            workspace.progress.of_whole_job = None

    def _progress(self, unfinished: int) -> tuple[float, str]:
        made = self.problem.simulator.calls.made - unfinished
        expected = self.spending.expected_calls
        expected = min(max(expected, made + expected // 8), self.most_calls)
        story = f"{made:,} of at most {self.most_calls:,}"
        if self._waited_for:
            left = (expected - made) * self._waited / self._waited_for
            story += f", {duration(max(left, 1))} left"
        return made / expected, story

    def _timed(self, calls: int, seconds: float) -> None:
        self._waited += seconds
        self._waited_for += calls
        if calls == self.calls_a_run:
            self.run_seconds = min(seconds / calls, self.run_seconds or np.inf)
            self.workspace.runs.put(digest(self._identity, "seconds"), [self.run_seconds])

    def _called(self, points: Floats) -> Floats:
        journal = self.workspace.runs
        replayed = journal.replayed
        started = time.perf_counter()
        thetas = self.space.values(points)
        with np.errstate(all="ignore"):
            outputs = self._code.means(self.problem.simulator, self._rows, thetas, self.workspace)
        if journal.replayed == replayed:
            self._timed(len(points) * self.calls_a_run, time.perf_counter() - started)
        elif not self.run_seconds and (stored := journal.get(digest(self._identity, "seconds"))):
            self.run_seconds = float(stored[0])
        is_finite = np.isfinite(outputs[:, self._observed])
        if (is_finite.any(axis=1) & ~is_finite.all(axis=1)).any():
            message = "Some runs gave no number for some observations, and count as failed."
            self.workspace.warn(Topic.FAILED_RUN, message)
        return np.where(is_finite.all(axis=1, keepdims=True), outputs, np.nan)

    def _outputs_at(self, points: Floats) -> Floats:
        """The simulator stores what worked. A failure is stored here, once other runs have shown
        that it is the θ's fault and not the machine's."""
        journal = self.workspace.runs
        keys = [digest(self._identity, "failed", theta) for theta in self.space.free_values(points)]
        is_new = np.array([journal.get(key) is None for key in keys], bool)
        self.problem.simulator.calls.spend(int((~is_new).sum()) * self.calls_a_run)
        outputs = np.full((len(points), len(self._rows)), np.nan)
        if is_new.any():
            outputs[is_new] = self._called(points[is_new])
        has_failed = np.isnan(outputs[:, 0])
        if not has_failed.all() or (len(points) == 1 and len(self)):
            for number in np.flatnonzero(has_failed & is_new):
                journal.put(keys[number], [np.zeros(0)])
        return outputs

    def _add(self, points: Floats, at_every_row: Floats) -> None:
        outputs, unmeasured = np.hsplit(at_every_row, [self._observed.stop])
        has_worked = np.isfinite(outputs[:, 0])
        for number in np.flatnonzero(has_worked).tolist():
            self.outputs[len(self) + number] = outputs[number].copy()
            self.unmeasured[len(self) + number] = unmeasured[number].copy()
        with np.errstate(all="ignore"):
            residuals = self.misfit.misses(outputs)
            heights = self.misfit.of_residuals(residuals) + self.space.log_prior(points)
            self.mean_squares = np.vstack([self.mean_squares, self.misfit.mean_squares(residuals)])
        self.heights = np.append(self.heights, np.where(np.isfinite(heights), heights, -np.inf))
        self.has_worked = np.append(self.has_worked, has_worked)
        self.points = np.vstack([self.points, points])
        self.waves += [len(self.purposes) - 1] * len(points)

    def run(self, points: Floats, purpose: str, reserve: int = 0) -> Indices:
        """Make one wave, and give the number of each point's run.

        If the budget does not hold them all beside a `reserve` of runs, the first are made, and
        BudgetSpentError is raised.
        """
        inside = np.flatnonzero(self.space.is_inside(points))
        made = inside[: max(self.runs_left - reserve, 0)]
        numbers = np.full(len(points), NOT_RUN)
        numbers[made] = len(self) + np.arange(len(made))
        if len(made):
            self.purposes.append(purpose)
            self._add(points[made], self._outputs_at(points[made]))
        if len(made) < len(inside):
            raise BudgetSpentError(f"inference.max_runs: {self.most_calls:,} calls are spent.")
        return numbers

    def scatter_along(self, run: int, line: Callable[[Floats], Floats]) -> Floats:
        """The code's rounding or randomness, as an sd for each residual: what a cubic leaves
        of the outputs along a short `line` through a `run`, from place −1 to place 1."""
        places = np.array([0, -3, -2, -1, 1, 2, 3]) / 3
        runs = self.run(line(places[1:]), "scatter")
        with np.errstate(all="ignore"):
            residuals = self.misfit.misses(self.outputs_of([run, *runs]))
        has_worked = np.isfinite(residuals[:, 0])
        cubics = np.vander(places[has_worked], 4)
        if (freedom := len(cubics) - 4) < 1:
            return np.zeros(residuals.shape[1])
        left = residuals[has_worked] - cubics @ np.linalg.lstsq(cubics, residuals[has_worked])[0]
        return np.sqrt((left**2).sum(axis=0) / freedom)

    def require_success(self) -> None:
        if not self.has_worked.any():
            failures = [
                k for k, topic in self.workspace.topics.items() if topic == Topic.FAILED_RUN
            ]
            raise InputError(
                f"The simulator failed at all {len(self)} values of θ tried from the priors. Check "
                f"its inputs, and bound the priors to where it is defined. {''.join(failures[:1])}"
            )
