"""Which rows are held out together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Indices
from jaxcal.data import SERIES, has_time, series_of
from jaxcal.errors import InputError
from jaxcal.model.problem import Problem
from jaxcal.settings.model import Validation

_DEFAULT_FOLDS = 10


class Folds(NamedTuple):
    held_out: Sequence[Indices]
    unit: Indices  # for each row, the series, stretch, day or set of replicates that it belongs to
    scheme: str
    always_refit: bool


def _units(problem: Problem, settings: Validation) -> tuple[Indices, str]:
    """What stays together, and its name."""
    data, simulator = problem.data, problem.simulator
    if len(series_of(data.inputs.iloc[data.rows])) > 1:
        return pd.factorize(data.inputs[SERIES].iloc[data.rows])[0], "whole series"
    if not (simulator.is_series or has_time(data.table)):
        labels = problem.layout.groups(data.inputs.iloc[data.rows]).values()
        inputs = np.column_stack([data.table[list(simulator.inputs)], *labels])
        inputs = inputs if inputs.size else data.rows[:, None]
        return np.unique(inputs, axis=0, return_inverse=True)[1].ravel(), "distinct inputs"
    least, order = settings.folds or settings.days + 1, np.unique(data.rows, return_inverse=True)[1]
    count = int(order.max()) + 1
    if (
        not simulator.is_series
        and (days := simulator.domain.days(data.table.index, least)) is not None
    ):
        return days, "days"
    return order * min(settings.folds or _DEFAULT_FOLDS, count) // count, "stretches"


def make_folds(problem: Problem, settings: Validation) -> Folds:
    (unit, word), rng = _units(problem, settings), problem.random("folds")
    count = int(unit.max()) + 1
    if settings.folds is None and word == "days":
        if count <= settings.days:
            raise InputError(
                f"validation.days: {settings.days} days cannot be held out of {count}. "
                "Lower it, or use more data."
            )
        sets = [rng.choice(count, settings.days, replace=False) for _ in range(settings.repeats)]
        scheme = f"{settings.repeats} times {settings.days} random days"
    else:
        folds = settings.folds or max(min(_DEFAULT_FOLDS, count), 2)
        if folds > count:
            raise InputError(f"validation.folds: there are only {count} {word} for {folds} folds.")
        sets, scheme = np.array_split(rng.permutation(count), folds), f"{folds} folds of {word}"
    held_out = [np.flatnonzero(np.isin(unit, chosen)) for chosen in sets]
    for span in problem.data.spans.values():
        # An output must keep some observations, by which its noise is known.
        own = np.arange(span.start, span.stop)
        held_out = [
            np.setdiff1d(fold, own) if np.isin(own, fold).all() else fold for fold in held_out
        ]
    if not (held_out := [fold for fold in held_out if len(fold)]):
        raise InputError("validation: no output has observations in more than one fold.")
    return Folds(held_out, unit, scheme, settings.refit == "always")
