"""Array types, and small helpers for arrays."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from numpy.typing import NDArray

# On the host.
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Columns: TypeAlias = dict[str, Floats]
# In compiled code, whose arguments may come from the host.
Array: TypeAlias = NDArray[Any] | jax.Array
Values: TypeAlias = Mapping[str, Array]

Record = TypeVar("Record")
AnyArray = TypeVar("AnyArray", bound=Array)


def static(**options: Any) -> Any:
    """A field of a `pytree` on which compiled code is specialised."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
def pytree(cls: type[Record]) -> type[Record]:
    """Make `cls` a frozen dataclass that compiled functions can take as an argument."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


class UnitBox(NamedTuple):
    """The affine map that takes a reference range to [0, 1], column by column."""

    low: Floats
    width: Floats

    @classmethod
    def around(cls, points: Floats) -> "UnitBox":
        width = np.ptp(points, axis=0)
        return cls(points.min(axis=0), np.where(width > 0, width, 1.0))

    def to_unit(self, points: AnyArray) -> AnyArray:
        return (points - self.low) / self.width  # type: ignore[return-value]

    def from_unit(self, points: Array) -> Floats:
        return self.low + np.asarray(points) * self.width


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any of the `arrays` is JAX's, so in compiled code; or else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special_functions(*arrays: Any) -> Any:
    """The same choice, between JAX's special functions and SciPy's."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def spans_of(parts: Iterable[Sized]) -> list[slice]:
    """Where each of the `parts` lies, once they are put end to end."""
    ends = np.cumsum([0, *map(len, parts)]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def length(columns: Values) -> int:
    """The length that all `columns` share."""
    return len(next(iter(columns.values())))


def pad_rows(array: Array, count: int) -> NDArray[Any]:
    """Repeat the last row up to `count`, so that one compiled shape serves every batch."""
    return np.asarray(array)[np.minimum(np.arange(count), len(array) - 1)]


def spread_indices(count: int, limit: int) -> Indices:
    """At most `limit` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one along the last axis."""
    weights = np.exp(log_weights - np.max(log_weights, axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """`count` indices in proportion to the `weights`, by systematic resampling."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends / ends[-1], (rng.random() + np.arange(count)) / count)


def flattened(point: Mapping[str, Any]) -> dict[str, float]:
    """With each element of an array under a name of its own, as `k[0]`."""
    return {
        element: float(number)
        for name, value in point.items()
        for element, number in zip(
            element_names(name, np.shape(value)), np.ravel(value), strict=True
        )
    }


def element_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    if not shape:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape))
