"""The quantities that a config or a caller asks for."""

from collections.abc import Mapping
from typing import Any

from jaxcal.errors import InputError
from jaxcal.expressions.syntax import parse


def as_quantities(value: Any) -> dict[str, Any]:
    """By name: expressions that are well formed, or functions. One with no name is its own."""
    if isinstance(value, str) or callable(value):
        value = [value]
    if isinstance(value, list | tuple):
        value = {getattr(own, "__name__", str(own)): own for own in value}
    if not isinstance(value, Mapping):
        raise ValueError(f'expected a mapping, as in {{peak: "max(y)"}}, not {value!r:.60}.')
    for name, quantity in value.items():
        if not (isinstance(quantity, str) or callable(quantity)):
            raise ValueError(
                f'{name}: expected an expression in quotes, as in "max(y)", not {quantity!r:.60}.'
            )
        try:
            if isinstance(quantity, str) and quantity != name:
                parse(quantity)
        except InputError as error:
            raise ValueError(f"{name}: {error}") from None
    return {str(name): quantity for name, quantity in value.items()}
