"""Priors as plain data. A NumPyro distribution is kept as the call that makes it."""

from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxcal.model.numpyro_priors import constructor_arguments
from jaxcal.settings.base import Settings

_CLASS = "$numpyro"
_WHOLE = ("batch_shape", "reinterpreted_batch_ndims")  # arguments that are not arrays


def _call(value: Any) -> Any:
    if not hasattr(value, "log_prob"):
        return None if value is None else np.asarray(value, float).tolist()
    arguments = constructor_arguments(value).items()
    parts = {key: own if key in _WHOLE else _call(own) for key, own in arguments}
    return {_CLASS: type(value).__name__} | parts


def restored(plain: Any) -> Any:
    """The inverse of `as_plain`, but that settings stay mappings."""
    if not isinstance(plain, dict):
        return plain
    parts = {key: restored(value) for key, value in plain.items() if key != _CLASS}
    if _CLASS not in plain:
        return parts
    from numpyro import distributions

    kind = getattr(distributions, plain[_CLASS])
    if not issubclass(kind, distributions.Distribution):
        raise TypeError(f"{plain[_CLASS]} is not a distribution")
    lists = {key: own for key, own in parts.items() if isinstance(own, list)}
    return kind(**parts | {k: tuple(v) if k in _WHOLE else np.array(v) for k, v in lists.items()})


def as_plain(value: Any, lost: list[str]) -> Any:
    """Of settings and priors. A prior that would not come back is None, and is named in `lost`."""
    if isinstance(value, Settings | dict):
        parts = {key: as_plain(part, lost) for key, part in dict(value).items()}
        return (
            parts if isinstance(value, dict) else {k: v for k, v in parts.items() if v is not None}
        )
    if not hasattr(value, "log_prob"):
        return value
    with suppress(AttributeError, TypeError, ValueError):
        plain, points = _call(value), value.sample(jax.random.key(0), (3,))
        if np.allclose(restored(plain).log_prob(points), value.log_prob(points), 1e-5, 1e-5):
            return plain
    lost.append(type(value).__name__)
    return None
