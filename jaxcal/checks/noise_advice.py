"""Which other model of the noise would suit the residuals.

One is advised only if it makes the measurements clearly more likely, about the same fit. Following
the advice then always raises one and the same likelihood, so it cannot lead back to an earlier one.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize

from jaxcal.arrays import Floats
from jaxcal.model.families import family_named
from jaxcal.model.families.base import NoiseModel
from jaxcal.model.observation import Observation
from jaxcal.settings.families import FAMILIES

_LEAST_GAIN, _LEAST_GAIN_A_ROW = 3.0, 0.02  # in log-likelihood
_LARGEST_LOG = 25.0  # of a size, over its first guess


def setting(wanted: NoiseModel, present: NoiseModel, section: str) -> str:
    """What to set in the `section` of the config, to get from the `present` model to this one."""
    keys = [f"{section}.family: {wanted.family}"] if wanted.family != present.family else []
    if wanted.is_relative and not present.is_relative:
        keys.append(f"{section}.relative_sd")
    return " with ".join(keys)


def _log_likelihood(model: NoiseModel, given: Observation, fitted: Floats) -> float:
    """At the best factor on the `fitted` values, the best sizes, and the best shape."""
    family = family_named(model.family)
    measured = given.measured
    is_unsuited = len(given.censored) and family.censoring_fault
    if is_unsuited or any(faulty.any() for faulty, _ in family.faults(measured)):
        return -np.inf
    observation = Observation.of(family, measured, given.sides)
    scale = family.scale
    floor = -np.inf
    if np.isfinite(scale.lowest):
        floor = measured[measured > scale.lowest].min(initial=np.inf) / 2
    typical = np.median(abs(observation.suggested - scale.to_latent(np.maximum(fitted, floor))))

    def loss(logs: Floats) -> float:
        factor, size, share, shape = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
        latent = scale.to_latent(np.maximum(factor * fitted, floor))
        relative = model.is_relative * 0.1 * share * scale.whole_output(latent)
        hyper = {family.shape_name: family.lowest_shape + shape}
        densities = observation.log_density(latent, (size * typical) ** 2 + relative**2, hyper)
        return -float(np.nan_to_num(densities.mean(), nan=-1e100))

    with np.errstate(all="ignore"):
        least = optimize.minimize(loss, np.zeros(4), method="Powell").fun
    return float(observation.log_jacobians().sum() - len(measured) * least)


def better(
    models: Iterable[NoiseModel], present: NoiseModel, observation: Observation, fitted: Floats
) -> list[NoiseModel]:
    """Those of the `models` that suit the measurements, about the `fitted` values, better."""
    others = [model for model in dict.fromkeys(models) if model != present]
    if not others or present.family not in FAMILIES:
        return []
    needed = _log_likelihood(present, observation, fitted)
    needed += max(_LEAST_GAIN, _LEAST_GAIN_A_ROW * len(observation))
    return [model for model in others if _log_likelihood(model, observation, fitted) > needed]
