"""The quantities that a calibration is asked for. They are of its own rows, and so cost no run,
unless the simulator gives rows that were not measured."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxcal.analysis.scenario import Scenario
from jaxcal.analysis.situation import NewData, Situation
from jaxcal.data import WARM_UP
from jaxcal.errors import InputError, JaxcalError, Topic
from jaxcal.fit import Fit
from jaxcal.model.problem import Problem
from jaxcal.questions.draws import (
    LEAST_RUNS,
    SPARE_RUNS,
    USUAL_RUNS,
    Draws,
    chosen_draws,
    every_draw,
    usual_paths,
)
from jaxcal.questions.names import Names
from jaxcal.questions.paths import Paths, paths_in
from jaxcal.questions.quantities import Quantity, Questions, described
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import QuantitySummary


def check(problem: Problem, quantities: Mapping[str, Quantity]) -> None:
    """Raise InputError for a fault in them, before any run."""
    if quantities:
        Questions(quantities, Names(problem, problem.data.inputs))


def _own_rows(fit: Fit, workspace: Workspace) -> Situation:
    """Those that were used, or all that it gives; of a series code, all but its warm-up."""
    data = fit.data
    simulator = fit.problem.simulator
    rows = np.union1d(data.rows, fit.problem.unmeasured[1])
    new = NewData(data.inputs.iloc[rows], data.step_seconds)
    if simulator.is_series:
        is_early = data.inputs.reindex(columns=[WARM_UP])[WARM_UP].to_numpy() > 0
        new = NewData(data.inputs[~is_early], data.step_seconds, data.inputs[is_early], False)
    return Situation(fit, new, Scenario(simulator), workspace)


class _Sample(NamedTuple):
    situation: Situation
    draws: Draws
    paths: Paths


def _runs_left(situation: Situation) -> int | None:
    """Of the calibration's budget, if the rows need runs and it holds fewer than they may take."""
    fit = situation.fit
    budget = fit.problem.inference.max_runs
    if not (budget and situation.simulator.gives_every_row):
        return None
    if not any(map(situation.needs_runs, fit.outputs)):
        return None
    left = budget - situation.simulator.calls.made
    if left < LEAST_RUNS:
        raise InputError(
            "the quantities: the budget left no runs for rows that were not measured. Raise "
            f"inference.max_runs by {USUAL_RUNS}, or ask with `predict --quantity`."
        )
    return left if left < USUAL_RUNS + SPARE_RUNS else None


def _sample(situation: Situation, outputs: frozenset[str]) -> _Sample | None:
    """At the rows where an emulation gives all these `outputs`; None if there is no such row."""
    fit = situation.fit
    if fit.emulation and outputs and not situation.simulator.gives_every_row:
        given = [situation.emulated(own) for own in fit.outputs if own.data.name in outputs]
        if not (is_kept := np.all(given, axis=0)).any():
            return None
        situation = situation if is_kept.all() else situation.only(is_kept)
    draws = every_draw(fit)
    if outputs:
        draws = chosen_draws([situation], outputs, usual_paths([situation]), _runs_left(situation))
    return _Sample(situation, draws, paths_in(situation, outputs, draws).at(situation.known))


def _answer(
    name: str,
    quantity: Quantity,
    situation: Situation,
    sample_of: Callable[[frozenset[str]], _Sample | None],
    workspace: Workspace,
) -> QuantitySummary:
    fit = situation.fit
    questions = Questions.about({name: quantity}, situation)
    if (sample := sample_of(frozenset(questions.outputs))) is None:
        raise InputError(f"quantities.{name}: its outputs were never measured at the same row.")
    kept = len(sample.situation.live)
    if left_out := len(situation.live) - kept:
        workspace.notes.append(
            f"{name} is of the {kept:,} rows that were measured, since the other "
            f"{left_out:,} would take further runs. `predict --quantity` makes those."
        )
        questions = Questions.about({name: quantity}, sample.situation)
    table = described(fit, {name: questions.of_paths(name, sample.paths, sample.draws)}, workspace)
    workspace.warn(Topic.PREDICTION, *questions.warnings(fit.data.step_seconds))
    return {
        "expression": quantity if isinstance(quantity, str) else None,
        "is_probability": name in table.attrs["probabilities"],
        **table.loc[name].to_dict(),  # type: ignore[typeddict-item]
    }


def answered(
    fit: Fit, quantities: Mapping[str, Quantity], workspace: Workspace
) -> dict[str, QuantitySummary]:
    """One that has no answer gets a warning, since an error would lose the calibration."""
    situation = _own_rows(fit, workspace.aside())
    sample_of = cache(partial(_sample, situation))  # quantities of the same outputs share paths
    answers = {}
    for name, quantity in quantities.items():
        try:
            answers[name] = _answer(name, quantity, situation, sample_of, workspace)
        except JaxcalError as error:
            workspace.warn(Topic.PREDICTION, f"Left out {error}")
    return answers
