"""From the arrays and the simulator that the library is given to their field measurements."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.catalogue import runner_of
from jaxcal.data import POSITION, SERIES, has_time, sides_of, visible
from jaxcal.datasets.field import Field
from jaxcal.datasets.specification import Specification
from jaxcal.errors import InputError, suggestion
from jaxcal.io.censoring import MARK
from jaxcal.io.frames import as_table, put_flags, put_observations
from jaxcal.io.table import Table
from jaxcal.seam import Simulator
from jaxcal.settings.data import flag_columns
from jaxcal.simulators.base import BaseSimulator
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.keyed_table import KeyedRunsSimulator
from jaxcal.simulators.recipe import Recipe
from jaxcal.simulators.table import RunsSimulator


def _named_columns(y: Any) -> tuple[str, ...]:
    """The columns of x that y names, if that is what it does."""
    names = [y] if isinstance(y, str) else y
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        return ()
    return () if any(re.match(MARK, name.strip()) for name in names) else tuple(names)


def _with_observations(table: Table, y: Any) -> tuple[str, ...]:
    """Puts y in the table, and returns its names. A column of x that is y is not an input."""
    values = table.values
    if names := _named_columns(y):
        for name in names:
            if name not in values:
                hint = suggestion(name, visible(values))
                raise InputError(f"y: x has no numeric column '{name}'. {hint}")
        if len(set(names)) < len(names):
            raise InputError(f"y: a name is repeated in {', '.join(names)}. Give each once.")
        return names
    if isinstance(y, Mapping) or (isinstance(y, pd.DataFrame) and y.shape[1] > 1):
        for key in y:
            put_observations(table, str(key), y[key], f"y['{key}']")
        return tuple(map(str, y))
    alone = Table(values[[]])
    put_observations(alone, "y", y, "y")
    name = str(getattr(y, "name", None) or "y")
    while name in values and not np.array_equal(values[name], alone.values["y"], equal_nan=True):
        name += "_observed"
    put_observations(table, name, y, "y")
    return (name,)


def measured_table(
    x: Any, y: Any, censored: Any, needs_zone: bool, labels: Mapping[str, str]
) -> tuple[Table, dict[str, str | None]]:
    """With the name of each output, and that of its column of flags if x holds one."""
    table = _labelled_table(x, needs_zone, labels, _named_columns(y))
    flags = flag_columns(censored, _with_observations(table, y), "censored")
    columns = {name: given if isinstance(given, str) else None for name, given in flags.items()}
    for name, column in columns.items():
        if column is not None and column not in x:
            hint = suggestion(column, map(str, x))
            raise InputError(f"censored: x has no column '{column}'. {hint}")
        if flags[name] is not None:
            put_flags(table, name, flags[name] if column is None else x[column], "censored")
    table.values = table.values.drop(columns=list(columns.values()), errors="ignore")
    return table, columns


def _labelled_table(
    x: Any, needs_zone: bool, labels: Mapping[str, str], observed: tuple[str, ...]
) -> Table:
    table = as_table(x, needs_zone, labels, censorable=dict.fromkeys(observed))
    for hidden, name in labels.items():
        if hidden not in table.values:
            hint = suggestion(str(name), map(str, x))
            raise InputError(
                f"{'series' if hidden == SERIES else 'by or key'}: x has no column {name!r}. {hint}"
            )
    return table


def _simulator(
    given: Any, table: pd.DataFrame, observed: tuple[str, ...], rows: str, labels: Collection[str]
) -> BaseSimulator:
    inputs = [name for name in visible(table) if name not in labels]
    if rows not in ("auto", "independent", "series"):
        raise InputError(f"rows must be auto, independent or series, not {rows!r}.")
    if rows == "series" and not callable(given):
        raise InputError("rows='series' applies only to a Python function.")
    if isinstance(given, BaseSimulator):
        return given.for_table(table)
    if not inputs and not has_time(table) and not (labels and callable(given)):
        raise InputError("x has no numeric column to use as an input.")
    if isinstance(given, pd.DataFrame):
        return RunsSimulator(given, inputs, observed)
    if not callable(given):
        raise InputError(
            "The simulator must be a function f(x, theta), a Simulator, a PVSimulator or a table."
        )
    passed = [name for name in table if name in labels]
    return FunctionSimulator(given, inputs, outputs=observed, rows=rows, passed=passed)


def field_of(
    simulator: Any,
    table: Table,
    specification: Specification,
    labels: Mapping[str, str],
    rows: str,
    key: str | None,
) -> Field:
    """The `table` holds the observations too. `rows` and `key` are as `calibrate` takes them."""
    observed, sd_columns = specification.observed, specification.sd_columns
    offered = [name for name in table.values if name not in (*observed, *sd_columns.values())]
    if key is not None:
        inputs = [name for name in visible(table.values[offered]) if name != key]
        simulator = KeyedRunsSimulator(simulator, inputs, observed, key)
    if isinstance(simulator, Simulator):
        zone = str(table.values.index.tz) if has_time(table.values) else None
        simulator = runner_of(Recipe.of(simulator), observed, zone)
    if isinstance(simulator, BaseSimulator):
        simulator = simulator.with_parameters(specification.parameters)
    code = _simulator(simulator, table.values[offered], observed, rows, labels.values())
    code.check_outputs(observed)
    needed = [*code.inputs, *sd_columns.values()]
    for name in set(needed) - set(table.values):
        hint = suggestion(name, visible(table.values))
        raise InputError(f"x has no numeric column '{name}'. {hint}")
    wanted = [*specification.process_inputs, *labels.values(), *labels, *map(sides_of, observed)]
    kept = [*observed, *needed, *(name for name in wanted if name in offered)]
    values = table.values[list(dict.fromkeys(kept))]
    if specification.has_covariance:
        values[POSITION] = np.arange(len(values), dtype=float)
    if has_time(values):
        table.values = values.sort_index(kind="stable")
    else:
        table.values = values.reset_index(drop=True)
    return Field(code, table, observed, labels.get(SERIES), sd_columns=sd_columns)
