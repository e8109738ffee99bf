"""Turn a checked config into a problem: load the simulator and read the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from jaxcal import catalogue
from jaxcal.config.schema import Config
from jaxcal.datasets.field import has_stamps, read_field
from jaxcal.datasets.own_family import with_own_families
from jaxcal.datasets.places import with_places
from jaxcal.datasets.posing import pose
from jaxcal.datasets.specification import Specification, label_columns_for
from jaxcal.errors import InputError
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Reading, Time
from jaxcal.settings.errors import Errors, errors_by_output
from jaxcal.simulators.base import BaseSimulator, Context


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
    with _naming(config):
        parameters = with_places(config.parameters, workspace)
        errors = with_own_families(_errors(config), parameters)
    specification = Specification(
        parameters,
        errors,
        emulator,
        config.inference,
        config.seed,
        config.constraints,
        config.quantities,
        config.correlations,
    )
    code, data = config.simulator, config.data
    with _naming(config):
        recipe = catalogue.recipe_of(code)
    key = recipe.keys["key"] if recipe else getattr(code, "key", None)
    labels = label_columns_for(config.parameters, data.series, key)
    columns = tuple(labels.values())
    context = Context(parameters, data.observed, data.time, columns, designing, workspace)
    with workspace.progress.stage("reading"):
        if recipe and catalogue.reads_time(recipe) and not data.time and has_stamps(data):
            data = data.model_copy(update={"time": Time()})
        with _naming(config):
            simulator: BaseSimulator
            if recipe:
                zone = (data.time.zone or "UTC") if data.time else None
                simulator = catalogue.runner_of(recipe, data.observed, zone)
            else:
                simulator = catalogue.from_settings(code, context)
            simulator = simulator.with_parameters(config.parameters)
            simulator.check_outputs(data.observed)
        numeric_labels = [name for name in getattr(code, "inputs", ()) if name in columns]
        field = read_field(data, simulator, specification, labels, numeric_labels)
        return pose(specification, field, workspace, partial(_naming, config))


def build_problem(config: Config, workspace: Workspace, designing: bool = False) -> Problem:
    return build(config, workspace, designing)[0]


def remembered_reading(config: Config) -> dict[str, Any]:
    """How to read new files by default. A clock correction belongs to one file alone."""
    keys = set(Reading.model_fields) - {"sheet", "encoding", "decimal"}
    source = config.data.weather or config.data
    reading = source.model_dump(mode="json", include=keys, exclude_defaults=True)
    for key in ("columns", "units", "where"):
        reading[key] = getattr(config.data, key) | getattr(source, key)
    if config.data.censored:
        reading["censored"] = config.data.censored
    if config.data.cumulative:
        reading["cumulative"] = True
    if config.data.warm_up is not None:
        reading["warm_up"] = config.data.warm_up
    for key in ("shift_minutes", "step"):
        reading.get("time", {}).pop(key, None)
    return reading
