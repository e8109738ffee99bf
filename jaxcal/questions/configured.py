"""The quantities that a calibration is asked for. They are of its own rows, and cost a budget of
runs nothing."""

from collections.abc import Mapping

import numpy as np

from jaxcal.analysis.scenario import Scenario
from jaxcal.analysis.situation import NewData, Situation
from jaxcal.data import WARM_UP
from jaxcal.errors import InputError, Topic
from jaxcal.fit import Fit
from jaxcal.model.problem import Problem
from jaxcal.questions.draws import chosen_draws, usual_paths
from jaxcal.questions.names import Names
from jaxcal.questions.quantities import Quantity, Questions, described
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import QuantitySummary


def check(problem: Problem, quantities: Mapping[str, Quantity]) -> None:
    """Raise InputError for a fault in them, before any run."""
    if quantities:
        Questions(quantities, Names(problem, problem.data.inputs))


def _own_rows(fit: Fit, workspace: Workspace) -> Situation:
    """Those that were used; or of a series code, all but those of its warm-up."""
    data = fit.data
    simulator = fit.problem.simulator
    new = NewData(data.inputs.iloc[np.unique(data.rows)], data.step_seconds)
    if simulator.is_series:
        is_early = data.inputs.reindex(columns=[WARM_UP])[WARM_UP].to_numpy() > 0
        new = NewData(data.inputs[~is_early], data.step_seconds, data.inputs[is_early], False)
    return Situation(fit, new, Scenario(simulator), workspace)


def _answer(
    name: str, quantity: Quantity, situation: Situation, workspace: Workspace
) -> QuantitySummary:
    fit = situation.fit
    questions = Questions.about({name: quantity}, situation)
    if emulation := fit.emulation:
        is_given = np.ones(len(situation.inputs), bool)
        for output in fit.problem.outputs:
            if output.name in questions.outputs:
                is_given &= emulation.gives(output, situation.simulator, situation.inputs)
        if not (is_kept := is_given[situation.wanted]).any():
            raise InputError(f"quantities.{name}: its outputs were never measured at the same row.")
        if not is_kept.all():
            workspace.notes.append(
                f"{name} is of the {is_kept.sum():,} rows that were measured, since the other "
                f"{(~is_kept).sum():,} would take further runs. `predict --quantity` makes those."
            )
            situation = situation.only(is_kept)
            questions = Questions.about({name: quantity}, situation)
    draws = chosen_draws([situation], questions.outputs, usual_paths([situation]), None)
    table = described(fit, questions.drawn(situation, draws), workspace)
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
    answers = {}
    for name, quantity in quantities.items():
        try:
            answers[name] = _answer(name, quantity, situation, workspace)
        except InputError as error:
            workspace.warn(Topic.PREDICTION, f"Left out {error}")
    return answers
