"""Search the priors for the code's fits: a design, and then climbs from its runs."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import orth
from scipy.stats import qmc

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.waves.climb import Climb, Optimum
from jaxcal.calibration.waves.credibility import could_be_noise, share_left
from jaxcal.calibration.waves.log import RunLog
from jaxcal.emulation.design import across_priors
from jaxcal.inference.mode import APART
from jaxcal.search.assembly import ABSORBED_A_ROW
from jaxcal.simulators.tally import BudgetSpentError

# A parameter. Nothing here depends on the budget, so that a larger one uses every earlier run.
_DESIGN_RUNS = 5
_LEAST_DESIGN, _MOST_DESIGN = 16, 60
_FIRST_LINE, _LONGEST_LINE = 0.01, 0.05  # along which scatter is measured, in prior widths
_NEGLIGIBLE_SCATTER = 0.003  # in log-density
# Of the priors: the share that may still lead to a fit that no climb has found, when the best one
# so far leaves more than noise. Five climbs that agree are then enough.
_UNSEEN = 0.1
_ALIKE = 0.15  # of a fit's sum of squares: two that differ by more are not the same
_BENT = 4.0  # times the squares that a straight hill would allow
_AGREEING = 3  # climbs that must end on the best hill, if its fit leaves more than noise
# A fit that leaves so much of the data's spread is often one of several that look alike.
_LITTLE_EXPLAINED, _SUSPECTED_FITS = 0.7, 4
_RUGGED = 3  # hills, from which a larger design is a cheaper way to the best one than more climbs
_PROMISING = 0.4  # a correlation with the residuals


def _climbs_for(tops: int) -> int:
    """After n climbs to w distinct tops, a share w (w + 1) / n (n − 1) of the starts is expected to
    lead elsewhere (Boender and Rinnooy Kan 1987)."""
    return int(np.ceil(0.5 + np.sqrt(0.25 + tops * (tops + 1) / _UNSEEN)))


class Search:
    def __init__(self, log: RunLog) -> None:
        self.log = log
        problem = log.problem
        self.size = len(log.space.names)
        self.misfit = log.misfit
        self.ends: list[Optimum] = []  # of every climb
        self._starts: list[int] = []
        self._rng = problem.random("design")
        self._cut_short: Climb | None = None
        self._scatter: Floats = np.zeros(len(problem.data.observed))
        # In log-density: a fit that lies deeper below the best holds none of the posterior.
        self.white_depth = 15.0 + 2 * self.size
        self.depth = self.white_depth
        if any(output.discrepancy or output.noise.kind != "white" for output in problem.outputs):
            self.depth += ABSORBED_A_ROW * len(problem.data.observed)

    def spread_runs(self) -> None:
        """A Latin hypercube in the priors' probabilities."""
        log = self.log
        count = int(np.clip(_DESIGN_RUNS * self.size, _LEAST_DESIGN, _MOST_DESIGN))
        unit = qmc.LatinHypercube(self.size, rng=self._rng).random(count)
        points = across_priors(log.space, unit)
        try:
            log.run(log.space.redrawn_inside(points, self._rng), "design")
        except BudgetSpentError:
            log.require_success()
            raise
        log.require_success()

    @property
    def design(self) -> Indices:
        return np.flatnonzero(np.array(self.log.purposes)[self.log.waves] == "design")

    @property
    def best(self) -> Optimum:
        return max(self.ends, key=lambda end: end.mode.log_density)

    def _residuals(self, runs: Indices | list[int]) -> Floats:
        with np.errstate(all="ignore"):
            return self.misfit.misses(self.log.outputs_of(runs))

    def _fit_alike(self, first: int, second: int) -> bool:
        """Whether the outputs of two runs differ no more than those of posterior draws do."""
        residuals = self._residuals([first, second])
        sds = self.misfit.sds(residuals[1])
        gaps = (residuals[0] - residuals[1]) / sds
        # Scatter also keeps a climb some way from its top.
        squares = gaps @ gaps / (1 + 4 * np.linalg.norm(self._scatter / sds))
        return bool(squares < min(4 * self.size + 8, max(_ALIKE * len(gaps), 1)))

    def _is_on_hill(self, run: int, top: Optimum) -> bool:
        """Whether it fits alike, and lies where the slopes at the `top` say that it would. A term
        that has been switched off fits alike wherever its other parameters lie."""
        if not self._fit_alike(run, top.run):
            return False
        (residuals,) = self._residuals([top.run])
        linear = (self.log.points[run] - top.mode.point) @ top.slopes / self.misfit.sds(residuals)
        return bool(linear @ linear < _BENT * (4 * self.size + 8))

    def _count_tops(self, is_same: Callable[[int, Optimum], bool]) -> int:
        tops = [end for end in self.ends if end.mode.converged]
        is_new = (not any(is_same(top.run, old) for old in tops[:n]) for n, top in enumerate(tops))
        return max(sum(is_new), 1)

    @property
    def climbs_wanted(self) -> int:
        if self.ends and self.is_credible:
            return 1
        fits = self._count_tops(lambda run, top: self._fit_alike(run, top.run))
        if not self.ends:
            return _climbs_for(fits)
        outputs = self.log.outputs[self.best.run]
        if share_left(self.log.problem, outputs) > _LITTLE_EXPLAINED:
            fits = max(fits, _SUSPECTED_FITS)
        agreeing = sum(self._is_on_hill(end.run, self.best) for end in self.ends)
        lacking = _AGREEING - agreeing
        return max(_climbs_for(fits), len(self.ends) + lacking if lacking > 0 else 0)

    @property
    def is_credible(self) -> bool:
        outputs = self.log.outputs[self.best.run]
        return could_be_noise(self.log.problem, self.misfit, outputs)

    def matters(self, end: Optimum) -> bool:
        return end.mode.log_density > self.best.mode.log_density - self.depth

    @property
    def optima(self) -> list[Optimum]:
        """The distinct ends that matter, best first."""
        kept: list[Optimum] = []
        for end in sorted(self.ends, key=lambda end: -end.mode.log_density):
            gaps = ((end.mode.point - other.mode.point, other.mode.covariance) for other in kept)
            is_apart = all(
                gap @ np.linalg.solve(covariance, gap) > APART**2 * self.size
                for gap, covariance in gaps
            )
            if is_apart and self.matters(end) and (end.mode.converged or not kept):
                kept.append(end)
        return kept

    def _unused(self) -> Indices:
        """Of the design's better half. Once they have all been climbed from, it is enlarged."""
        while True:
            heights = self.log.heights[self.design]
            better = self.design[heights >= np.median(heights[np.isfinite(heights)])]
            if len(unused := np.setdiff1d(better, self._starts)):
                return unused
            self.spread_runs()

    def _promising_start(self) -> int | None:
        """A run of the design that holds what the best fit lacks: the part of its outputs that the
        slopes at that fit cannot give is like the fit's residuals."""
        runs = np.setdiff1d(self.design[self.log.has_worked[self.design]], self._starts)
        (residuals,) = self._residuals([self.best.run])
        sds = self.misfit.sds(residuals)
        reachable = orth((self.best.slopes / sds).T)
        changes = (residuals - self._residuals(runs)) / sds
        new = changes - changes @ reachable @ reachable.T
        lengths = np.linalg.norm(new, axis=1) * np.linalg.norm(residuals / sds)
        correlations = np.nan_to_num(new @ (residuals / sds) / (lengths + 1e-300))
        return int(runs[correlations.argmax()]) if (correlations > _PROMISING).any() else None

    def likeliest_start(self) -> int:
        while self.ends and self._count_tops(self._is_on_hill) >= _RUGGED:
            if (start := self._promising_start()) is not None:
                return start
            if self.log.purposes.count("design") >= len(self.ends):
                break
            self.spread_runs()
        runs = self._unused()
        return int(runs[self.log.heights[runs].argmax()])

    def strangest_start(self) -> int:
        """The run that is least as the slopes at any known optimum would have it. Another optimum,
        as that of a sign or of two like terms swapped, shows as such a fold in the outputs."""
        runs = np.setdiff1d(self.design[self.log.has_worked[self.design]], self._starts)
        if not len(runs):
            return self.likeliest_start()
        residuals = self._residuals(runs)
        folds = []
        for optimum in self.optima:
            (own,) = self._residuals([optimum.run])
            sds = self.misfit.sds(own)
            changes = (residuals - own) / sds
            linear = (self.log.points[runs] - optimum.mode.point) @ optimum.slopes / sds
            lengths = np.linalg.norm(changes, axis=1)
            folds.append(np.linalg.norm(changes - linear, axis=1) / (lengths + np.median(lengths)))
        return int(runs[np.nan_to_num(np.min(folds, axis=0)).argmax()])

    def climb_from(self, start: int, is_known: Callable[[int], bool] | None = None) -> Optimum:
        def has_joined(run: int) -> bool:
            if is_known:
                return is_known(run)
            return any(self._is_on_hill(run, end) for end in self.ends if end.mode.converged)

        rival = self.best.mode.log_density - self.depth if self.ends else -np.inf
        if not self._starts:
            self._measure_scatter(start, _FIRST_LINE)
        self._starts.append(start)
        self._cut_short = Climb(self.log, start, self._scatter)
        end = self._cut_short.finish(rival, has_joined)
        self._cut_short = None
        self.ends.append(end)
        return end

    def _measure_scatter(self, run: int, reach: Floats | float) -> None:
        point = self.log.points[run]
        ends = reach * np.ones(self.size) / self.size**0.5
        self._scatter = self.log.scatter_along(run, lambda places: point + np.outer(places, ends))

    def scatter_at(self, optimum: Optimum) -> Floats:
        """The code's rounding or randomness in each observation, in units of the noise. Unless it
        was negligible at the first start, it is measured again."""
        sds = self.misfit.sds(self._residuals([optimum.run])[0])
        if np.linalg.norm(self._scatter / sds) > _NEGLIGIBLE_SCATTER:
            effects = np.linalg.norm(optimum.slopes / sds, axis=1)
            self._measure_scatter(optimum.run, np.minimum(3 / (effects + 1e-300), _LONGEST_LINE))
        return self._scatter / sds

    def is_settled(self) -> bool:
        """Whether the best fit so far is worth emulating."""
        return len(self.ends) >= self.climbs_wanted

    def keep_unfinished(self) -> None:
        """Once the budget is spent, the climb that was under way counts as far as it got."""
        if self._cut_short:
            self.ends.append(self._cut_short.optimum(is_top=False))
        elif not self.ends:
            start = int(self.log.heights.argmax())
            self.ends.append(Climb(self.log, start, self._scatter).optimum(is_top=False))
