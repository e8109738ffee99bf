"""The correlations between priors, as a config or a caller gives them."""

import os
from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from jaxcal.settings.base import Finite


def as_correlations(value: Any) -> str | dict[str, dict[str, float]] | None:
    """The name of a file; or for each name, its correlation with some others."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    pairs = value.to_dict() if hasattr(value, "columns") else value
    if isinstance(pairs, Mapping | tuple) and not pairs:
        return None
    try:
        return TypeAdapter(dict[str, dict[str, Finite]]).validate_python(pairs)
    except ValidationError:
        raise ValueError("expected a file, or a mapping as in {a: {b: 0.8}}.") from None
