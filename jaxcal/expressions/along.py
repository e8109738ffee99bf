"""The functions that follow a path along an axis, such as time. It is linear between its rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices


class Axis(NamedTuple):
    places: Floats  # of each row
    series: list[Indices]  # the rows of each, in any order

    def in_order(self, values: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The places and the `values` of each series."""
        for rows in self.series:
            ordered = rows[np.argsort(self.places[rows], kind="stable")]
            yield self.places[ordered], values[..., ordered]


def integral(axis: Axis, values: Floats) -> Floats:
    each = [np.trapezoid(path, places, axis=-1) for places, path in axis.in_order(values)]
    return np.sum(each, axis=0)


def peak_time(axis: Axis, values: Floats) -> Floats:
    """The first, if the peak is level."""
    is_highest = values == values.max(axis=-1, keepdims=True)
    return np.where(is_highest, axis.places, np.inf).min(axis=-1)


def time_above(axis: Axis, values: Floats, level: Floats) -> Floats:
    total = np.zeros(())
    for places, excess in axis.in_order(values - level):
        high = np.maximum(excess[..., 1:], excess[..., :-1])
        low = np.minimum(excess[..., 1:], excess[..., :-1])
        shares = np.where(high > 0, high / (high - np.minimum(low, 0)), 0.0)
        total = total + shares @ np.diff(places)
    return total


def at(axis: Axis, values: Floats, place: Floats) -> Floats:
    """Of one series. NaN beyond its ends."""
    ((places, path),) = axis.in_order(values)
    position = np.interp(place, places, np.arange(len(places)), left=np.nan, right=np.nan)
    weights = np.maximum(1 - abs(np.arange(len(places)) - position), 0)
    return (weights * path).sum(axis=-1)


# With what each takes. A further argument may give the axis.
ALONG: dict[str, tuple[Callable[..., Floats], tuple[str, ...]]] = {
    "integral": (integral, ("values",)),
    "peak_time": (peak_time, ("values",)),
    "time_above": (time_above, ("values", "level")),
    "at": (at, ("values", "place")),
}
