"""A Gaussian process on the host, for a few hundred values of a smooth function.

The kernel is a broad quadratic, plus a cubic and a squared exponential whose sizes and length
scales maximise the marginal likelihood. Its size changes with every round of points, so compiling
it would cost more than it saves.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from jaxcal.arrays import Floats
from jaxcal.gp.regression import Regression, whitening_of

_QUADRATIC_VARIANCE = 100.0  # inputs and values are of order one, so this hardly constrains it
_SURE = 0.5
_TUNING_POINTS = 400  # enough for a dozen length scales
# The start and the bounds of the logs of: a length scale; the variances of the squared
# exponential, of the cubic, and of the noise.
_LENGTH, _VARIANCES = (1.5, -0.5, 4.0), [(2.0, -8.0, 12.0), (-7.0, -16.0, 0.0), (-6.0, -13.0, 2.0)]


def caution(variance: Floats) -> Floats:
    """About one sd; but far less where the fit is sure, as it would only add to the error."""
    return variance / np.sqrt(variance + _SURE**2)


def _kernels(logs: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """The quadratic, squared exponential and cubic ones."""
    scales, inner = np.exp(logs[:-3]), a @ b.T
    local = np.exp(logs[-3] - 0.5 * np.minimum(cdist(a / scales, b / scales, "sqeuclidean"), 200))
    return _QUADRATIC_VARIANCE * (1 + inner) ** 2, local, np.exp(logs[-2]) * inner * inner * inner


def _regression(kernels: tuple[Floats, ...], noise: Floats, values: Floats) -> Regression:
    matrix = kernels[0] + kernels[1] + kernels[2]
    matrix[np.diag_indices_from(matrix)] += noise + 1e-12 * np.diag(matrix)
    return Regression.of(whitening_of(matrix), values[:, None])


def _loss(logs: Floats, x: Floats, values: Floats, weights: Floats) -> tuple[float, Floats]:
    """Minus the log marginal likelihood, and its gradient."""
    kernels, noise = _kernels(logs, x, x), np.exp(logs[-1]) / weights**2
    regression = _regression(kernels, noise, values)
    slope = np.asarray(regression.slope(1, np.ones(1)))
    local, scaled = slope * kernels[1], x / np.exp(logs[:-3])
    lengths = 2 * (local.sum(axis=1) @ scaled**2 - (scaled * (local @ scaled)).sum(axis=0))
    gradient = [*lengths, local.sum(), (slope * kernels[2]).sum(), np.diag(slope) @ noise]
    loss = (values @ regression.coefficients[:, 0] + regression.log_determinant()) / 2
    return float(loss), np.array(gradient)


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
        start, *bounds = np.transpose([_LENGTH] * x.shape[1] + _VARIANCES)
        weights = np.maximum(weights, 1e-50)
        self._logs: Floats = minimize(
            _loss,
            previous._logs if previous else start,
            tuple(part[-_TUNING_POINTS:] for part in (x, values, weights)),
            method="L-BFGS-B",
            jac=True,
            bounds=np.transpose(bounds),
            options={"maxfun": 20 if previous else 40},
        ).x
        noise = np.exp(self._logs[-1]) / weights**2
        self._x = x
        self._regression = _regression(_kernels(self._logs, x, x), noise, values)

    def _cautious(self, x: Floats) -> Floats:
        quadratic, local, cubic = _kernels(self._logs, x, self._x)
        cross, squares, sizes = quadratic + local + cubic, (x**2).sum(axis=1), np.exp(self._logs)
        prior = _QUADRATIC_VARIANCE * (1 + squares) ** 2 + sizes[-3] + sizes[-2] * squares**3
        variances = np.asarray(self._regression.variances(cross, prior))
        return np.asarray(self._regression.means(cross))[:, 0] - caution(variances)

    def __call__(self, x: Floats) -> Floats:
        pieces = np.array_split(x, 1 + len(x) // 128)
        return np.concatenate(list(map(self._cautious, pieces)))
