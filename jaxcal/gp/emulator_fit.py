"""Fit an emulator's hyperparameters to the runs alone, and score it by leaving runs out.

All of it is on the host. A fit to the usual few runs takes far less time than compiling it would.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxcal.arrays import Array, Floats
from jaxcal.gp.dense import Factor, add_diagonal
from jaxcal.gp.emulator import GaussianEmulator, trend_size
from jaxcal.gp.kernels import KERNELS, squared_distances
from jaxcal.gp.regression import Regression

_MOST_STEPS = 150
_FLAT = 1e-3  # in log-likelihood, for a change of one in the log of any hyperparameter
_LENGTHSCALE_RANGE = (0.02, 50.0)
_NUGGET_RANGE = (1e-8, 1.0)
# With few runs the likelihood is flat in long length scales; a weak prior settles them.
_LOG_LENGTHSCALE_SD = 1.5
_SLOPE_SD = 5.0  # a priori, the scatter's sd changes about tenfold along an axis


class EmulatorFit(NamedTuple):
    emulator: GaussianEmulator
    left_out_mean: Array
    left_out_sd: Array


def _without_trend(covariance: Array, basis: Array, outputs: Array) -> tuple[Regression, float]:
    """Integrating the trend out projects its basis out of the whitened runs. Also gives the
    log-determinant of the restricted likelihood."""
    factor = Factor.of(covariance)
    whitening = factor.inverse()
    white_basis = whitening @ basis
    trend = Factor.of(white_basis.T @ white_basis)
    axes = trend.whiten(white_basis.T)
    regression = Regression.of(whitening - axes.T @ (axes @ whitening), outputs[:, None])
    return regression, float(factor.log_determinant() + trend.log_determinant())


class RestrictedLikelihood:
    """Of the runs, with the variance profiled out. Its argument holds the logs of the length
    scales, then the log of the nugget at the middle of the design, then any slopes of that."""

    def __init__(self, runs: GaussianEmulator, is_random: bool) -> None:
        self._runs = runs
        self._points = np.hstack([runs.x, runs.theta]) - 0.5
        self._basis = runs.run_basis()
        self._outputs = runs.detrended()[0].outputs
        # A code that the trend fits exactly would otherwise drive the variance to zero.
        self._least_variance = 1e-12 * np.mean(runs.outputs**2) + 1e-300
        width = self._points.shape[1]
        self.lengthscale_count = 1 if runs.isotropic else width
        self.slope_count = width if is_random else 0
        self._nugget_basis = np.column_stack(
            [np.ones(len(self._points)), self._points[:, : self.slope_count]]
        )
        counts = [self.lengthscale_count, 1, self.slope_count]
        self._precisions = np.repeat([_LOG_LENGTHSCALE_SD**-2, 0.0, _SLOPE_SD**-2], counts)
        ranges = np.array([np.log(_LENGTHSCALE_RANGE), np.log(_NUGGET_RANGE), (-np.inf, np.inf)])
        self.bounds = np.repeat(ranges, counts, axis=0)

    def _unpacked(self, logs: Floats) -> tuple[Floats, Floats]:
        """A length scale for each axis, and a nugget for each run."""
        of_lengthscales, of_nugget = np.split(logs, [self.lengthscale_count])
        lengthscales = np.exp(of_lengthscales) * np.ones(self._points.shape[1])
        return lengthscales, np.exp(self._nugget_basis @ of_nugget)

    def _profiled(self, correlation: Array) -> tuple[Regression, float, float]:
        """With the best variance, and minus the log-likelihood there."""
        regression, log_determinant = _without_trend(correlation, self._basis, self._outputs)
        freedom = self._basis.shape[0] - self._basis.shape[1]
        squares = float(((regression.whitening @ self._outputs) ** 2).sum())
        variance = max(squares / freedom, self._least_variance)
        fit = freedom * (np.log(variance) - 1) + squares / variance
        return regression, variance, (fit + log_determinant) / 2

    def emulator(self, logs: Floats) -> GaussianEmulator:
        lengthscales, nugget = self._unpacked(logs)
        unit = replace(self._runs, lengthscales=lengthscales, nugget=nugget, variance=np.ones(()))
        return replace(unit, variance=np.asarray(self._profiled(unit.run_covariance())[1]))

    def loss(self, logs: Floats) -> tuple[float, Floats]:
        """Minus its log and that of the prior, with the gradient."""
        lengthscales, nugget = self._unpacked(logs)
        kernel = KERNELS[self._runs.kernel]
        scaled = self._points / lengthscales
        parts = [scaled] if self._runs.isotropic else np.hsplit(scaled, [self._runs.x.shape[1]])
        distances = [np.asarray(squared_distances(part, part, np.ones(()))) for part in parts]
        factors = [np.asarray(kernel(squared)) for squared in distances]
        correlation = add_diagonal(np.prod(factors, axis=0), nugget)
        regression, variance, loss = self._profiled(correlation)
        if not np.isfinite(loss):
            return 1e30, self._precisions * logs

        slope = np.asarray(regression.slope(1, np.array([1 / variance])))
        by_axis = []
        for number, part in enumerate(parts):
            others = np.prod(factors[:number] + factors[number + 1 :], axis=0)
            pull = slope * others * kernel.slope(distances[number])
            by_axis += [-2 * (pull * (axis[:, None] - axis) ** 2).sum() for axis in part.T]
        by_lengthscale = np.reshape(by_axis, (self.lengthscale_count, -1)).sum(axis=1)
        gradient = np.append(by_lengthscale, np.diag(slope) * nugget @ self._nugget_basis)
        return loss + self._precisions @ logs**2 / 2, gradient + self._precisions * logs


def is_estimable(mean: str, x: Array, theta: Array) -> bool:
    """Whether these runs determine the trend with enough to spare for the process."""
    size = trend_size(mean, x.shape[1], theta.shape[1])
    needed = 2 * size if mean == "interactions" else size + 3
    if len(x) < needed:
        return False
    left, right = (np.column_stack([np.ones(len(x)), part]) for part in (x, theta))
    products = (left[:, :, None] * right[:, None, :]).reshape(len(x), -1)
    basis = {"constant": left[:, :1], "linear": np.column_stack([left, theta])}.get(mean, products)
    return bool(np.linalg.matrix_rank(basis, tol=1e-6) == size)


def fit_emulator(
    x: Array,
    theta: Array,
    outputs: Array,
    *,
    kernel: str,
    mean: str,
    isotropic: bool,
    starts: int,
    seed: int,
    is_random: bool = False,
    previous: GaussianEmulator | None = None,
) -> EmulatorFit:
    """The best of so many `starts`, of which the first is at any `previous` fit.

    The scatter of a code that `is_random` may grow along each axis. With one size for all runs,
    the emulator would be too sure wherever they scatter most.
    """
    ones = np.ones(x.shape[1] + theta.shape[1])
    runs = GaussianEmulator(
        x, theta, outputs, np.zeros(len(x)), ones, np.ones(()), kernel, mean, isotropic
    )
    likelihood = RestrictedLikelihood(runs, is_random)
    rng = np.random.default_rng(seed)
    lengthscales = rng.normal(0, 0.8, (starts, likelihood.lengthscale_count))
    # From a small nugget, a descent can end with short length scales that follow the scatter.
    nuggets = rng.uniform(-4, -1, starts) if is_random else rng.uniform(-14, -5, starts)
    if previous is not None:
        lengthscales[0] = np.log(previous.lengthscales[: likelihood.lengthscale_count])
        nuggets[0] = np.log(previous.new_nugget)
    origins = np.column_stack([lengthscales, nuggets, np.zeros((starts, likelihood.slope_count))])
    options = {"maxiter": _MOST_STEPS, "gtol": _FLAT, "ftol": 1e-8}
    descents = [
        minimize(
            likelihood.loss,
            origin,
            method="L-BFGS-B",
            jac=True,
            bounds=likelihood.bounds,
            options=options,
        )
        for origin in origins
    ]
    emulator = likelihood.emulator(min(descents, key=lambda descent: descent.fun).x)
    if is_random:
        # A few runs that agree by chance would otherwise pass for precise ones.
        emulator = replace(emulator, nugget=np.maximum(emulator.nugget, emulator.nugget.mean()))
    regression = _without_trend(emulator.run_covariance(), emulator.run_basis(), outputs)[0]
    errors, variances = regression.left_out()
    return EmulatorFit(emulator, outputs - errors[:, 0], np.sqrt(variances))
