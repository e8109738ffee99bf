"""Refuse, before any work, a problem that can be seen to be wrong or is not supported."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Mask
from jaxcal.data import has_time, labels_of
from jaxcal.errors import InputError, suggestion
from jaxcal.model.problem import Problem
from jaxcal.settings.priors import ByGroup, shape_of

MOST_UNKNOWNS = 2000  # the search for a mode costs their cube: minutes here, and hours far beyond
RESERVED = ("noise_", "discrepancy_", "emulator_")  # how the names of hyperparameters start


def section(part: Problem, name: str) -> str:
    """The key of one output's `noise` or `discrepancy`."""
    return f"outputs.{part.data.name}.{name}" if len(part.data.names) > 1 else name


def place_in_words(key: Any) -> str:
    """Of the row with this `key` in a table's index."""
    return f"at {key.isoformat()}" if isinstance(key, pd.Timestamp) else f"in data row {key + 1}"


def first_of(part: Problem, faulty: Mask) -> str:
    """Where the first of some observations is, in words."""
    place = place_in_words(part.data.table.index[faulty.argmax()])
    return place + (f", and in {faulty.sum() - 1} more" if faulty.sum() > 1 else "")


def _check_size(problem: Problem) -> None:
    """Before any name or prior is made for each value, which would itself take long."""
    count = 0
    for given in problem.parameters.values():
        if isinstance(given, ByGroup):
            count += problem.data.inputs[labels_of(given.by)].nunique()
        elif not isinstance(given, float):
            count += math.prod(shape_of(given))
    if count > MOST_UNKNOWNS:
        raise InputError(
            f"parameters: {count:,} unknowns are over the limit of {MOST_UNKNOWNS:,}. Fix those "
            "that matter least, or describe a field by fewer values, such as those of a few zones."
        )


def _check_parameters(problem: Problem) -> None:
    layout, settings = problem.layout, problem.inference
    populations = [name for block in layout.blocks for name in block.population]
    taken = {*problem.simulator.inputs, *populations, "chain", "draw"}
    for name in problem.parameters:
        if name.startswith(RESERVED) or name in taken:
            raise InputError(f"parameters: the name '{name}' is taken. Choose another.")
        if "/" in name or not name.strip():
            raise InputError(f"parameters: '{name}' cannot be stored. Use a name without '/'.")
    problem.simulator.check_parameters(
        [name for own in layout.blocks for name in ([own.name] if own.by else own.elements)]
    )
    if not problem.theta_space.names:
        raise InputError("parameters: all are fixed. Give a prior to at least one.")
    for block in layout.grouped:
        if problem.emulator:
            raise InputError(
                f"parameters.{block.name}: an emulator cannot take a parameter by group. "
                "Use m1 or m3."
            )
        if block.population and (settings.is_point_estimate or settings.variances != "joint"):
            raise InputError(
                f"parameters.{block.name}: a population must be sampled, since its best fit has "
                "an sd of zero. Use inference.method: auto and variances: joint, or one plain "
                "prior for all groups."
            )


def _check_family(part: Problem) -> None:
    family, key, values = part.family, section(part, "noise"), part.data.observed
    for faulty, fault in family.faults(values):
        if faulty.any():
            raise InputError(
                f"{key}.family: {family.name} needs {fault}, but {part.data.name} is "
                f"{values[faulty][0]:g} {first_of(part, faulty)}. Mend or blank those values, or "
                f"use family: {family.instead}."
            )
    if family.is_log and part.discrepancy and part.discrepancy.rho != 1.0:
        raise InputError(
            f"{section(part, 'discrepancy')}.rho: under lognormal noise a factor on the output is "
            "a constant in δ. Leave rho out, and set mean: linear."
        )
    if family.is_gaussian:
        return
    unsupported = {
        "an emulator": (part.emulator, "m1"),
        "a discrepancy": (part.discrepancy, "m1, or no discrepancy for this output"),
        "correlated noise": (part.noise.kind == "correlated", "kind: white"),
        "least squares": (part.inference.method == "least_squares", "inference.method: mle"),
    }
    for what, (is_asked, mend) in unsupported.items():
        if is_asked:
            raise InputError(
                f"{key}.family: {family.name} does not work with {what}. Use {mend}; or the "
                f"nearest family that does, {family.nearest_gaussian}."
            )


def _check_errors(part: Problem) -> None:
    noise, table, key = part.noise, part.data.table, section(part, "noise")
    if (column := noise.sd_column) and column not in table:
        hint = suggestion(column, table)
        raise InputError(f"{key}.sd_column: the data has no column '{column}'. {hint}")
    if noise.kind == "correlated" and not has_time(table):
        raise InputError(f"{key}.kind: correlated needs time stamps. Set data.time.")
    if column and np.any(table[column] <= 0):
        raise InputError(f"{key}.sd_column: '{column}' must be above zero.")
    if part.discrepancy:
        require_inputs(part, part.discrepancy.inputs)


def require_inputs(part: Problem, names: Collection[str] | None) -> None:
    """For a Gaussian process over these `names`, or by default the simulator's coordinates."""
    if not part.prepared.variables(names or part.prepared.coordinates).size:
        raise InputError(
            f"{part.model_name.upper()} needs an input to vary with. Name one in simulator.inputs, "
            f"or use {'m2' if part.simulator.gives_tables else 'm1'}."
        )


def linked_runs(part: Problem, outputs: Floats) -> Floats:
    """The runs' `outputs` on the scale of the family."""
    if part.family.is_log and (outputs <= 0).any():
        raise InputError(
            f"{section(part, 'noise')}.family: under lognormal the emulator learns the log "
            f"of {part.data.name}, but a run gave {outputs[outputs <= 0][0]:g}. Narrow the priors, "
            "or use family: normal."
        )
    return part.family.link(outputs)


def check(problem: Problem) -> None:
    _check_size(problem)
    _check_parameters(problem)
    if not problem.simulator.has_code and problem.emulator is None:
        raise InputError("A table of runs needs an emulator: use model m2 or m4.")
    problem.simulator.check_data(problem.data)
    for part in problem.parts:
        _check_errors(part)
        _check_family(part)
