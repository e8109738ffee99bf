"""A Gaussian process over (x, θ), conditioned on runs, with its trend integrated out.

Both x and θ are in unit coordinates here. Unless it is isotropic, the kernel is a product of one
over x and one over θ, so that θ only rescales the columns of the field-by-run covariance.

It works in compiled code, and on the host, where the runs may grow with nothing to compile.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, namespace, pytree, static
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density, integrate_trend
from jaxcal.gp.kernels import KERNELS, correlation, separated, squared_distances


class Conditional(NamedTuple):
    """Universal kriging (Santner, Williams and Notz 2003, section 4.1)."""

    mean: Array
    minus: Array  # a root of the covariance that the runs take away
    plus: Array  # a root of that which the trend's unknown coefficients give back

    def covariance(self, prior: Array) -> Array:
        return prior - self.minus @ self.minus.T + self.plus @ self.plus.T


def trend_size(mean: str, inputs: int, parameters: int) -> int:
    sizes = {"constant": 1, "linear": 1 + inputs + parameters}
    return sizes.get(mean, (1 + inputs) * (1 + parameters))


@pytree
class GaussianEmulator:
    x: Array
    theta: Array
    outputs: Array
    nugget: Array  # for each run, as a share of the variance
    lengthscales: Array  # those of x, then those of θ
    variance: Array
    kernel: str = static()
    mean: str = static()
    isotropic: bool = static()

    @property
    def x_lengthscales(self) -> Array:
        return self.lengthscales[: self.x.shape[1]]

    @property
    def new_nugget(self) -> Array:
        """Of a new run. The fit gives no run less than the average scatter."""
        return self.nugget.min()

    def _theta_distances(self, theta: Array) -> Array:
        return squared_distances(theta, self.theta, self.lengthscales[self.x.shape[1] :])

    def prior_covariance(self, a: Array, b: Array) -> Array:
        """Between two sets of inputs at the same θ, whichever θ that is."""
        return self.variance * correlation(self.kernel, a, b, self.x_lengthscales)

    def _covariance_parts(self, x: Array, theta: Array) -> tuple[Array, Array]:
        kernel = KERNELS[self.kernel]
        over_x = squared_distances(x, self.x, self.x_lengthscales)
        over_theta = self._theta_distances(theta)
        if self.isotropic:
            return self.variance * kernel(over_x + over_theta), np.ones(over_theta.shape)
        return self.variance * kernel(over_x), kernel(over_theta)

    def cross_covariance(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """With the runs, as a matrix and the weights of its columns."""
        matrix, weights = self._covariance_parts(x, theta[None])
        return matrix, weights[0]

    def input_terms(self, x: Array) -> Array:
        """Row × run × term. With the `theta_terms` they add up to an isotropic kernel's covariance
        with the runs."""
        over_x = squared_distances(x, self.x, self.x_lengthscales)
        return self.variance * separated(self.kernel, over_x)

    def theta_terms(self, thetas: Array) -> Array:
        """θ × run × term."""
        return separated(self.kernel, self._theta_distances(thetas))

    def run_covariance(self) -> Array:
        matrix, weights = self._covariance_parts(self.x, self.theta)
        return add_diagonal(matrix * weights, self.variance * self.nugget)

    @staticmethod
    def input_basis(x: Array) -> Array:
        return namespace(x).concatenate([np.ones((len(x), 1)), x - 0.5], axis=1)

    def trend_map(self, theta: Array) -> Array:
        """The trend's basis at (x, θ) is `input_basis(x) @ trend_map(θ)`, for each θ of several."""
        xp = namespace(theta)
        size = 1 + self.x.shape[1]
        several = theta.shape[:-1]
        identity = np.broadcast_to(np.eye(size), (*several, size, size))
        if self.mean == "constant":
            return identity[..., :1]
        carriers = np.eye(size, 1 if self.mean == "linear" else size)
        products = carriers[:, :, None] * (theta[..., None, None, :] - 0.5)
        return xp.concatenate([identity, products.reshape(*several, size, -1)], axis=-1)

    def run_basis(self) -> Array:
        return (self.input_basis(self.x)[:, :, None] * self.trend_map(self.theta)).sum(axis=1)

    def whitened_runs(self) -> tuple[Factor, Array]:
        """The runs' factor, and [outputs, basis] whitened by it."""
        factor = Factor.of(self.run_covariance())
        columns = namespace(self.outputs).column_stack([self.outputs, self.run_basis()])
        return factor, factor.whiten(columns)

    def detrended(self) -> tuple["GaussianEmulator", Array]:
        """With the least-squares trend taken from its outputs, and that trend's coefficients.

        No density changes, since the coefficients are integrated out. But for a code that the
        trend fits closely, the sums of squares would otherwise cancel to rounding errors.
        """
        basis = self.run_basis()
        coefficients = Factor.of(basis.T @ basis).solve(basis.T @ self.outputs)
        return replace(self, outputs=self.outputs - basis @ coefficients), coefficients

    def log_marginal(self) -> Array:
        """The log-density of the runs alone."""
        factor, white = self.detrended()[0].whitened_runs()
        squares, extra = integrate_trend(white.T @ white)
        freedom = white.shape[0] - white.shape[1] + 1
        return gaussian_log_density(squares, factor.log_determinant() + extra, freedom)

    def condition(self, cross: Array, basis: Array) -> Conditional:
        """Of any quantities with this covariance with the runs and this trend basis."""
        factor, white = self.whitened_runs()
        outputs, run_basis = white[:, 0], white[:, 1:]
        trend = Factor.of(run_basis.T @ run_basis)
        minus = factor.whiten(cross.T).T
        plus = trend.whiten((basis - minus @ run_basis).T).T
        return Conditional(
            minus @ outputs + plus @ trend.whiten(run_basis.T @ outputs), minus, plus
        )

    def at(self, x: Array, theta: Array) -> Conditional:
        matrix, weights = self.cross_covariance(x, theta)
        return self.condition(matrix * weights, self.input_basis(x) @ self.trend_map(theta))

    def covariance(self, x: Array, theta: Array) -> tuple[Array, Array]:
        """The conditional mean and covariance over `x` at one θ."""
        given = self.at(x, theta)
        return given.mean, given.covariance(self.prior_covariance(x, x))

    def _coefficients(self) -> tuple[Array, Array]:
        """Of the mean: on the runs, and on the trend."""
        factor, white = self.whitened_runs()
        outputs, basis = white[:, 0], white[:, 1:]
        trend = Factor.of(basis.T @ basis).solve(basis.T @ outputs)
        return factor.solve(self.outputs - self.run_basis() @ trend), trend

    def mean_at(self, x: Floats) -> Callable[[Floats], Floats]:
        """On the host: from several θ to a row of means for each, at O(runs) a value."""
        on_runs, on_trend = self._coefficients()
        kernel = KERNELS[self.kernel]
        basis = self.input_basis(x)
        over_x = squared_distances(x, self.x, self.x_lengthscales)
        at_same_theta = kernel(over_x)

        def means(thetas: Floats) -> Floats:
            over_theta = self._theta_distances(thetas)
            if self.isotropic:
                process = np.array([kernel(over_x + own) @ on_runs for own in over_theta])
            else:
                process = np.asarray((kernel(over_theta) * on_runs) @ at_same_theta.T)
            return np.asarray(self.variance * process + self.trend_map(thetas) @ on_trend @ basis.T)

        return means
