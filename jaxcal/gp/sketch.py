"""A quick likeness of a `Surface`, for a sampler to steer by.

Its means are exact, and cost as much as there are runs. The exact variances cost the square of
that, but change slowly, so here the log of each sd is a quadratic in θ, without cross terms.
"""

from dataclasses import fields

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, namespace, pytree
from jaxcal.gp.surface import Located, Moments, Shape, Surface, moments_at


def _terms(x: Array) -> Array:
    xp = namespace(x)
    return xp.hstack([xp.ones((len(x), 1)), x, x**2])


@pytree
class Sketch(Surface):
    located: Located  # the runs, under each shape
    trend: Array  # term × component

    @classmethod
    def around(cls, surface: Surface, x: Floats) -> "Sketch":
        """Fitted to the exact sds at these points."""
        trend = np.linalg.lstsq(_terms(x), np.log(moments_at(surface, x).sds))[0]
        runs, shapes = jax.device_get((surface.runs, surface.shapes))
        each = [runs.located(Shape.of(shape), runs.points) for shape in shapes]
        located = Located(*map(np.array, zip(*each, strict=True)))
        parts = {field.name: getattr(surface, field.name) for field in fields(surface)}
        parts["whitenings"] = np.zeros(0)
        return jax.device_put(cls(**parts, located=located, trend=trend))

    def moments(self, x: Array) -> Moments:
        def cross_covariance(shape: Array, located: Located) -> Array:
            return self.runs.cross_covariance(Shape.of(shape), x, located)

        crosses = jax.vmap(cross_covariance)(self.shapes, self.located)
        last = len(self.shapes) - 1
        leading = jnp.einsum("sxr,rs->xs", crosses[:last], self.coefficients[:, :last])
        means = jnp.hstack([leading, crosses[last] @ self.coefficients[:, last:]])
        sds = jnp.exp(_terms(x) @ self.trend)
        return Moments(means, sds, sds)
