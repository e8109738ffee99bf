"""Factorise a covariance matrix once, then apply it: on the host, or in compiled code."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcal.arrays import Array, namespace

LOG_2PI = math.log(2 * math.pi)


class Factor(NamedTuple):
    lower: Array

    @classmethod
    def of(cls, covariance: Array) -> "Factor":
        """NaN if it is not positive definite."""
        if namespace(covariance) is np:
            lower, has_failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=True)
            return cls(lower * np.nan if has_failed else lower)
        # LAPACK is column-major: handing it the transpose of a symmetric matrix saves a copy.
        return cls(lax.linalg.cholesky(jnp.transpose(covariance), symmetrize_input=False))

    def whiten(self, columns: Array) -> Array:
        if namespace(self.lower, columns) is np:
            return scipy.linalg.solve_triangular(
                self.lower, columns, lower=True, check_finite=False
            )
        return solve_triangular(self.lower, columns, lower=True)

    def solve(self, columns: Array) -> Array:
        """With the covariance itself."""
        if namespace(self.lower, columns) is np:
            return scipy.linalg.cho_solve((self.lower, True), columns, check_finite=False)
        return cho_solve((self.lower, True), columns)

    def inverse(self) -> Array:
        """Of the factor. By halves, which skips most of the zeros that a plain solve works on."""
        if namespace(self.lower) is np:
            return scipy.linalg.lapack.dtrtri(self.lower, lower=True)[0]
        half = len(self.lower) // 2
        if half < 100:
            return self.whiten(jnp.eye(len(self.lower)))
        first = Factor(self.lower[:half, :half]).inverse()
        second = Factor(self.lower[half:, half:])
        corner = -second.whiten(self.lower[half:, :half] @ first)
        return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second.inverse()]])

    def log_determinant(self) -> Array:
        xp = namespace(self.lower)
        return 2 * xp.log(xp.diagonal(self.lower)).sum()

    def log_density(self, residuals: Array) -> Array:
        """Of a zero-mean Gaussian, for a vector or for each column of a matrix."""
        squares = (self.whiten(residuals) ** 2).sum(axis=0)
        return gaussian_log_density(squares, self.log_determinant(), len(residuals))


def gaussian_log_density(squares: Array, log_determinant: Array, count: Array | int) -> Array:
    return -0.5 * (squares + log_determinant + count * LOG_2PI)


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    xp = namespace(matrix, diagonal)
    index = xp.arange(len(matrix))
    return matrix + xp.where(index[:, None] == index[None, :], diagonal, 0.0)


def integrate_trend(gram: Array) -> tuple[Array, Array]:
    """Integrate out linear coefficients under a flat prior.

    `gram` holds the whitened inner products of [data, basis]. Returns the residual sum of
    squares and the term that joins the log-determinant.
    """
    trend = Factor.of(gram[1:, 1:])
    return gram[0, 0] - (trend.whiten(gram[1:, 0]) ** 2).sum(), trend.log_determinant()
