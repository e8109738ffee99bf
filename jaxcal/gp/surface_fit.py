"""Fit the processes of a `Surface` to whole runs, and size their errors by leaving runs out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import ndtri

from jaxcal.arrays import Array, Floats, Indices
from jaxcal.gp.regression import Regression, whitening_of
from jaxcal.gp.surface import Runs, Shape, Surface, owners, whitening
from jaxcal.runtime.compute import across_cores, jit

_OWN_SHAPES = 12  # components with a covariance of their own; later ones hold too little
_FOLDS = 4
_RUNS_A_HYPERPARAMETER = 10  # with more, the doubt in the hyperparameters no longer shows
_STEPS, _TOLERANCE = 60, 0.03  # in log-likelihood
# Many runs are first fitted as independent blocks, which saves half of the costly steps. From
# smaller blocks than this, a weak component is taken for noise, and the last fit stays there.
_BLOCK_RUNS = 400
_NO_NOISE = np.array(-22.0)  # a log nugget
_SHRINKAGES = np.geomspace(0.01, 1.0, 12)  # of the errors' correlation, towards none
# The mean and sd of each hyperparameter's normal prior, and its bounds.
_PRIORS = Shape(
    log_lengthscales=np.array([0.8, 0.9, -4.0, 5.0]),
    bends=np.array([0.0, 2.0, -10.0, 10.0]),
    log_nugget=np.array([-9.0, 5.0, -28.0, 4.0]),
    log_linear=np.array([0.0, 3.0, -10.0, 14.0]),
    log_quadratic=np.array([-2.0, 3.0, -10.0, 12.0]),
    growth=np.array([0.0, 0.7, 0.0, 3.0]),
    log_radius=np.array([-1.0, 1.5, -6.0, 2.0]),
    log_gaps=np.array([-4.0, 3.0, -20.0, 5.0]),
)


class SurfaceFit(NamedTuple):
    surface: Surface
    errors: Floats  # run × component: the score, less its prediction from the other runs
    sds: Floats  # of those errors


@jit
def _loss(vector: Array, runs: Runs, scores: Array, counts: Array) -> tuple[Array, Array]:
    """Minus the log-likelihood of the components that `counts`, with their variances profiled
    out, and its gradient."""
    covariance, pull_back = jax.vjp(lambda own: runs.covariance(Shape.of(own)), vector)
    values, count = scores * runs.is_real[:, None], runs.is_real.sum()
    regression = Regression.of(whitening_of(covariance), values)
    squares = ((regression.whitening @ values) ** 2).sum(axis=0) + 1e-300
    loss = count * counts @ jnp.log(squares) + counts.sum() * regression.log_determinant()
    return loss / 2, pull_back(regression.slope(counts.sum(), count * counts / squares))[0]


class ShapePrior(NamedTuple):
    """A shape is `centre` + `spread` @ free values, which are standard normal."""

    centre: Floats
    spread: Floats
    first: Indices  # for each free value, the first hyperparameter that it moves
    bounds: Floats

    @classmethod
    def of(cls, bends: Floats, isotropic: bool) -> "ShapePrior":
        axes = len(bends)
        centre, width, low, high = np.repeat(_PRIORS, [axes] * 2 + [1] * 6, axis=0).T
        centre[axes : 2 * axes], spread = bends, np.diag(width)
        if isotropic:
            spread = np.column_stack([spread[:, :axes].sum(axis=1), spread[:, axes:]])
        first = spread.argmax(axis=0)
        return cls(centre, spread, first, ((np.array([low, high]) - centre) / width).T[first])


def best_shape(
    loss_of: Callable[[Floats], tuple[Array, Array]], prior: ShapePrior, starts: list[Floats]
) -> Floats:
    """`loss_of` gives minus the log-likelihood of a shape, and its gradient."""
    centre, spread, first, bounds = prior

    def objective(free: Floats) -> tuple[float, Floats]:
        loss, slope = jax.device_get(loss_of(centre + spread @ free))
        if not np.isfinite(loss + slope.sum()):
            return 1e30, free
        return loss + free @ free / 2, slope @ spread + free

    def descent(start: Floats) -> OptimizeResult:
        origin = (start - centre)[first] / spread.max(axis=0)
        options = {"maxiter": _STEPS, "ftol": _TOLERANCE / (abs(objective(origin)[0]) + 100)}
        return minimize(
            objective, origin, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )

    return centre + spread @ min(map(descent, starts), key=lambda found: found.fun).x


def _in_blocks(runs: Runs, scores: Floats, count: int) -> list[tuple[Runs, Floats]]:
    """Of equal size, with every `count`th run in each."""
    places = np.arange(len(scores) // count * count).reshape(-1, count).T
    return [
        (
            replace(runs, points=runs.points[own], is_real=runs.is_real[own], gaps=runs.gaps[own]),
            scores[own],
        )
        for own in places
    ]


def _fitted_shapes(runs: Runs, scores: Floats, prior: ShapePrior, earlier: Array | None) -> Floats:
    """From the prior's centre a component is often taken for noise. So with few runs each one
    also starts from the leading component's shape, and that one from no noise at all."""
    count = min(scores.shape[1], _OWN_SHAPES + 1)
    owner, varies = owners(np.zeros(count), scores), scores.any(axis=0)
    tries = 2 if runs.is_real.sum() < _RUNS_A_HYPERPARAMETER * len(prior.centre) else 1
    even = scores / (np.abs(scores).max(axis=0) + 1e-300)
    block_count = max(int(runs.is_real.sum()) // _BLOCK_RUNS, 1)
    whole, blocks = jax.device_put(((runs, even), _in_blocks(runs, even, block_count)))

    def one(number: int, other: Floats) -> Floats:
        starts = [prior.centre if earlier is None else np.asarray(earlier[number]), other]
        counts = 1.0 * ((owner == number) & varies)
        if not counts.any():
            return prior.centre

        def loss_of_blocks(shape: Floats) -> tuple[Array, Array]:
            each = jax.device_get([_loss(shape, *block, counts) for block in blocks])
            losses, slopes = map(np.array, zip(*each, strict=True))
            return losses.sum(), slopes.sum(axis=0)

        shape = best_shape(loss_of_blocks, prior, starts[:tries])
        if block_count == 1:
            return shape
        return best_shape(lambda own: _loss(own, *whole, counts), prior, [shape])

    if tries == 1:
        return np.array(across_cores(lambda number: one(number, prior.centre), range(count)))
    leading = one(0, np.hstack(Shape.of(prior.centre)._replace(log_nugget=_NO_NOISE)))
    return np.array([leading, *across_cores(lambda number: one(number, leading), range(1, count))])


def _left_out(runs: Runs, shapes: Floats, scores: Floats) -> Floats:
    """Each run's errors, and their variances for processes of unit size."""
    found, owner = np.zeros((2, *scores.shape)), owners(shapes, scores)
    for number, shape in enumerate(shapes):
        is_own = owner == number
        regression = Regression.of(np.asarray(whitening(runs, shape)), scores[:, is_own])
        errors, variances = regression.left_out()
        found[0][:, is_own], found[1][:, is_own] = errors, variances[:, None]
    return found


def _correlation(errors: Floats) -> Floats:
    """Of standardised `errors`, shrunk as far as best predicts each run's from the others'."""
    (count, size), errors = errors.shape, errors / np.sqrt((errors**2).mean(axis=0) + 1e-300)
    spreads, axes = np.linalg.eigh(errors.T @ errors / (count - 1))
    along = (errors @ axes) ** 2

    def merit(shrinkage: float) -> float:
        variances = (1 - shrinkage) * np.maximum(spreads, 0) + shrinkage
        squares = along @ (1 / variances)
        kept = np.maximum(1 - (1 - shrinkage) * squares / (count - 1), 1e-12)
        return float(-count * np.log(variances).sum() - (np.log(kept) + squares / kept).sum())

    shrinkage = max(_SHRINKAGES, key=merit)
    matrix = (1 - shrinkage) * errors.T @ errors / count
    return np.where(np.eye(size, dtype=bool), 1.0, matrix)


def fit_surface(
    runs: Runs,
    scores: Floats,
    bends: Floats,
    isotropic: bool,
    is_final: bool,
    starts: Array | None = None,
) -> SurfaceFit:
    """`bends` are those expected beforehand, and `starts` the shapes of an earlier fit.

    Hyperparameters that were fitted to few runs predict those very runs too well. So in a fit
    that `is_final`, each run is predicted with hyperparameters that were fitted without it.
    """
    count, prior = int(runs.is_real.sum()), ShapePrior.of(bends, isotropic)
    scores = np.pad(scores, ((0, len(runs.points) - count), (0, 0)))
    shapes = _fitted_shapes(runs, scores, prior, starts)
    errors, variances = _left_out(runs, shapes, scores)
    sizes = (errors**2 / variances)[:count].mean(axis=0)
    variances = variances * sizes
    if is_final and count < _RUNS_A_HYPERPARAMETER * shapes.shape[1]:
        for fold in range(_FOLDS):
            is_out = np.arange(len(scores)) % _FOLDS == fold
            rest = replace(runs, is_real=runs.is_real & ~is_out)
            own, unit = _left_out(runs, _fitted_shapes(rest, scores, prior, None), scores)
            size = (own**2 / unit)[np.asarray(rest.is_real)].mean(axis=0)
            errors[is_out], variances[is_out] = own[is_out], (unit * size)[is_out]
    errors, variances = errors[:count], variances[:count] + 1e-300
    excess = np.maximum(np.quantile(errors**2 / variances, 0.9, axis=0) / ndtri(0.95) ** 2, 1.0)
    sds = np.sqrt(variances * excess)
    surface = Surface.of(runs, shapes, scores, sizes * excess, _correlation(errors / sds))
    return SurfaceFit(jax.device_put(surface), errors, sds)
