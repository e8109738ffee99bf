"""Which other model of the noise would suit the residuals.

One is advised only if it makes the measurements clearly more likely, about the same fit. Following
the advice then always raises one and the same likelihood, so it cannot lead back to an earlier one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from jaxcal.arrays import Floats
from jaxcal.model.families import FAMILIES

_LEAST_GAIN, _LEAST_GAIN_A_ROW = 3.0, 0.02  # in log-likelihood
_LARGEST_LOG = 25.0  # of a size, over its first guess


class Choice(NamedTuple):
    family: str
    is_relative: bool = False  # it has a part in proportion to the output

    def setting(self, present: "Choice", section: str) -> str:
        """What to set in the `section` of the config, to get here from the `present` choice."""
        keys = [f"{section}.family: {self.family}"] if self.family != present.family else []
        if self.is_relative and not present.is_relative:
            keys.append(f"{section}.relative_sd")
        return " with ".join(keys)


def _log_densities(choice: Choice, observed: Floats, fitted: Floats, free: Floats) -> Floats:
    """`free` holds the logs of a factor on the fit, of two sizes, and of a shape."""
    factor, size, share, shape = np.exp(free.clip(-_LARGEST_LOG, _LARGEST_LOG))
    centre = factor * fitted
    if choice.family == "lognormal":
        return stats.lognorm.logpdf(observed, size, scale=np.maximum(centre, observed.min() / 2))
    if choice.family == "poisson":
        return stats.poisson.logpmf(observed, np.maximum(centre, 1e-3))
    if choice.family == "negative_binomial":
        return stats.nbinom.logpmf(observed, shape, shape / (shape + np.maximum(centre, 1e-3)))
    constant = size * np.median(abs(observed - fitted))
    sd = np.hypot(constant, choice.is_relative * 0.1 * share * centre)
    if choice.family == "student_t":
        return stats.t.logpdf(observed, 2 + shape, centre, sd)
    return stats.norm.logpdf(observed, centre, sd)


def _log_likelihood(choice: Choice, observed: Floats, fitted: Floats) -> float:
    if any(faulty.any() for faulty, _ in FAMILIES[choice.family].faults(observed)):
        return -np.inf

    def loss(free: Floats) -> float:
        return -np.nan_to_num(_log_densities(choice, observed, fitted, free).mean(), nan=-1e100)

    with np.errstate(all="ignore"):
        return -len(observed) * float(optimize.minimize(loss, np.zeros(4), method="Powell").fun)


def better(
    choices: Iterable[Choice], present: Choice, observed: Floats, fitted: Floats
) -> list[Choice]:
    """Those of the `choices` that suit the `observed` values, about the `fitted` ones, better."""
    needed = _log_likelihood(present, observed, fitted)
    needed += max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * len(observed))
    others = [own for own in dict.fromkeys(choices) if own != present]
    return [own for own in others if _log_likelihood(own, observed, fitted) > needed]
