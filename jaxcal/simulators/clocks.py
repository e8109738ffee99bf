"""Find a time that starts again within one series, as where replicates are stacked in a table."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.simulators.examination import agree

# The outputs at these inputs; None if the call fails.
Run = Callable[[Columns], Floats | None]

_TIME = re.compile(r"(?i)(?:t|time|elapsed)(?:[\W_].*)?")
_UNIT_OF_TIME = re.compile(r"(?i)(?:step|sec|second|minute|hour|hr|day|week|month|year)s?")
# The last values of seconds, hours, weekdays, days, weeks and months, as a calendar counts them.
_CALENDAR_ENDS = (6, 7, 11, 12, 23, 24, 29, 30, 31, 51, 52, 53, 59, 60, 364, 365, 366)
_INSTANT = 1e-6  # of a step


def advice_for_restart(name: str) -> str:
    return (
        f"'{name}' starts again or repeats within one series, and the simulator runs straight on "
        "through it. If the rows are of separate runs or replicates, label them in a column, and "
        "name that in data.series (in the library, series=). If they are one record, give the "
        "simulator a time that always rises."
    )


def _stacked(column: Floats) -> Indices | None:
    """The rows of the second stretch, if the column rises, falls back, and rises again."""
    stretches = np.split(np.arange(len(column)), np.flatnonzero(np.diff(column) < 0) + 1)
    if len(stretches) < 2 or np.mean(np.diff(column) > 0) < 0.5:
        return None
    for earlier, later in pairwise(stretches):
        if len(later) < 2 or column[later[0]] >= column[earlier[[0, -1]]].mean():
            return None
    return stretches[1]


def _interleaved(column: Floats) -> Indices | None:
    """The second row at each value, if the column is in order and most of its values repeat."""
    _, firsts, counts = np.unique(column, return_index=True, return_counts=True)
    if (np.diff(column) < 0).any() or len(firsts) < 2 or np.mean(counts > 1) <= 0.5:
        return None
    return firsts[counts > 1] + 1


def suspects(x: Columns) -> Iterator[tuple[str, Indices]]:
    """Each column that may be such a time, with the rows that would be a second series."""
    for name, column in x.items():
        rows = _stacked(column)
        if rows is None and _TIME.fullmatch(name):
            rows = _interleaved(column)
        if rows is not None:
            yield name, rows


def _is_named_as_time(name: str, column: Floats) -> bool:
    is_calendar = int(column.max()) in _CALENDAR_ENDS and not name.lower().endswith("s")
    return bool(_TIME.fullmatch(name) or (_UNIT_OF_TIME.fullmatch(name) and not is_calendar))


def restarting_clock(x: Columns, run: Run, scatter: float) -> str:
    """The name of such a time among the inputs `x` of one series, if it changes the outputs."""
    if not (found := list(suspects(x))):
        return ""
    whole = run(x)

    def are_alike(outputs: Floats | None, rows: Indices | slice = slice(None)) -> bool:
        return whole is not None and agree(outputs, whole[..., rows], scatter)

    def integrates_along(name: str) -> bool:
        """Then a row that follows another at once changes nothing."""
        doubled = {key: np.repeat(column, 2) for key, column in x.items()}
        doubled[name][1::2] += _INSTANT * np.median(abs(np.diff(x[name])))
        outputs = run(doubled)
        return outputs is not None and are_alike(outputs[..., ::2])

    rising = [name for name, column in x.items() if (np.diff(column) > 0).all()]
    for name, rows in found:
        alone = run({key: column[rows] for key, column in x.items()})
        if alone is None or are_alike(alone, rows):
            continue
        if whole is None:
            return name
        if _is_named_as_time(name, x[name]) or integrates_along(name):
            slowed = (x | {other: 2 * x[other] - x[other][0]} for other in rising)
            return name if all(are_alike(run(own)) for own in slowed) else ""
    return ""
