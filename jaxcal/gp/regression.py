"""Gaussian process regression, given a covariance (Rasmussen and Williams 2006, chapters 2 and 5).

Both emulators and the learnt posterior are this, each with a kernel of its own. It works on the
host, where sizes may change freely, and in compiled code.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, namespace
from jaxcal.gp.dense import Factor

_BLOCK = 160  # a triangular matrix is multiplied in blocks of so many rows, to skip its zeros


def whitening_of(covariance: Array) -> Array:
    """The inverse of its Cholesky factor."""
    return Factor.of(covariance).inverse()


class Regression(NamedTuple):
    """With K the covariance of the known values. Those may have several columns."""

    whitening: Array  # W, with WᵀW = K⁻¹
    coefficients: Array  # K⁻¹ values

    @classmethod
    def of(cls, whitening: Array, values: Array) -> "Regression":
        return cls(whitening, whitening.T @ (whitening @ values))

    def log_determinant(self) -> Array:
        """Of K."""
        xp = namespace(self.whitening)
        return -2 * xp.log(xp.diagonal(self.whitening)).sum()

    def means(self, cross: Array) -> Array:
        """At new points, whose covariance with the known ones is `cross`: new × known."""
        return cross @ self.coefficients

    def variances(self, cross: Array, prior: Array) -> Array:
        """What is left of the `prior` variances of those points."""
        count = len(self.whitening)
        ends = np.linspace(0, count, 2 + count // _BLOCK).astype(int)
        white = (
            cross[:, :end] @ self.whitening[start:end, :end].T for start, end in pairwise(ends)
        )
        explained = sum((block**2).sum(axis=1) for block in white)
        return namespace(cross).maximum(prior - explained, 0.0)

    def left_out(self) -> tuple[Array, Array]:
        """Each value less its prediction from the others, with its variance (Dubrule 1983)."""
        variances = 1 / (self.whitening**2).sum(axis=0)
        return (self.coefficients.T * variances).T, variances

    def slope(self, count: Array | float, precisions: Array) -> Array:
        """Of minus the log-likelihood with respect to K, for `count` columns of values, whose
        covariances are K over their `precisions`."""
        fit = (self.coefficients * precisions) @ self.coefficients.T
        return (count * self.whitening.T @ self.whitening - fit) / 2
