"""Turn a checked config into a problem: load the simulator and read the data."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.calibration.problem import Problem
from jaxcal.calibration.solvers import choose_solver
from jaxcal.config.schema import CommandCode, Config, PVCode, PythonCode, RunsCode
from jaxcal.errors import InputError, suggestion
from jaxcal.io.field import Field, read_field
from jaxcal.io.table import TableFile
from jaxcal.pv.simulator import PVSimulator
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Reading
from jaxcal.simulators import snapshot
from jaxcal.simulators.base import Simulator, select_variables
from jaxcal.simulators.command import CommandSimulator
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.table import RunsSimulator


def _runs(code: RunsCode, parameters: dict[str, Any], workspace: Workspace) -> pd.DataFrame:
    free = [name for name, given in parameters.items() if not isinstance(given, float)]
    names = [*code.inputs, *free, code.output]
    file = TableFile(code.path, code, names)
    fixed = [name for name in parameters if name not in free and file.has(name)]
    table = file.read([*names, *fixed], timed=False)
    table.drop("missing", table.values.isna().any(axis=1))
    workspace.warnings += table.warnings
    if missing := table.dropped.get("missing"):
        workspace.warn(f"{code.path}: {missing} runs with a missing value were left out.")
    for name in fixed:
        if not np.allclose(table.values[name], parameters[name]):
            raise InputError(
                f"{code.path}: '{name}' is fixed at {parameters[name]:g}, but the runs have other "
                "values. Give it a prior, or remove those runs."
            )
    return table.values


def _simulator(config: Config, workspace: Workspace, runs_optional: bool) -> Simulator:
    code = config.simulator
    settings = code.model_dump(exclude={"kind"})
    if isinstance(code, PVCode):
        return PVSimulator(**settings)
    if isinstance(code, CommandCode):
        return CommandSimulator(**settings)
    if isinstance(code, PythonCode):
        file, _, name = code.function.rpartition(":")
        function, source = snapshot.from_file(Path(file), name)
        is_stamp = "time" in code.inputs and config.data.time is not None
        inputs = [name for name in code.inputs if not (is_stamp and name == "time")]
        simulator = FunctionSimulator(function, inputs, source)
        simulator.uses_time = is_stamp
        return simulator
    if code.path.exists():
        return RunsSimulator(_runs(code, config.parameters, workspace), code.inputs, code.output)
    if not runs_optional:
        raise InputError(
            f"{config._origin}, simulator.path: there is no file {code.path}. "
            "`jaxcal design` writes the points to run."
        )
    return RunsSimulator(pd.DataFrame(), code.inputs, code.output)


def build(
    config: Config, workspace: Workspace, runs_optional: bool = False
) -> tuple[Problem, Field]:
    emulator = config.emulator if config.model in ("m2", "m4") else None
    discrepancy = config.discrepancy if config.model in ("m3", "m4") else None
    named = [name for part in (emulator, discrepancy) if part for name in part.inputs or ()]
    extra = [name for name in [*named, config.noise.sd_column] if name and name != "time"]
    with workspace.progress.stage("reading"):
        simulator = _simulator(config, workspace, runs_optional)
        timed = config.noise.kind == "correlated" or "time" in set(named) - set(simulator.inputs)
        field = read_field(config.data, simulator, extra, timed)
    workspace.warnings += field.warnings
    problem = Problem(
        field.simulator,
        field.data,
        config.parameters,
        emulator,
        discrepancy,
        config.noise,
        config.inference,
        config.seed,
    )
    try:
        if (column := config.noise.sd_column) and column not in field.data.table:
            hint = suggestion(column, field.data.table)
            raise InputError(f"noise.sd_column: the data has no column '{column}'. {hint}")
        problem.check()
        choose_solver(problem)
        if named:
            select_variables(field.simulator, field.data.table, problem.prepared, named)
    except InputError as error:
        raise InputError(f"{config._origin}: {error}") from None
    return problem, field


def build_problem(config: Config, workspace: Workspace, runs_optional: bool = False) -> Problem:
    return build(config, workspace, runs_optional)[0]


def remembered_reading(config: Config) -> dict[str, Any]:
    """How to read new files by default. A clock correction belongs to one file alone."""
    keys = set(Reading.model_fields) - {"sheet", "encoding", "decimal"}
    source = config.data.weather or config.data
    reading = source.model_dump(mode="json", include=keys, exclude_defaults=True)
    for key in ("columns", "units"):
        reading[key] = getattr(config.data, key) | getattr(source, key)
    for key in ("shift_minutes", "step"):
        reading.get("time", {}).pop(key, None)
    return reading
