"""Refuse, before any work, a problem that can be seen to be wrong or is not supported."""

import math
from collections.abc import Collection

import numpy as np

from jaxcal.data import has_time, labels_of
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.model.problem import RESERVED, OutputProblem, Problem
from jaxcal.model.scales import Scale
from jaxcal.settings.priors import ByGroup, shape_of

MOST_UNKNOWNS = 2000  # the search for a mode costs their cube: minutes here, and hours far beyond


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


def simulator_parameters(problem: Problem) -> list[str]:
    """Those that the simulator must take: a vector's each apart, and none of a family's own."""
    blocks = problem.layout.blocks
    names = [name for own in blocks for name in ([own.name] if own.by else own.elements)]
    of_families = {name for output in problem.outputs for name in output.family.parameters}
    return [name for name in names if problem.simulator.takes(name) or name not in of_families]


def _check_parameters(problem: Problem) -> None:
    layout, settings = problem.layout, problem.inference
    populations = [name for block in layout.blocks for name in block.population]
    taken = {*problem.simulator.inputs, *populations, "chain", "draw"}
    for name in problem.parameters:
        if name.startswith(RESERVED) or name in taken:
            raise InputError(f"parameters: the name '{name}' is taken. Choose another.")
        if "/" in name or not name.strip():
            raise InputError(f"parameters: '{name}' cannot be stored. Use a name without '/'.")
    try:
        problem.constraints.check()
    except InputError as error:
        raise InputError(f"constraints: {error}") from None
    of_families = {name for output in problem.outputs for name in output.family.parameters}
    simulator = problem.simulator
    simulator.check_parameters(simulator_parameters(problem))
    if not simulator.has_code and (unknowns := of_families - problem.theta_space.fixed.keys()):
        raise InputError(
            f"noise.family reads {shortlist(sorted(unknowns))}, but with a table of runs every "
            "unknown must be one of its columns. Fix those, or use a family that is built in."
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


def _check_family(output: OutputProblem) -> None:
    family, values = output.family, output.data.observed
    key = output.section("noise")
    for faulty, fault in family.faults(values):
        if faulty.any():
            raise InputError(
                f"{key}.family: {family.name} needs {fault}, but {output.name} is "
                f"{values[faulty][0]:g} {output.first_of(faulty)}. Mend or blank those values, or "
                "use family: normal."
            )
    if family.scale != Scale() and output.discrepancy and output.discrepancy.rho != 1.0:
        raise InputError(
            f"{output.section('discrepancy')}.rho: under {family.name} noise a factor on the "
            "output is a constant in δ. Leave rho out, and set mean: linear."
        )
    is_censored = output.is_censored
    if is_censored and family.censoring_fault:
        raise InputError(
            f"{key}.family: {family.name} noise {family.censoring_fault}, and so cannot be "
            f"censored. But {output.name} is, "
            f"{output.first_of(np.asarray(output.data.sides) != 0)}. Use a "
            "continuous family, such as lognormal."
        )
    if is_censored and output.noise.covariance is not None:
        raise InputError(
            f"{key}.covariance: censoring needs errors that are independent, but {output.name} has "
            "a known covariance. Give its diagonal as sd_column, or blank the censored values."
        )
    if output.whole.inference.method == "least_squares" and not output.is_normal:
        subject = "censored measurements" if is_censored else f"{family.name} noise"
        raise InputError(
            f"inference.method: least_squares resamples residuals, which does not work with "
            f"{subject}. Use inference.method: mle."
        )


def _check_errors(output: OutputProblem) -> None:
    noise, table = output.noise, output.data.table
    key = output.section("noise")
    if (column := noise.sd_column) and column not in table:
        hint = suggestion(column, table)
        raise InputError(f"{key}.sd_column: the data has no column '{column}'. {hint}")
    if noise.kind == "correlated" and not has_time(table):
        raise InputError(f"{key}.kind: correlated needs time stamps. Set data.time.")
    if column and np.any(table[column] <= 0):
        raise InputError(f"{key}.sd_column: '{column}' must be above zero.")
    if output.discrepancy:
        require_inputs(output, output.discrepancy.inputs)


def require_inputs(output: OutputProblem, names: Collection[str] | None) -> None:
    """For a Gaussian process over these `names`, or by default the simulator's coordinates."""
    problem = output.whole
    if not output.prepared.variables(names or output.prepared.coordinates).size:
        raise InputError(
            f"{problem.model_name.upper()} needs an input to vary with. Name one in "
            f"simulator.inputs, or use {'m2' if problem.simulator.gives_tables else 'm1'}."
        )


def check(problem: Problem) -> None:
    _check_size(problem)
    _check_parameters(problem)
    if not problem.simulator.has_code and problem.emulator is None:
        raise InputError("A table of runs needs an emulator: use model m2 or m4.")
    problem.simulator.check_data(problem.data)
    for output in problem.outputs:
        _check_errors(output)
        _check_family(output)
