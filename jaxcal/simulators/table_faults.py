"""Tell a program's table that cannot be read as one value for each key or place on the axis."""

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.errors import shortlist
from jaxcal.simulators.run_tables import AXIS, KEY, RunTable

_MOST_STEPS = 0.25  # of an axis's values: with more that come twice, they are not jumps in a curve


def _second_block(axis: Floats, lines: Indices, name: str) -> str | None:
    """An axis that turns round after a blank line, a comment or a header."""
    steps = np.sign(np.diff(axis))
    is_against = steps == -np.sign(steps.sum() or 1)
    follows_gap = np.diff(lines) > 1
    if not (is_against.any() and follows_gap[is_against].all()):
        return None
    line = lines[1:][is_against][0]
    return f"a second block starts on line {line}, where {name} starts again. Write one block."


def _repeats(table: RunTable, lines: Indices, wanted: Floats, name: str) -> str | None:
    """A value that comes twice in a row is a jump in the curve, unless it was observed."""
    rows = pd.DataFrame(table).assign(line=lines)
    rows = rows[~rows.drop(columns="line").duplicated()]
    repeats = rows[rows.duplicated(AXIS, keep=False)].groupby(AXIS)["line"].agg(list)
    is_rare = len(repeats) <= _MOST_STEPS * rows[AXIS].nunique()
    is_sorted = rows[AXIS].is_monotonic_increasing
    for value, own in repeats.items():
        if not (is_rare and is_sorted and len(own) == 2) or value in wanted:
            return (
                f"{name} repeats with different outputs, at {len(repeats)} of its values, as on "
                f"lines {shortlist(own)}. If a column tells those lines apart, name it in "
                "simulator.key; otherwise write one line for each value."
            )
    return None


def fault_of_axis(table: RunTable, lines: Indices, wanted: Columns, name: str) -> str | None:
    """`table` holds the places and the observed outputs, from these `lines` of the file."""
    keys = table[KEY] if KEY in wanted else np.zeros(len(table))
    wanted_keys = wanted.get(KEY, np.zeros(len(wanted[AXIS])))
    for key in np.unique(wanted_keys):
        own, observed = keys == key, wanted[AXIS][wanted_keys == key]
        fault = None if KEY in wanted else _second_block(table[AXIS], lines, name)
        if fault := fault or _repeats(table[own], lines[own], observed, name):
            return fault
    return None
