"""Turn a checked config into a problem: load the simulator and read the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxcal.catalogue import simulator_for
from jaxcal.config.schema import Config
from jaxcal.data import wanted_labels
from jaxcal.datasets.field import read_field
from jaxcal.datasets.posing import examined
from jaxcal.errors import InputError, Topic
from jaxcal.model.layout import group_columns
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Reading
from jaxcal.settings.errors import Errors, errors_by_output
from jaxcal.simulators.base import Context


@contextmanager
def _naming(config: Config) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{config._origin}: {error}") from error.__cause__


def _errors(config: Config) -> dict[str, Errors]:
    """M1 and M2 ignore every discrepancy section."""
    shared = Errors(config.noise, config.discrepancy)
    errors = errors_by_output(config.data.observed, shared, config.outputs)
    if config.model in ("m3", "m4"):
        return errors
    return {name: own._replace(discrepancy=None) for name, own in errors.items()}


def build(
    config: Config, workspace: Workspace, designing: bool = False
) -> tuple[Problem, dict[str, str]]:
    """Also returns how each part of the data was read, in words."""
    emulator = config.emulator if config.model in ("m2", "m4") else None
    code, data = config.simulator, config.data
    with _naming(config):
        errors = _errors(config)
    parts = filter(None, [emulator, *(own.discrepancy for own in errors.values())])
    named = [name for part in parts for name in part.inputs or ()]
    keys = filter(None, [getattr(code, "key", None)])
    labels = wanted_labels(data.series, [*group_columns(config.parameters), *keys])
    extra = [name for name in named if name != "time"]
    extra += [name for name in getattr(code, "inputs", ()) if name in labels.values()]
    with workspace.progress.stage("reading"):
        context = Context(
            config.parameters,
            data.observed,
            data.time,
            tuple(labels.values()),
            designing,
            workspace,
        )
        with _naming(config):
            simulator = simulator_for(code).from_settings(code, context)
            simulator = simulator.with_parameters(config.parameters)
            simulator.check_outputs(data.observed)
        timed = any(own.noise.kind == "correlated" for own in errors.values())
        timed |= "time" in set(named) - set(simulator.inputs)
        field = read_field(data, simulator, errors, labels, extra, timed)
        complete, table = field.complete_rows()
        workspace.warn(Topic.DATA, *table.warnings)
        settings = (tuple(errors.values()), emulator, config.inference, config.seed)
        problem = Problem(field.simulator, complete, config.parameters, *settings)
        with _naming(config):
            return examined(problem, field, workspace), table.account


def build_problem(config: Config, workspace: Workspace, designing: bool = False) -> Problem:
    return build(config, workspace, designing)[0]


def remembered_reading(config: Config) -> dict[str, Any]:
    """How to read new files by default. A clock correction belongs to one file alone."""
    keys = set(Reading.model_fields) - {"sheet", "encoding", "decimal"}
    source = config.data.weather or config.data
    reading = source.model_dump(mode="json", include=keys, exclude_defaults=True)
    for key in ("columns", "units", "where"):
        reading[key] = getattr(config.data, key) | getattr(source, key)
    if config.data.cumulative:
        reading["cumulative"] = True
    if config.data.warm_up is not None:
        reading["warm_up"] = config.data.warm_up
    for key in ("shift_minutes", "step"):
        reading.get("time", {}).pop(key, None)
    return reading
