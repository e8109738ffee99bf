"""Stationary correlation functions of the squared, scaled distance."""

import jax.numpy as jnp

from jaxcal.arrays import Array, namespace

# Below this the Matérn kernels use their series: a guarded square root alone would give
# finite but wrong second derivatives at zero distance.
_TINY = 1e-14


def gaussian(squared: Array) -> Array:
    return namespace(squared).exp(-0.5 * squared)


def matern32(squared: Array) -> Array:
    r = jnp.sqrt(3 * jnp.maximum(squared, _TINY))
    return jnp.where(squared > _TINY, (1 + r) * jnp.exp(-r), 1 - 1.5 * squared)


def matern52(squared: Array) -> Array:
    xp = namespace(squared)
    r = xp.sqrt(5 * xp.maximum(squared, _TINY))
    return xp.where(squared > _TINY, (1 + r + r * r / 3) * xp.exp(-r), 1 - 5 / 6 * squared)


KERNELS = {"gaussian": gaussian, "matern32": matern32, "matern52": matern52}


def squared_distances(a: Array, b: Array, lengthscale: Array) -> Array:
    """Between rows of `a` and `b`, with one length scale or one per column."""
    a, b = (a / lengthscale).T, (b / lengthscale).T
    total = jnp.zeros((a.shape[1], b.shape[1]))
    # Unrolled, so that XLA fuses the sum into the kernel instead of building an n × m × d array.
    for column in range(len(a)):
        total += (a[column][:, None] - b[column][None, :]) ** 2
    return total


def correlation(kernel: str, a: Array, b: Array, lengthscale: Array) -> Array:
    return KERNELS[kernel](squared_distances(a, b, lengthscale))
