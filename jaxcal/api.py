"""Calibrate from arrays, and open what was stored."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxcal.calibration.problem import Problem
from jaxcal.errors import InputError, suggestion
from jaxcal.io import store
from jaxcal.io.field import to_field
from jaxcal.io.frames import as_observations, as_table
from jaxcal.io.table import Table
from jaxcal.result import Findings, Result
from jaxcal.runtime.workspace import working
from jaxcal.settings.base import Settings, first_fault
from jaxcal.settings.data import Quality
from jaxcal.settings.model import Discrepancy, Emulator, Inference, Noise
from jaxcal.settings.priors import as_prior_or_number
from jaxcal.simulators.base import Simulator, has_time
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.table import RunsSimulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = TypeVar("Kind", bound=Settings)


def _settings(kind: type[Kind], given: Kind | Mapping[str, Any] | None) -> Kind:
    if given is not None and not isinstance(given, kind | Mapping):
        raise InputError(f"Expected jaxcal.{kind.__name__}(...), not {given!r}.")
    return kind(**given) if isinstance(given, Mapping) else given or kind()


def _parameters(priors: Mapping[str, Any]) -> dict[str, Any]:
    parameters = {}
    for name, given in priors.items():
        try:
            parameters[name] = as_prior_or_number(given)
        except ValueError as error:
            cause = (
                ": ".join(filter(None, first_fault(error)))
                if isinstance(error, ValidationError)
                else error
            )
            raise InputError(f"priors['{name}']: {cause}") from None
    return parameters


def _with_observations(table: Table, y: Any) -> str:
    """Puts y in the table, and returns its name. A column of x that is y is not an input."""
    values = table.values
    if isinstance(y, str):
        if y not in values:
            raise InputError(f"y: x has no numeric column '{y}'. {suggestion(y, values.columns)}")
        return y
    observed, name = as_observations(y, len(values)), str(getattr(y, "name", None) or "y")
    while name in values and not np.array_equal(values[name], observed, equal_nan=True):
        name += "_observed"
    values[name] = observed
    return name


def _simulator(given: Any, inputs: list[str], observed: str, table: pd.DataFrame) -> Simulator:
    if isinstance(given, Simulator):
        return given.for_table(table)
    if not inputs and not has_time(table):
        raise InputError("x has no numeric column to use as an input.")
    if isinstance(given, pd.DataFrame):
        return RunsSimulator(given, inputs, observed)
    if not callable(given):
        raise InputError(
            "The simulator must be a function f(x, theta), a PVSimulator or a table of runs."
        )
    return FunctionSimulator(given, inputs)


def calibrate(
    simulator: Callable[[Any, Any], Any] | Simulator | pd.DataFrame,
    x: pd.DataFrame | Mapping[str, Any],
    y: Any,
    priors: Mapping[str, Any],
    *,
    discrepancy: Discrepancy | Mapping[str, Any] | None = None,
    emulator: Emulator | Mapping[str, Any] | None = None,
    noise: Noise | Mapping[str, Any] | None = None,
    inference: Inference | Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    executor: Executor | None = None,
    work_folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Calibrate `simulator` to the observations `y` at the inputs `x`. See docs/library.md."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    errors = _settings(Noise, noise)
    delta = None if discrepancy is None else _settings(Discrepancy, discrepancy)
    stand_in = None if emulator is None else _settings(Emulator, emulator)
    with working(
        device, executor, Path(work_folder) if work_folder else None, progress
    ) as workspace:
        table = as_table(x, getattr(simulator, "needs_time", False))
        observed = _with_observations(table, y)
        inputs = [name for name in table.values if name not in (observed, errors.sd_column)]
        code = _simulator(simulator, inputs, observed, table.values[inputs])
        needed = [*code.inputs, *filter(None, [errors.sd_column])]
        for name in set(needed) - set(table.values):
            raise InputError(f"x has no numeric column '{name}'. {suggestion(name, table.values)}")
        named = [
            name
            for part in (delta, stand_in)
            if part
            for name in part.inputs or ()
            if name in inputs
        ]
        values = table.values[list(dict.fromkeys([observed, *needed, *named]))]
        table.values = (
            values.sort_index(kind="stable") if has_time(values) else values.reset_index(drop=True)
        )
        data = to_field(table, observed, code, Quality())
        workspace.warnings += table.warnings
        if missing := data.dropped.get("missing"):
            workspace.warn(f"{missing} rows with a missing or infinite value were dropped.")
        method = _settings(Inference, inference)
        problem = Problem(
            code, data, _parameters(priors), stand_in, delta, errors, method, int(seed)
        )
        result = Result._of(problem, workspace, device)
        workspace.finish()
    return result


def load(
    folder: str | os.PathLike[str],
    *,
    simulator: Callable[[Any, Any], Any] | None = None,
    device: str = "auto",
) -> Result:
    """Open a stored result. `simulator` is needed only for a function that could not be stored."""
    path = Path(folder)
    with working(device):
        fit, reading = store.from_netcdf(
            path if path.is_file() else path / store.FILE_NAME, simulator
        )
    return Result(fit, device, reading)


def plot(answer: pd.DataFrame | Mapping[str, Any]) -> "Figure":
    """The figure of what `predict`, `totals`, `validate`, `compare` or `screen` returned."""
    from jaxcal.report import forecasts

    if isinstance(answer, Findings):
        return answer._figure()
    if not isinstance(answer, pd.DataFrame) or "q05" not in answer:
        raise InputError("plot draws what predict, totals, validate, compare or screen returned.")
    return forecasts.totals(answer) if "period" in answer else forecasts.predictions(answer)
