"""A Gaussian process on the host, for a few hundred values of a smooth function.

The kernel is a broad quadratic, plus a cubic and a rational quadratic. Each axis is warped first,
so that it may level off on one side (Snoek, Swersky, Zemel and Adams 2014). A likelihood does that
in the log of any error's size, where that error is too small to matter.

All of these maximise the marginal likelihood. The size changes with every round of points, so
compiling it would cost more than it saves.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from jaxcal.arrays import Floats
from jaxcal.gp.regression import Regression, whitening_of

_QUADRATIC_VARIANCE = 100.0  # inputs and values are of order one, so this hardly constrains it
_SURE, _WILD = 0.5, 2.0  # sds, in nats
_TUNING_POINTS = 400  # enough for a dozen axes
_STEP = 1e-5  # for the slopes of the warp


class _Shape(NamedTuple):
    """The hyperparameters. The first three have a value for each axis."""

    log_lengthscales: Floats
    rates: Floats  # of the exponential that the warp begins as
    knees: Floats  # the lower, the later it straightens
    log_local: Floats  # the variance of the rational quadratic
    log_cubic: Floats
    log_noise: Floats

    @classmethod
    def of(cls, vector: Floats) -> "_Shape":
        return cls(*vector[:-3].reshape(3, -1), *vector[-3:])

    def warped(self, x: Floats) -> Floats:
        """A softplus, with a slope of one at zero."""
        rates = self.rates + 1e-9
        shares = expit(self.knees)
        return np.log1p(shares * np.expm1(np.minimum(rates * x, 500))) / (rates * shares)

    def kernels(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Between warped points: the polynomial ones, and the local one."""
        scales = np.exp(self.log_lengthscales)
        inner = a @ b.T
        local = np.exp(self.log_local) / (1 + cdist(a / scales, b / scales, "sqeuclidean") / 2)
        return self.polynomial(inner), local

    def polynomial(self, inner: Floats) -> Floats:
        return _QUADRATIC_VARIANCE * (1 + inner) ** 2 + np.exp(self.log_cubic) * inner**2 * inner


# The mean and sd of each hyperparameter's normal prior, and its bounds.
_PRIORS = _Shape(
    log_lengthscales=np.array([1.5, 2.0, -0.5, 4.0]),
    rates=np.array([0.0, 0.5, -3.0, 3.0]),
    knees=np.array([0.0, 2.0, -4.0, 4.0]),
    log_local=np.array([2.0, 5.0, -8.0, 12.0]),
    log_cubic=np.array([-7.0, 5.0, -16.0, 0.0]),
    log_noise=np.array([-6.0, 5.0, -13.0, 2.0]),
)


def caution(variance: Floats) -> Floats:
    """About one sd. It is far less where the fit is sure, as it would only add to the error, and
    far more where the fit runs wild, as a false peak would draw every proposal."""
    return variance / np.sqrt(variance + _SURE**2) * (1 + variance / _WILD**2)


def _regression(kernels: tuple[Floats, Floats], noise: Floats, values: Floats) -> Regression:
    matrix = kernels[0] + kernels[1]
    matrix[np.diag_indices_from(matrix)] += noise + 1e-12 * np.diag(matrix)
    return Regression.of(whitening_of(matrix), values[:, None])


def marginal_loss(
    vector: Floats, x: Floats, values: Floats, weights: Floats
) -> tuple[float, Floats]:
    """Minus the log marginal likelihood of a shape, and its gradient."""
    shape = _Shape.of(vector)
    warped = shape.warped(x)
    noise = np.exp(shape.log_noise) / weights**2
    polynomial, local = shape.kernels(warped, warped)
    regression = _regression((polynomial, local), noise, values)
    loss = (values @ regression.coefficients[:, 0] + regression.log_determinant()) / 2

    slope = np.asarray(regression.slope(1, np.ones(1)))
    inner = warped @ warped.T
    cubic_over_inner = np.exp(shape.log_cubic) * inner**2
    by_inner = slope * (2 * _QUADRATIC_VARIANCE * (1 + inner) + 3 * cubic_over_inner)
    pull = slope * local**2 / np.exp(shape.log_local)
    by_distances = 2 * (pull @ warped - pull.sum(axis=1)[:, None] * warped)
    by_distances /= np.exp(2 * shape.log_lengthscales)
    by_warped = 2 * by_inner @ warped + by_distances

    def by_warp(name: str) -> Floats:
        up, down = (getattr(shape, name) + step for step in (_STEP, -_STEP))
        rise = shape._replace(**{name: up}).warped(x) - shape._replace(**{name: down}).warped(x)
        return (by_warped * rise).sum(axis=0) / (2 * _STEP)

    gradient = _Shape(
        log_lengthscales=-(by_distances * warped).sum(axis=0),
        rates=by_warp("rates"),
        knees=by_warp("knees"),
        log_local=(slope * local).sum(),
        log_cubic=(slope * cubic_over_inner * inner).sum(),
        log_noise=np.diag(slope) @ noise,
    )
    return float(loss), np.hstack(gradient)


def _best_shape(x: Floats, values: Floats, weights: Floats, start: _Shape | None) -> _Shape:
    centre, width, *bounds = np.repeat(_PRIORS, [x.shape[1]] * 3 + [1] * 3, axis=0).T

    def objective(free: Floats) -> tuple[float, Floats]:
        loss, gradient = marginal_loss(centre + width * free, x, values, weights)
        if not np.isfinite(loss + gradient.sum()):
            return 1e30, free
        return float(loss + free @ free / 2), width * gradient + free

    found = minimize(
        objective,
        (np.hstack(start) - centre) / width if start else np.zeros(len(centre)),
        method="L-BFGS-B",
        jac=True,
        bounds=((np.array(bounds) - centre) / width).T,
        options={"maxfun": 40 if start else 60},
    )
    return _Shape.of(centre + width * found.x)


class SmoothFit:
    """Called with points, it gives a cautious value there: one sd below the mean."""

    def __init__(
        self,
        x: Floats,
        values: Floats,
        weights: Floats,
        previous: "SmoothFit | None" = None,
    ) -> None:
        """A value's noise is a fitted size over its weight."""
        weights = np.maximum(weights, 1e-50)
        latest = slice(-_TUNING_POINTS, None)
        start = previous._shape if previous else None
        self._shape: _Shape = _best_shape(x[latest], values[latest], weights[latest], start)
        self._warped = self._shape.warped(x)
        noise = np.exp(self._shape.log_noise) / weights**2
        kernels = self._shape.kernels(self._warped, self._warped)
        self._regression = _regression(kernels, noise, values)

    def _cautious(self, x: Floats) -> Floats:
        shape = self._shape
        warped = shape.warped(x)
        cross = np.add(*shape.kernels(warped, self._warped))
        prior = shape.polynomial((warped**2).sum(axis=1)) + np.exp(shape.log_local)
        variances = np.asarray(self._regression.variances(cross, prior))
        return np.asarray(self._regression.means(cross))[:, 0] - caution(variances)

    def __call__(self, x: Floats) -> Floats:
        pieces = np.array_split(x, 1 + len(x) // 128)
        return np.concatenate(list(map(self._cautious, pieces)))
