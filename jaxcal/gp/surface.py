"""Gaussian processes over θ alone, for the scores of whole runs on their components.

θ is in unit coordinates. Each axis is bent by a learnt logarithm, since codes often change fastest
at one end of a range (Snoek, Swersky, Zemel and Adams 2014). The process may grow in size away from
the *focus*, the run that fits best, so that wild runs far from the data do not blur it near them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, namespace, pytree, static
from jaxcal.gp.dense import add_diagonal
from jaxcal.gp.kernels import KERNELS
from jaxcal.gp.regression import Regression, whitening_of
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import Batches, map_over

_JITTER = 1e-12  # of each run's variance: keeps close runs from being singular
_CONSTANT = 4.0  # the variance of the constant, over the process's
_BATCHES = (32, 256)  # for a climb, and for a population
_FEW = 4  # a batch for chains, where padding would cost more than compiling it
MANY_RUNS = 300  # from here, the variances at a θ cost several times what its means do


class Shape(NamedTuple):
    """The hyperparameters of one covariance. The first two have a value for each axis."""

    log_lengthscales: Array
    bends: Array
    log_nugget: Array
    log_linear: Array  # the variances of the trend's terms, over the process's
    log_quadratic: Array
    growth: Array  # the power of the distance from the focus, at which the process grows
    log_radius: Array  # in length scales: where that growth sets in
    log_gaps: Array  # the further nugget of a run that lacked all its values

    @classmethod
    def of(cls, vector: Array) -> "Shape":
        return cls(*vector[:-6].reshape(2, -1), *vector[-6:])

    def trend(self, products: Array) -> Array:
        """Its covariance between points whose offsets have these inner products."""
        xp = namespace(self.bends)
        slope = xp.exp(self.log_linear) + xp.exp(self.log_quadratic) * products
        return _CONSTANT + slope * products

    def trend_terms(self, offsets: Array) -> Array:
        """Point × term. The inner products of these are the `trend`."""
        xp = namespace(self.bends, offsets)
        constant = xp.full((len(offsets), 1), _CONSTANT**0.5)
        linear = xp.exp(self.log_linear / 2) * offsets
        pairs = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1)
        return xp.hstack([constant, linear, xp.exp(self.log_quadratic / 2) * pairs])


def _bent(x: Array, bends: Array) -> Array:
    """Keeps 0 and 1 in place, and goes on straight beyond them."""
    xp = namespace(x, bends)
    inside, odd = xp.clip(x, 0.0, 1.0), bends + 1e-7
    rise = xp.expm1(odd)
    return (xp.log1p(rise * inside) + rise / (1 + rise * inside) * (x - inside)) / odd


class Located(NamedTuple):
    offsets: Array  # from the focus, along the bent axes
    sizes: Array  # of the process there


@pytree
class Runs:
    """Padded with places for runs to come, so that every wave is compiled for once."""

    points: Array
    is_real: Array
    gaps: Array  # the share of each run's values that it lacked
    focus: Array
    kernel: str = static()

    def located(self, shape: Shape, x: Array) -> Located:
        xp = namespace(shape.bends, x)
        offsets = _bent(x, shape.bends) - _bent(self.focus, shape.bends)
        reach = ((offsets / xp.exp(shape.log_lengthscales + shape.log_radius)) ** 2).sum(axis=1)
        return Located(offsets, xp.exp(shape.growth / 2 * xp.log1p(reach)))

    def cross_covariance(self, shape: Shape, x: Array) -> Array:
        """Between `x` and the runs."""
        xp = namespace(shape.bends, x)
        own, size = self.located(shape, x)
        known, sizes = self.located(shape, self.points)
        a, b = (offsets * xp.exp(-shape.log_lengthscales) for offsets in (own, known))
        # Three times as quick as differences, and as precise near the focus, where runs crowd.
        squares = xp.maximum((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T, 0.0)
        process = size[:, None] * sizes * KERNELS[self.kernel](squares)
        return (process + shape.trend(own @ known.T)) * self.is_real

    def variances(self, shape: Shape, x: Array) -> tuple[Array, Array]:
        """Of the smooth part, and of a run's own scatter."""
        xp = namespace(shape.bends, x)
        offsets, size = self.located(shape, x)
        smooth = size**2 + shape.trend((offsets**2).sum(axis=1))
        return smooth, xp.exp(shape.log_nugget) * size**2 + _JITTER * smooth

    def covariance(self, shape: Shape) -> Array:
        xp = namespace(shape.bends)
        own = self.variances(shape, self.points)[1] + xp.exp(shape.log_gaps) * self.gaps
        matrix = self.cross_covariance(shape, self.points) * self.is_real[:, None]
        diagonal = xp.where(self.is_real, own, 1.0)
        return matrix + np.diag(diagonal) if xp is np else add_diagonal(matrix, diagonal)


@jit
def whitening(runs: Runs, shape: Array) -> Array:
    return whitening_of(runs.covariance(Shape.of(shape)))


class Moments(NamedTuple):
    """θ × component."""

    means: Array
    sds: Array
    scatter: Array  # the part of `sds` that more runs would not lower


@pytree
class Surface:
    runs: Runs
    shapes: Array  # one for each leading component, and one for all the rest
    scores: Array  # run × component
    sizes: Array  # the variance of each component's process
    correlation: Array  # between the components' errors
    whitenings: Array
    coefficients: Array

    @classmethod
    def of(
        cls, runs: Runs, shapes: Array, scores: Array, sizes: Array, correlation: Array
    ) -> "Surface":
        roots = np.array([whitening(runs, own) for own in shapes])
        each = zip(owners(shapes, scores), np.transpose(scores), strict=True)
        coefficients = np.column_stack(
            [Regression.of(roots[n], own).coefficients for n, own in each]
        )
        return cls(runs, shapes, scores, sizes, correlation, roots, coefficients)

    def moments(self, x: Array) -> Moments:
        def of_shape(parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            shape, regression = Shape.of(parts[0]), Regression(parts[1], self.coefficients)
            cross = self.runs.cross_covariance(shape, x)
            smooth, scatter = self.runs.variances(shape, x)
            return regression.means(cross), regression.variances(cross, smooth) + scatter, scatter

        means, *variances = map_over(of_shape, (self.shapes, self.whitenings))
        owner = owners(self.shapes, self.scores)
        sds = (jnp.sqrt(own[owner].T * self.sizes + 1e-300) for own in variances)
        return Moments(means[owner, :, np.arange(len(owner))].T, *sds)

    compiled_moments = staticmethod(jit(moments))


def owners(shapes: Array, scores: Array) -> np.ndarray:
    """The number of each component's shape."""
    return np.minimum(np.arange(scores.shape[1]), len(shapes) - 1)


def moments_at(surface: Surface, x: Floats) -> Moments:
    """On the host."""
    size = _BATCHES[len(x) > 4 * _BATCHES[0]]
    if len(x) <= _FEW and len(surface.runs.points) >= MANY_RUNS:
        size = _FEW
    needed = 8.0 * 8 * len(surface.runs.points) * len(surface.shapes)
    batches = Batches(size, needed)
    return batches.map(lambda numbers: surface.compiled_moments(surface, x[numbers]), len(x))
