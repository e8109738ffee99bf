"""Find the other values that fit one group's observations, with all else held.

A global search cannot find these, since it would have to get every other group right as well. But
an observation depends on one group alone, so one call of the code tries a value in all groups.
Values are given by their scores: the standard normals that their priors map them to.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from jaxcal.arrays import Columns, Floats, Mask
from jaxcal.errors import Topic, shortlist
from jaxcal.plan import SEARCH_ROWS, Breadth
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import ABSORBED_A_ROW, Assembly

_TRIAL_WIDTH = 1.5  # times the prior's, so that its tails are tried too
_FARTHEST_SCORE = 6.0  # beyond it a prior's quantiles lose their digits
_MOST_STEPS = 30
_LEVEL = 0.02  # what one more step would gain, in log-density
_SAME_OPTIMUM = 2.0  # in sd
_NEGLIGIBLE = 12.0  # in log mass below the group's present value


class _Optima(NamedTuple):
    """Each has the axes start × group."""

    scores: Floats
    costs: Floats  # minus the log-density
    curvatures: Floats
    is_level: Mask


class _Groups:
    """Those of one `column`. Arrays of scores have the axes trial × group × parameter."""

    def __init__(self, assembly: Assembly, column: str, theta: dict[str, float]) -> None:
        problem, self._misfit = assembly.problem, assembly.misfit
        self._theta, self._step = theta, max(assembly.precision.step, 1e-6)
        self._priors = problem.theta_space.priors
        self.blocks = [block for block in problem.layout.grouped if block.by == column]
        inputs = problem.data.inputs.iloc[problem.data.rows[problem.data.spread_out(SEARCH_ROWS)]]
        owners, count = problem.layout.groups(inputs)[self.blocks[0].name], len(inputs)
        shape = (count, len(self.blocks[0].labels))
        self._members = sparse.csr_array((np.ones(count), (np.arange(count), owners)), shape)
        self.sizes = np.bincount(owners, minlength=shape[1])
        at_theta = self._misfit.outputs({name: np.array([own]) for name, own in theta.items()})
        # A fit of many groups leaves residuals that are smaller than the noise.
        freedom = max(count - len(problem.theta_space.names), 1) / count
        variances = self._misfit.variances(self._misfit.misses(at_theta)[0] / freedom**0.5)
        self._noise_sds = np.repeat(variances**0.5, self._misfit.counts)

    def present_scores(self) -> Floats:
        columns = []
        for block in self.blocks:
            values = np.array([self._theta[name] for name in block.elements])
            if block.population:
                mean, sd = (self._theta[name] for name in block.population)
                columns.append(((np.log(values) if block.is_log else values) - mean) / sd)
            else:
                scores = ndtri(self._priors[block.elements[0]].cdf(values))
                columns.append(scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
        return np.stack(columns, axis=-1)

    def values(self, scores: Floats) -> Columns:
        values = {name: np.full(len(scores), own) for name, own in self._theta.items()}
        for block, own in zip(self.blocks, np.moveaxis(scores, -1, 0), strict=True):
            if block.population:
                mean, sd = (self._theta[name] for name in block.population)
                own = np.exp(mean + sd * own) if block.is_log else mean + sd * own
            else:
                probabilities = ndtr(own.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
                own = self._priors[block.elements[0]].quantile(probabilities)
            values |= dict(zip(block.elements, own.T, strict=True))
        return values

    def _residuals(self, scores: Floats) -> Floats:
        return self._misfit.misses(self._misfit.outputs(self.values(scores))) / self._noise_sds

    def _costs(self, scores: Floats, residuals: Floats) -> Floats:
        squares = np.nan_to_num(residuals**2, nan=1e100).clip(max=1e100)
        return (squares @ self._members + (scores**2).sum(axis=-1)) / 2

    def starts(self, breadth: Breadth, rng: np.random.Generator) -> Floats:
        """The present values, then the trials that fit better than their nearest neighbours."""
        size = len(self.blocks)
        unit = qmc.Halton(size, rng=rng).random(breadth.group_points * size)
        trials = _TRIAL_WIDTH * ndtri(unit.clip(1e-6, 1 - 1e-6))
        in_all = np.repeat(trials[:, None], len(self.sizes), axis=1)
        costs = self._costs(in_all, self._residuals(in_all))
        neighbours = np.argsort(cdist(trials, trials), axis=1)[:, 1 : 2 * size + 2]
        is_lowest = costs <= costs[neighbours].min(axis=1)
        count = min(is_lowest.sum(axis=0).max(), breadth.group_starts)
        best = np.argsort(np.where(is_lowest, costs, np.inf), axis=0)[:count]
        present = self.present_scores()
        is_start = np.take_along_axis(is_lowest, best, axis=0)
        return np.vstack([present[None], np.where(is_start[..., None], trials[best], present)])

    def _linearised(self, scores: Floats, residuals: Floats) -> tuple[Floats, Floats]:
        """The gradient of the cost, and Gauss and Newton's curvature."""
        identity = np.eye(len(self.blocks))
        moved = [self._residuals(scores + self._step * axis) for axis in identity]
        slopes = np.nan_to_num((np.array(moved) - residuals) / self._step).clip(-1e50, 1e50)
        gradient = np.stack([own * np.nan_to_num(residuals) @ self._members for own in slopes], -1)
        products = np.array([[a * b @ self._members for b in slopes] for a in slopes])
        return gradient + scores, np.moveaxis(products, (0, 1), (-2, -1)) + identity

    def descend(self, scores: Floats) -> _Optima:
        """By damped Gauss-Newton steps, in every group and from every start at once."""
        lengths = np.ones(scores.shape[:2])
        for _ in range(_MOST_STEPS):
            residuals = self._residuals(scores)
            costs = self._costs(scores, residuals)
            gradient, curvature = self._linearised(scores, residuals)
            steps = -(np.linalg.pinv(curvature, hermitian=True) @ gradient[..., None])[..., 0]
            # A step that must be very short to gain has met a kink, or a fold of the code.
            is_level = -lengths * (gradient * steps).sum(axis=-1) / 2 < _LEVEL
            if is_level.all():
                break
            steps /= np.maximum(abs(steps).max(axis=-1, keepdims=True), 1)
            trials = scores + lengths[..., None] * steps
            is_better = self._costs(trials, self._residuals(trials)) < costs
            scores = np.where(is_better[..., None], trials, scores)
            lengths = np.where(is_better, np.minimum(2 * lengths, 1), lengths / 4)
        return _Optima(scores, costs, curvature, is_level)


def _distinct_starts(optima: _Optima, group: int, margin: float) -> list[int]:
    """Those that led elsewhere than the first, to optima within `margin` of its log mass."""
    scores, costs = optima.scores[:, group], optima.costs[:, group]
    curvatures, is_level = optima.curvatures[:, group], optima.is_level[:, group]
    log_masses = -costs - np.linalg.slogdet(curvatures)[1] / 2
    kept = [0]
    for start in np.argsort(costs):
        gaps = scores[kept] - scores[start]
        is_new = (np.einsum("ki,kij,kj->k", gaps, curvatures[kept], gaps) > _SAME_OPTIMUM**2).all()
        if is_new and is_level[start] and log_masses[start] > log_masses[0] - margin:
            kept.append(int(start))
    return kept[1:]


def other_optima(
    assembly: Assembly, theta: dict[str, float], workspace: Workspace
) -> list[dict[str, float]]:
    """For each further optimum of a group, the values in which it differs from `theta`."""
    problem, breadth, found = assembly.problem, assembly.plan.search, []
    for column in dict.fromkeys(str(block.by) for block in problem.layout.grouped):
        with np.errstate(all="ignore"):
            groups = _Groups(assembly, column, theta)
            optima = groups.descend(groups.starts(breadth, problem.random("group optima")))
        values = groups.values(optima.scores)
        for group, size in enumerate(groups.sizes):
            margin = _NEGLIGIBLE + ABSORBED_A_ROW * size * (not assembly.model.is_diagonal)
            starts = _distinct_starts(optima, group, margin)
            names = [block.elements[group] for block in groups.blocks]
            found += [{name: float(values[name][start]) for name in names} for start in starts]
            if len(starts) >= breadth.group_starts - 1:
                workspace.warn(
                    Topic.CONVERGENCE,
                    f"Not converged: {shortlist(names)} has more modes than could be counted. "
                    "Narrow its prior.",
                )
    return found
