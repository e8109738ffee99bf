"""All the outputs of a code as one Gaussian process, over the patch of θ that some runs cover.

Outputs are measured in units of their noise, and share one covariance over θ. So the process is
fitted to make the sum of their squared errors small, which is what a likelihood feels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from jaxcal.arrays import Array, Floats, UnitBox, pad_rows, pytree, spread_indices
from jaxcal.gp.regression import Regression, whitening_of
from jaxcal.gp.surface import Runs, Shape
from jaxcal.gp.surface_fit import ShapePrior, best_shape
from jaxcal.runtime.compute import jit

KERNELS = ("gaussian", "matern52")  # for a smooth code, and for one with kinks
_SHAPING_RUNS = 256  # more would hardly change the shape, and cost their cube
_SHAPING_COMPONENTS = 24
_MOST_COMPONENTS = 200
_WEIGHT = 3.0  # the components are of such unequal sizes that they tell as much as so many alike
_UNSEEN = 1e-3  # in units of the noise: a component that varies less cannot matter


@pytree
class Patch:
    box: UnitBox
    runs: Runs
    shape: Array
    known: Array  # run × component: the scores
    regression: Regression
    size: Array  # the process's variance, summed over the observations, in units of the noise
    centre: Array
    basis: Array  # component × observation

    @classmethod
    def of(
        cls, box: UnitBox, runs: Runs, shape: Floats, known: Floats, centre: Floats, basis: Floats
    ) -> "Patch":
        regression = Regression.of(whitening_of(runs.covariance(Shape.of(shape))), known)
        errors, variances = regression.left_out()
        size = np.mean((errors**2).sum(axis=1) / variances)
        return cls(box, runs, shape, known, regression, np.asarray(size), centre, basis)

    def scores(self, theta: Array) -> tuple[Any, Any]:
        """θ × component; and for each θ the expected sum of squares of their errors."""
        shape = Shape.of(self.shape)
        unit = self.box.to_unit(theta)
        cross = self.runs.cross_covariance(shape, unit)
        smooth = self.runs.variances(shape, unit)[0]
        return self.regression.means(cross), self.size * self.regression.variances(cross, smooth)


class PatchFit(NamedTuple):
    patch: Patch
    axes: Floats  # component × observation: orthonormal, in units of the noise
    shapes: dict[str, Floats]  # under each kernel


@jit
def _loss(vector: Array, runs: Runs, scores: Array) -> tuple[Array, Array]:
    """Minus the log-likelihood, with the one variance profiled out, and its gradient."""
    covariance, pull_back = jax.vjp(lambda own: runs.covariance(Shape.of(own)), vector)
    values = scores * runs.is_real[:, None]
    count = runs.is_real.sum()
    regression = Regression.of(whitening_of(covariance), values)
    squares = ((regression.whitening @ values) ** 2).sum() + 1e-300
    loss = _WEIGHT * (count * jnp.log(squares) + regression.log_determinant()) / 2
    return loss, pull_back(regression.slope(_WEIGHT, _WEIGHT * count / squares))[0]


def _runs(points: Floats, focus: Floats, kernel: str, capacity: int) -> Runs:
    is_real = np.arange(capacity) < len(points)
    return Runs(pad_rows(points, capacity), is_real, np.zeros(capacity), focus, kernel)


def _shape(
    points: Floats, focus: Floats, scores: Floats, kernel: str, earlier: Floats | None
) -> Floats:
    some = spread_indices(len(points), _SHAPING_RUNS)
    leading = np.zeros((_SHAPING_RUNS, _SHAPING_COMPONENTS))
    leading[: len(some), : scores.shape[1]] = scores[some, :_SHAPING_COMPONENTS]
    runs = _runs(points[some], focus, kernel, _SHAPING_RUNS)
    prior = ShapePrior.of(-2 * logit(np.median(points, axis=0).clip(0.02, 0.98)), False)
    start = prior.centre if earlier is None else earlier
    return best_shape(lambda shape: _loss(shape, runs, leading), prior, [start])


class Metric(NamedTuple):
    """How errors in the outputs count. Each has a value for each observation."""

    precisions: Floats  # that bring the outputs to units of their noise
    scatter: Floats  # of the code itself, in those units
    pull: Floats  # the log-likelihood's gradient at the best fit, in those units


def _components(changes: Floats, metric: Metric) -> tuple[Floats, Floats, Floats]:
    """The scores of `changes` (run × observation), their basis, and its axes in units of the noise.

    The first axis is the `pull`, since a small error along it moves a likelihood most. The others
    are principal components, without those that the scatter alone would give.
    """
    precisions, scatter, pull = metric
    is_seen = precisions > _UNSEEN * np.median(precisions)
    first_axis = is_seen * pull / (np.linalg.norm(is_seen * pull) + 1e-300)
    first_scores = changes * precisions @ first_axis
    first_basis = first_axis / np.where(is_seen, precisions, 1.0)
    rest = changes - np.outer(first_scores, first_basis)
    left, sizes, axes = np.linalg.svd(rest * precisions, full_matrices=False)
    # The largest singular value of pure scatter, which may be far larger in a few observations.
    largest = np.linalg.norm(scatter**2) / (np.linalg.norm(scatter) + 1e-300)
    floor = 1.2 * np.linalg.norm(scatter) + (1.2 * largest + _UNSEEN) * len(changes) ** 0.5
    kept = int(min((sizes > floor).sum(), _MOST_COMPONENTS))
    # By regression, since an observation of no precision has no part in the axes.
    basis = left[:, :kept].T @ rest / sizes[:kept, None]
    return (
        np.column_stack([first_scores, left[:, :kept] * sizes[:kept]]),
        np.vstack([first_basis, basis]),
        np.vstack([first_axis, axes[:kept]]),
    )


def _smoothed(covariance: Floats, values: Floats) -> Floats:
    """With the further nugget that best predicts each of the `values` from the others."""
    sizes, axes = np.linalg.eigh(covariance)
    sizes = sizes.clip(1e-14 * sizes[-1])
    along = values @ axes

    def left_out_error(nugget: float) -> float:
        errors = axes @ (along / (sizes + nugget)) / (axes**2 @ (1 / (sizes + nugget)))
        return float(np.mean(abs(errors)))

    nugget = min(np.geomspace(1e-14, 1, 29) * sizes[-1], key=left_out_error)
    return axes @ (along * sizes / (sizes + nugget))


def fit_patch(
    theta: Floats, outputs: Floats, metric: Metric, focus: int, earlier: dict[str, Floats]
) -> PatchFit:
    """About the run numbered `focus`. `earlier` are the shapes of a fit to fewer runs."""
    centre = outputs.mean(axis=0)  # not one run, whose scatter would then be in every change
    scores, basis, axes = _components(outputs - centre, metric)
    box = UnitBox.around(theta)
    points = box.to_unit(theta)
    shapes = {}
    patches = []
    for kernel in KERNELS:
        shapes[kernel] = shape = _shape(points, points[focus], scores, kernel, earlier.get(kernel))
        runs = _runs(points, points[focus], kernel, len(points))
        patches.append(Patch.of(box, runs, shape, scores, centre, basis))

    def usual_miss(patch: Patch) -> float:
        return float(np.median((patch.regression.left_out()[0] ** 2).sum(axis=1)))

    best = min(patches, key=usual_miss)
    shape = shapes[best.runs.kernel]
    # The first component is small beside the others, and so holds far more of the scatter.
    scores[:, 0] = _smoothed(np.asarray(best.runs.covariance(Shape.of(shape))), scores[:, 0])
    return PatchFit(Patch.of(box, best.runs, shape, scores, centre, basis), axes, shapes)
