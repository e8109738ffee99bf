"""Find out, by calling it, whether a function's rows are independent and its outputs repeatable.

Independent rows give the same outputs in any order and in any company. So the function is called
on some rows, then on rearrangements of them, and whatever differs or fails shows a series.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, length, spread_indices

# The outputs on these rows, in this order, at the θ of this number; None if the call fails.
# Rows run along the last axis.
Call = Callable[[Indices, int], Floats | None]

FEW_ROWS = 8
_QUANTILES = (1.0, 0.0, 0.9, 0.75, 0.6, 0.45, 0.3, 0.15)
# As shares of the outputs' range. Float64 arithmetic in another order stays below the first, and
# float32 below the second. An adaptive solver that shares its steps among rows nears the third.
ROUNDING, SINGLE_PRECISION, SOLVER_TOLERANCE = 1e-10, 1e-6, 1e-3
# A random code's rearranged outputs count as different beyond this multiple of its own scatter.
_SCATTER_MARGIN = 8
_REPEATS = 5
ADVICE_FOR_SCATTER = (
    "Use m2 or m4, whose emulator learns the code's mean and allows for its scatter, or return "
    "the average of many runs. Keep its seed free: one frozen run would pass for the mean."
)


@dataclass(frozen=True)
class Behaviour:
    is_series: bool = False
    evidence: str = ""  # how that is known, in words
    dependence: float = 0.0  # the largest change that other rows made, over the outputs' range
    scatter: float = 0.0  # the largest difference between repeated calls, in the output's unit
    knows_time: bool = False  # whether a series code can tell how long each step is
    restarting_clock: str = ""  # an input that it takes for the time, and that starts again
    calls: int = 0


def _gaps(found: Floats | None, expected: Floats) -> Floats:
    """The largest difference in each output."""
    if found is None or (np.isfinite(found) != np.isfinite(expected)).any():
        return np.full(expected.shape[:-1], np.inf)
    return np.abs(found - expected).max(axis=-1, initial=0.0, where=np.isfinite(expected))


def _ranges(outputs: Floats) -> Floats:
    """Rounding goes with an output's size, so a tenth of that is the least that counts."""
    options: dict[str, Any] = {"axis": -1, "where": np.isfinite(outputs)}
    low, high = outputs.min(initial=np.inf, **options), outputs.max(initial=-np.inf, **options)
    return np.maximum(high - low, 0.1 * np.abs(outputs).max(initial=0.0, **options))


def agree(found: Floats | None, expected: Floats, noise: float) -> bool:
    """Within a solver's tolerance, and within the code's scatter, which is `noise`."""
    allowed = SOLVER_TOLERANCE * _ranges(expected) + _SCATTER_MARGIN * noise
    return bool(np.all(_gaps(found, expected) <= allowed))


def scatter(call: Call, rows: Indices, outputs: Floats) -> float:
    """How far the `outputs` on `rows` move when the call is repeated; zero if they do not."""
    first = _gaps(call(rows, 0), outputs)
    if np.all(first <= ROUNDING * _ranges(outputs)) or np.isinf(first).any():
        return 0.0
    gaps = [_gaps(call(rows, 0), outputs) for _ in range(_REPEATS)]
    return float(max(filter(np.isfinite, map(np.max, [first, *gaps]))))


def _rearrangements(count: int, singles: int) -> Iterator[tuple[str, Indices]]:
    yield "when the rows are reversed", np.arange(count)[::-1]
    yield "when rows are left out", np.random.default_rng(0).permutation(count)[: -(-count // 2)]
    for row in spread_indices(count, singles + 1)[:0:-1]:
        yield "when a row is given alone", np.array([row])


def dependence(
    call: Call, rows: Indices, theta: int, outputs: Floats, noise: float, limit: float
) -> Behaviour:
    """Compare the `outputs` on `rows` at a `theta` with rearrangements, until `limit` is passed.

    `noise` is the code's scatter.
    """
    worst, sizes = 0.0, np.where(_ranges(outputs) > 0, _ranges(outputs), 1.0)
    for how, order in _rearrangements(len(rows), 1 if theta else 2):
        gaps = _gaps(call(rows[order], theta), outputs[..., order])
        worst = max(worst, float(np.where(gaps > _SCATTER_MARGIN * noise, gaps / sizes, 0).max()))
        if worst > limit:
            change = "it fails" if worst == np.inf else "its outputs change"
            return Behaviour(True, f"{change} {how}", worst, noise)
    return Behaviour(False, "each row gives the same output in any order", worst, noise)


def on_whole_record(
    call: Call, series: Sequence[Indices], thetas: int, noise: float, limit: float
) -> Behaviour:
    """Only the whole record shows a memory that builds up slowly, or a long delay."""
    rows, found = np.concatenate(series), Behaviour(False, "it could not be tried", 0.0, noise)
    for theta in range(thetas):
        parts = [part for each in series if (part := call(each, theta)) is not None]
        if len(parts) == len(series):
            latest = dependence(call, rows, theta, np.concatenate(parts, -1), noise, limit)
            found = max(latest, found, key=lambda behaviour: behaviour.dependence)
        if found.is_series:
            break
    return found


def telling_rows(columns: Columns) -> Indices:
    """A few rows in their order. They spread over each input's distinct values, high ones first,
    because rows that are alike, or all dry, would hide a memory."""
    ranked = [np.unique(column, return_index=True)[1] for column in columns.values()]
    chosen = [rows[round(at * (len(rows) - 1))] for at in _QUANTILES for rows in ranked]
    distinct = dict.fromkeys([*chosen, *spread_indices(length(columns), FEW_ROWS)])
    return np.sort(list(distinct)[:FEW_ROWS])


def on_few_rows(call: Call, rows: Indices, series: Sequence[Indices]) -> Behaviour:
    """For a costly code. The whole record is called for only if the few `rows` leave a doubt."""
    noise, outputs = 0.0, call(rows, 0)
    if outputs is not None:
        noise = scatter(call, rows, outputs)
        found = dependence(call, rows, 0, outputs, noise, SOLVER_TOLERANCE)
        varies = np.ptp(np.nan_to_num(outputs), axis=-1).all()
        if found.is_series or (varies and found.dependence <= ROUNDING):
            return found
    elif (single := call(rows[-1:], 0)) is not None:
        return Behaviour(False, "it takes one row at a time", 0.0, scatter(call, rows[-1:], single))
    return on_whole_record(call, series, 1, noise, SOLVER_TOLERANCE)
