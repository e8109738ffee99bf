"""After a search of few runs, a poor fit may be a wrong one, and so is never converged."""

from collections.abc import Iterator

import numpy as np

from jaxcal.checks.noise import is_too_large
from jaxcal.checks.residuals import Fitted
from jaxcal.fit import OutputFit
from jaxcal.model.priors import Prior

_FAR_OUT = 0.998  # of a noise's prior


def _scores(fit: OutputFit, fitted: Fitted) -> np.ndarray | None:
    """Draw × row. Under a known covariance, of the mean fit alone."""
    covariance = fit.problem.noise.covariance
    if fitted.scores is not None or covariance is None:
        return fitted.scores
    residuals = fitted.table["residual"].to_numpy()
    sds = np.sqrt(fitted.measured.variances.mean(axis=0))
    return (residuals / sds)[None]


def worse_than_noise(fit: OutputFit, fitted: Fitted) -> Iterator[str]:
    scores = _scores(fit, fitted)
    is_worse = scores is not None and is_too_large(scores)
    for name, hyperparameter in fit.output.hyperparameters(fit.problem).items():
        prior = hyperparameter.prior
        if name.startswith("noise_sd") and isinstance(prior, Prior) and name in fit.whole.draws:
            is_worse |= bool(prior.cdf(np.median(fit.whole.draws[name])) > _FAR_OUT)
    if is_worse:
        yield (
            f"Not converged: the best fit that was found misses {fit.data.name} by more than its "
            "noise explains, so a better one may have been missed. Check the noise and the code, "
            "add a discrepancy with m3, or narrow the priors."
        )
