"""A quick likeness of a `Surface`, for a sampler to steer by.

Its means are exact, and cost as much as there are runs. The exact variances cost the square of
that, but change slowly. So here the log of each sd, over its process's size, is a quadratic
along that process's bent axes, without cross terms.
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


def _terms(offsets: Array) -> Array:
    xp = namespace(offsets)
    return xp.hstack([xp.ones((len(offsets), 1)), offsets, offsets**2])


class _Process(NamedTuple):
    """For the components that share one shape, with every sum over the runs that can be made
    beforehand. Only the kernel is then left to work out for each θ and run."""

    shape: Array
    distance_terms: Array  # [−2 a, |a|², 1] times these is the squared distance of a from each run
    weights: Array  # run × component
    trend: Array  # term × component
    log_sds: Array  # term × component

    @classmethod
    def of(
        cls, runs: Runs, vector: Array, coefficients: Array, x: Floats, sds: Array
    ) -> "_Process":
        """`sds` are the exact ones at `x`."""
        shape = Shape.of(vector)
        offsets, sizes = runs.located(shape, runs.points)
        scaled = offsets * np.exp(-shape.log_lengthscales)
        distance_terms = np.vstack([scaled.T, np.ones(len(scaled)), (scaled**2).sum(axis=1)])
        real = coefficients * runs.is_real[:, None]
        trend = shape.trend_terms(offsets).T @ real
        known = runs.located(shape, x)
        log_sds = np.linalg.lstsq(_terms(known.offsets), np.log(sds / known.sizes[:, None]))[0]
        return cls(vector, distance_terms, real * sizes[:, None], trend, log_sds)

    def at(self, runs: Runs, x: Array) -> Array:
        """The means and the sds, stacked."""
        shape = Shape.of(self.shape)
        offsets, sizes = runs.located(shape, x)
        scaled = offsets * jnp.exp(-shape.log_lengthscales)
        own_terms = jnp.column_stack([-2 * scaled, (scaled**2).sum(axis=1), jnp.ones(len(x))])
        correlations = KERNELS[runs.kernel](jnp.maximum(own_terms @ self.distance_terms, 0.0))
        process = sizes[:, None] * (correlations @ self.weights)
        means = process + shape.trend_terms(offsets) @ self.trend
        sds = sizes[:, None] * jnp.exp(_terms(offsets) @ self.log_sds)
        return jnp.stack([means, sds])


@pytree
class Sketch(Surface):
    leading: _Process  # stacked: one for each component that has a shape of its own
    rest: _Process

    @classmethod
    def around(cls, surface: Surface, x: Floats) -> "Sketch":
        """Fitted to the exact sds at these points."""
        sds = moments_at(surface, x).sds
        runs, shapes, coefficients = jax.device_get(
            (surface.runs, surface.shapes, surface.coefficients)
        )

        def process(first: int, end: int | None) -> _Process:
            own = slice(first, end)
            return _Process.of(runs, shapes[first], coefficients[:, own], x, sds[:, own])

        last = len(shapes) - 1
        each = [process(number, number + 1) for number in range(len(shapes))]
        leading = _Process(*(np.array(part)[:last] for part in zip(*each, strict=True)))
        parts = {field.name: getattr(surface, field.name) for field in fields(surface)}
        parts["whitenings"] = np.zeros(0)
        return jax.device_put(cls(**parts, leading=leading, rest=process(last, None)))

    def moments(self, x: Array) -> Moments:
        leading = jax.vmap(lambda own: own.at(self.runs, x)[:, :, 0], out_axes=2)(self.leading)
        means, sds = jnp.concatenate([leading, self.rest.at(self.runs, x)], axis=2)
        return Moments(means, sds, sds)

    compiled_moments = staticmethod(jit_optimised(moments))
