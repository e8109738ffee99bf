"""The hyperparameters that each setting brings, with default priors that scale with the data."""

from collections.abc import Sequence
from typing import Any

from jaxcal.model.priors import Prior
from jaxcal.settings.model import Discrepancy, Noise
from jaxcal.settings.priors import NamedPrior

Unknowns = dict[str, Prior | float]


def half_normal(sd: float) -> NamedPrior:
    return NamedPrior(prior="half_normal", sd=sd)


def lognormal(median: float, sigma: float) -> NamedPrior:
    return NamedPrior(prior="lognormal", median=median, sigma=sigma)


def resolve(name: str, given: Any, default: Any = None, *, positive: bool = True) -> Unknowns:
    chosen = default if given is None else given
    return {
        name: chosen if isinstance(chosen, float) else Prior.of(chosen, name, positive=positive)
    }


def _size(name: str, settings: Noise | Discrepancy, default: Any) -> Unknowns:
    if settings.variance is None:
        return resolve(name, settings.sd, default)
    variance = resolve(name, settings.variance)[name]
    return {name: variance.of_square_root() if isinstance(variance, Prior) else variance**0.5}


def noise_unknowns(noise: Noise, spread: float) -> Unknowns:
    """`spread` is the standard deviation of the observations."""
    unknowns = _size("noise_sd", noise, 0.0 if noise.sd_column else half_normal(spread))
    if noise.kind == "correlated":
        defaults = {
            "relative_sd": lognormal(0.01, 1.0),
            "correlated_sd": lognormal(0.02, 1.0),
            "correlated_hours": lognormal(12.0, 1.0),
            "slow_sd": lognormal(0.03, 0.2),
            "slow_days": 90.0,
        }
        for key, default in defaults.items():
            unknowns |= resolve(f"noise_{key}", getattr(noise, key), default)
    return unknowns


def lengthscale_names(owner: str, inputs: Sequence[str], isotropic: bool) -> tuple[str, ...]:
    name = f"{owner}_lengthscale"
    return (name,) if isotropic else tuple(f"{name}_{column}" for column in inputs)


def discrepancy_unknowns(
    discrepancy: Discrepancy, inputs: Sequence[str], spread: float
) -> Unknowns:
    unknowns = _size("discrepancy_sd", discrepancy, half_normal(0.5 * spread))
    for name in lengthscale_names("discrepancy", inputs, discrepancy.isotropic):
        unknowns |= resolve(name, discrepancy.lengthscale, lognormal(0.3, 0.7))
    return unknowns | resolve("discrepancy_rho", discrepancy.rho, positive=False)
