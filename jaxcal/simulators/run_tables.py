"""What one whole run gave, as a table whose lines are found by a key or along an axis."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcal.arrays import Columns, Floats, length

# No header starts with a space, so these cannot be the names of outputs.
KEY, AXIS = " key", " axis"
ONLY_OUTPUT = " output"  # of a code that has no name for it
_SLACK = 1e-9  # of an axis's size: a program's last step may fall short by rounding

RunTable = NDArray[np.void]  # one record a line


def run_table(columns: Mapping[str, Any]) -> RunTable:
    table = np.empty(length(columns), [(name, float) for name in columns])
    for name, column in columns.items():
        table[name] = column
    return table


def outputs_of(tables: Iterable[RunTable]) -> list[str]:
    names = (name for table in tables for name in table.dtype.names or ())
    return [name for name in dict.fromkeys(names) if name not in (KEY, AXIS, ONLY_OUTPUT)]


def key_numbers(labels: Iterable[object]) -> Floats:
    """A number for each label, whatever its letter case. It is the same in every release."""
    texts = (str(label).strip().casefold().encode(errors="replace") for label in labels)
    return np.array([int(hashlib.sha256(text).hexdigest()[:13], 16) for text in texts], float)


def _along(axis: Floats, values: Floats, wanted: Floats) -> Floats:
    order = np.argsort(axis, kind="stable")
    slack = _SLACK * np.abs(axis).max()
    is_inside = (wanted >= axis.min() - slack) & (wanted <= axis.max() + slack)
    return np.where(is_inside, np.interp(wanted, axis[order], values[order]), np.nan)


def read_at(table: RunTable, places: Columns, output: str | None) -> Floats:
    """The `output` at each of the `places`, or NaN. With no `output`, zero where there is a line.

    Between two lines of an axis it is interpolated linearly, and it is never extrapolated.
    """
    found, names = np.full(length(places), np.nan), table.dtype.names or ()
    output = ONLY_OUTPUT if output and ONLY_OUTPUT in names else output
    if not len(table) or (output is not None and output not in names):
        return found
    values = np.zeros(len(table)) if output is None else table[output]
    if AXIS not in places:
        order = np.argsort(table[KEY], kind="stable")
        lines = order[np.searchsorted(table[KEY][order], places[KEY]).clip(max=len(order) - 1)]
        return np.where(table[KEY][lines] == places[KEY], values[lines], np.nan)
    if KEY not in places:
        return _along(table[AXIS], values, places[AXIS])
    for key in np.intersect1d(places[KEY], table[KEY]):
        lines, rows = table[KEY] == key, places[KEY] == key
        found[rows] = _along(table[AXIS][lines], values[lines], places[AXIS][rows])
    return found


def read_each(tables: Sequence[RunTable], places: Columns, output: str | None) -> Floats:
    """Run × place."""
    found = np.reshape([read_at(table, places, output) for table in tables], (-1, length(places)))
    return np.where(np.isfinite(found), found, np.nan)
