"""Stationary correlation functions of the squared, scaled distance."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, namespace

# Below this the Matérn kernels use their series: a guarded square root alone would give
# finite but wrong second derivatives at zero distance.
_TINY = 1e-14
# Squared distances that span all on which a kernel changes, and the least eigenvalue there that is
# kept, over the greatest. A kernel is then separated to about 1e-12.
_NODES = np.append(0.0, np.geomspace(1e-9, 1e3, 160))
_LEAST_EIGENVALUE = 1e-13


def gaussian(squared: Array) -> Array:
    return namespace(squared).exp(-0.5 * squared)


def matern32(squared: Array) -> Array:
    xp = namespace(squared)
    r = xp.sqrt(3 * xp.maximum(squared, _TINY))
    return xp.where(squared > _TINY, (1 + r) * xp.exp(-r), 1 - 1.5 * squared)


def matern52(squared: Array) -> Array:
    xp = namespace(squared)
    r = xp.sqrt(5 * xp.maximum(squared, _TINY))
    return xp.where(squared > _TINY, (1 + r + r * r / 3) * xp.exp(-r), 1 - 5 / 6 * squared)


def _gaussian_slope(squared: Floats) -> Floats:
    return -0.5 * np.exp(-0.5 * squared)


def _matern32_slope(squared: Floats) -> Floats:
    return -1.5 * np.exp(-np.sqrt(3 * squared))


def _matern52_slope(squared: Floats) -> Floats:
    r = np.sqrt(5 * squared)
    return -5 / 6 * (1 + r) * np.exp(-r)


class Kernel(NamedTuple):
    value: Callable[[Array], Array]
    slope: Callable[[Floats], Floats]  # with respect to the squared distance, on the host

    def __call__(self, squared: Array) -> Array:
        return self.value(squared)


KERNELS = {
    "gaussian": Kernel(gaussian, _gaussian_slope),
    "matern32": Kernel(matern32, _matern32_slope),
    "matern52": Kernel(matern52, _matern52_slope),
}


@cache
def _separation(kernel: str) -> Floats:
    """Node × term, by the method of Nyström (Williams and Seeger 2001)."""
    sizes, axes = np.linalg.eigh(KERNELS[kernel](_NODES[:, None] + _NODES))
    is_kept = sizes > _LEAST_EIGENVALUE * sizes[-1]
    return axes[:, is_kept] / np.sqrt(sizes[is_kept])


def separated_size(kernel: str) -> int:
    return _separation(kernel).shape[1]


def separated(kernel: str, squared: Array) -> Array:
    """Terms φ along a new last axis, such that the kernel of u + s is φ(u) · φ(s).

    They exist since each kernel is a mixture of Gaussian ones, and those are such products.
    """
    return KERNELS[kernel](squared[..., None] + _NODES) @ _separation(kernel)


def squared_distances(a: Array, b: Array, lengthscale: Array) -> Array:
    """Between rows of `a` and `b`, with one length scale or one per column."""
    a, b = (a / lengthscale).T, (b / lengthscale).T
    total = namespace(a, b).zeros((a.shape[1], b.shape[1]))
    # Unrolled, so that XLA fuses the sum into the kernel instead of building an n × m × d array.
    for column in range(len(a)):
        total += (a[column][:, None] - b[column][None, :]) ** 2
    return total


def correlation(kernel: str, a: Array, b: Array, lengthscale: Array) -> Array:
    return KERNELS[kernel](squared_distances(a, b, lengthscale))
