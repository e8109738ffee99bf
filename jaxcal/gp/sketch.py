"""A quick likeness of a `Surface`, for a sampler to steer by.

Its means are exact, and cost as much as there are runs. The exact variances cost the square of
that, but change slowly, so here the log of each sd is a quadratic in θ, without cross terms.
One along the bent axes fits better, but has steep walls at which Hamiltonian Monte Carlo diverges.
"""

from dataclasses import fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, namespace, pytree
from jaxcal.gp.kernels import KERNELS
from jaxcal.gp.surface import Moments, Runs, Shape, Surface, moments_at
from jaxcal.runtime.compute import jit_optimised


def _terms(x: Array) -> Array:
    xp = namespace(x)
    return xp.hstack([xp.ones((len(x), 1)), x, x**2])


class _Means(NamedTuple):
    """Of the components that share one shape, with every sum over the runs that can be made
    beforehand. Only the kernel is then left to work out for each θ and run."""

    shape: Array
    distance_terms: Array  # [−2 a, |a|², 1] times these is the squared distance of a from each run
    weights: Array  # run × component
    trend: Array  # term × component

    @classmethod
    def of(cls, runs: Runs, vector: Array, coefficients: Array) -> "_Means":
        shape = Shape.of(vector)
        offsets, sizes = runs.located(shape, runs.points)
        scaled = offsets * np.exp(-shape.log_lengthscales)
        distance_terms = np.vstack([scaled.T, np.ones(len(scaled)), (scaled**2).sum(axis=1)])
        real = coefficients * runs.is_real[:, None]
        trend = shape.trend_terms(offsets).T @ real
        return cls(vector, distance_terms, real * sizes[:, None], trend)

    def at(self, runs: Runs, x: Array) -> Array:
        shape = Shape.of(self.shape)
        offsets, sizes = runs.located(shape, x)
        scaled = offsets * jnp.exp(-shape.log_lengthscales)
        own_terms = jnp.column_stack([-2 * scaled, (scaled**2).sum(axis=1), jnp.ones(len(x))])
        correlations = KERNELS[runs.kernel](jnp.maximum(own_terms @ self.distance_terms, 0.0))
        process = sizes[:, None] * (correlations @ self.weights)
        return process + shape.trend_terms(offsets) @ self.trend


@pytree
class Sketch(Surface):
    leading: _Means  # stacked: one for each component that has a shape of its own
    rest: _Means
    log_sds: Array  # term × component

    @classmethod
    def around(cls, surface: Surface, x: Floats) -> "Sketch":
        """Fitted to the exact sds at these points."""
        log_sds = np.linalg.lstsq(_terms(x), np.log(moments_at(surface, x).sds))[0]
        runs, shapes, coefficients = jax.device_get(
            (surface.runs, surface.shapes, surface.coefficients)
        )
        last = len(shapes) - 1
        # The last is cut off after stacking, so that an empty stack still has its shapes.
        each = [_Means.of(runs, own, coefficients[:, [at]]) for at, own in enumerate(shapes)]
        leading = _Means(*(np.array(part)[:last] for part in zip(*each, strict=True)))
        rest = _Means.of(runs, shapes[last], coefficients[:, last:])
        parts = {field.name: getattr(surface, field.name) for field in fields(surface)}
        parts["whitenings"] = np.zeros(0)
        return jax.device_put(cls(**parts, leading=leading, rest=rest, log_sds=log_sds))

    def moments(self, x: Array) -> Moments:
        leading = jax.vmap(lambda own: own.at(self.runs, x)[:, 0], out_axes=1)(self.leading)
        means = jnp.hstack([leading, self.rest.at(self.runs, x)])
        sds = jnp.exp(_terms(x) @ self.log_sds)
        return Moments(means, sds, sds)

    compiled_moments = staticmethod(jit_optimised(moments))
