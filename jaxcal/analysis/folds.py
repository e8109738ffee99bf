"""Which rows are held out together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Array
from jaxcal.calibration.problem import Problem
from jaxcal.errors import InputError
from jaxcal.settings.model import Validation
from jaxcal.simulators.base import has_time

_DEFAULT_FOLDS = 10


class Folds(NamedTuple):
    held_out: list[Array]
    unit: Array  # for each row, the day or the set of replicates that it belongs to
    scheme: str
    always_refit: bool


def make_folds(problem: Problem, settings: Validation) -> Folds:
    table, rng = problem.data.table, problem.random("folds")
    if has_time(table):
        unit, word = pd.factorize(table.index.tz_localize(None).normalize())[0], "days"
    else:
        inputs = table[list(problem.simulator.inputs)].to_numpy()
        unit, word = np.unique(inputs, axis=0, return_inverse=True)[1].ravel(), "distinct inputs"
    count = int(unit.max()) + 1
    if settings.folds is None and has_time(table):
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
    return Folds(held_out, unit, scheme, settings.refit == "always")
