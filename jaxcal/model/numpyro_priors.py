"""NumPyro's distributions in jaxcal's terms: as named priors, and element by element."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import ValidationError

from jaxcal.errors import InputError
from jaxcal.settings.priors import NamedPrior

_NAMED: dict[str, Any] = {
    "Normal": lambda d: ("normal", {"mean": d.loc, "sd": d.scale}),
    "HalfNormal": lambda d: ("half_normal", {"sd": d.scale}),
    "LogNormal": lambda d: ("lognormal", {"median": np.exp(float(d.loc)), "sigma": d.scale}),
    "Gamma": lambda d: ("gamma", {"shape": d.concentration, "scale": 1 / float(d.rate)}),
    "Uniform": lambda d: ("uniform", {"bounds": (d.low, d.high)}),
    "StudentT": lambda d: ("student_t", {"df": d.df, "mean": d.loc, "scale": d.scale}),
    "HalfCauchy": lambda d: ("half_cauchy", {"scale": d.scale}),
    "Exponential": lambda d: ("exponential", {"rate": d.rate}),
    "Beta": lambda d: ("beta", {"alpha": d.concentration1, "beta": d.concentration0}),
    "LogUniform": lambda d: ("log_uniform", {"bounds": (d.low, d.high)}),
}
_WRAPPERS = ("ExpandedDistribution", "Independent")


def _kind(given: Any) -> str:
    """The name of its class, if that is one of NumPyro's own."""
    return type(given).__name__ if type(given).__module__.startswith("numpyro.") else ""


def as_named(given: Any) -> Any:
    """The named prior that a NumPyro distribution equals, if any: those need no compiling."""
    if not (kind := _kind(given)) or given.shape() != ():
        return given
    base, bounds = given, {}
    if kind.endswith("TruncatedDistribution"):
        ends = (getattr(given, "low", -np.inf), getattr(given, "high", np.inf))
        base, bounds = given.base_dist, {"bounds": ends}
    if convert := _NAMED.get(_kind(base)):
        name, arguments = convert(base)
        numbers = {k: np.asarray(v, float).tolist() for k, v in (arguments | bounds).items()}
        with suppress(ValidationError):
            return NamedPrior.model_validate({"prior": name, **numbers})
    return given


def constructor_arguments(given: Any) -> dict[str, Any]:
    """Those that would make it again."""
    if _kind(given) == "MultivariateNormal":
        return {"loc": given.loc, "scale_tril": given.scale_tril}
    names = inspect.signature(type(given).__init__).parameters.keys() - {"self", "validate_args"}
    return {name: getattr(given, name) for name in sorted(names)}


def _element(given: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    if not hasattr(given, "log_prob"):
        return None if given is None else float(np.broadcast_to(given, shape)[index])
    if _kind(given) in _WRAPPERS:
        return _element(given.base_dist, shape, index)
    if not given.shape():
        return given
    if given.event_shape:
        raise TypeError
    arguments = constructor_arguments(given).items()
    return type(given)(**{key: _element(value, shape, index) for key, value in arguments})


def elements(given: Any, name: str) -> list[Any]:
    """The scalar distributions, in order, of one that has a shape and independent elements."""
    try:
        return [_element(given, given.shape(), index) for index in np.ndindex(given.shape())]
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"The prior of {name}, a {type(given).__name__}, cannot be taken apart. Use one with "
            "independent elements, or a MultivariateNormal, and transform it in the simulator."
        ) from None


def is_multivariate_normal(given: Any) -> bool:
    return _kind(given) == "MultivariateNormal" and not given.batch_shape
