"""A config for a PEST case, with its observations as a table. The case itself is only read."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io.files import as_csv
from jaxcal.kinds.deck import is_jaxcals
from jaxcal.kinds.pest import missing_program
from jaxcal.model.posedness import MOST_UNKNOWNS
from jaxcal.pest.case import Case, config_name
from jaxcal.pest.control import Control, Observation
from jaxcal.spending import ample_budget
from jaxcal.starters.pest_omissions import FORECAST_OPTIONS, omissions
from jaxcal.starters.pest_priors import SD_COLUMN, priors_of
from jaxcal.starters.writing import CONFIG, Project, comment, entry, path_from, section

_DATA, _CORRELATIONS = "observations.csv", "correlations.csv"
_MOST_FIXED = 100  # that the config lists; any others keep their values all the same
_PESTS_OWN = (".pst", ".jco", ".jcb", ".rns", ".cov", ".unc")  # which no model reads
# How PEST++ marks the groups whose values are limits, as flags of censoring.
_LIMITS = {-1: ("l_", "less_", "<@"), 1: ("g_", "greater_", ">@")}


def _is_fitted(own: Observation, control: Control) -> bool:
    is_regularisation = control.says("pestmode", "regul") and own.group.startswith("regul")
    return own.weight > 0 and not (is_regularisation or _is_prediction(own, control))


def _is_prediction(own: Observation, control: Control) -> bool:
    return control.says("pestmode", "predict") and own.group == "predict"


def _observations(control: Control) -> pd.DataFrame:
    """One that is not fitted has no value, and no error for its prediction to include."""
    rows = []
    for own in control.observations.values():
        row = {"name": own.name, "group": own.group, "value": np.nan, "sd": 0.0, "limit": 0}
        if _is_fitted(own, control):
            sd = own.row.number(SD_COLUMN, 1 / own.weight)
            if not 0 < sd < np.inf:
                raise own.row.line.fault(
                    f"the standard deviation of {own.name} must be above zero."
                )
            limit = sum(flag for flag, starts in _LIMITS.items() if own.group.startswith(starts))
            row |= {"value": own.value, "sd": sd, "limit": limit}
        rows.append(row)
    table = pd.DataFrame(rows, columns=["name", "group", "value", "sd", "limit"])
    if table["value"].isna().all():
        heading = control.sections["observation data"].heading
        raise heading.fault("no observation has a weight, so there is nothing to calibrate on.")
    return table if table["limit"].any() else table.drop(columns="limit")


def _forecasts(control: Control) -> dict[str, str]:
    names = [name for name, own in control.observations.items() if _is_prediction(own, control)]
    if given := control.setting(*FORECAST_OPTIONS):
        for name in re.findall(r"""[^\s,"']+""", given.value.lower()):
            if name not in control.observations:
                hint = suggestion(name, control.observations)
                raise given.line.fault(f"the forecast '{name}' is no observation. {hint}")
            names.append(name)
    return {name: f"`value[{name}]`" if "]" in name else f"value[{name}]" for name in names}


def _is_a_project(path: Path) -> bool:
    return (
        is_jaxcals(path)
        or any(map(is_jaxcals, path.glob("*/")))
        or ((path / _DATA).exists() and (path / CONFIG).exists())
    )


def _copied(case: Case) -> list[str]:
    """All that lies in the case's folder now but PEST's own files, and what it names beyond."""
    control = case.control
    folder = control.path.parent
    pairs = [*control.templates, *control.instructions]
    own_files = {*control.files, *(pair.pest_file for pair in pairs)}
    own_files |= {folder / pair.model_file for pair in pairs}
    names = [
        path.name
        for path in sorted(folder.iterdir())
        if path.exists()
        and path not in own_files
        and not (path.name.startswith(".") or path.name == "__pycache__")
        and path.suffix.lower() not in _PESTS_OWN
        and not (path.is_dir() and _is_a_project(path))
    ]
    outside = [str(Path(pair.model_file).parent) for pair in pairs]
    outside += [word for command in case.commands for word in command.split()]
    outside = [os.path.normpath(name) for name in outside if name.startswith("../")]
    return names + [name for name in dict.fromkeys(outside) if os.path.exists(folder / name)]  # noqa: PTH110


def _remarks(case: Case, observations: pd.DataFrame) -> Iterator[str]:
    control = case.control
    parameters = control.parameters.values()
    adjustable = sum(own.is_adjustable for own in parameters)
    tied = sum(own.parent is not None for own in parameters)
    fitted = observations["value"].count()
    yield (
        f"{control.path.name} has {adjustable:,} adjustable parameters, {tied:,} tied and "
        f"{len(parameters) - adjustable - tied:,} fixed. {fitted:,} observations are fitted, and "
        f"{len(observations) - fitted:,} only predicted."
    )
    has_sds = any(SD_COLUMN in own.row.cells for own in control.observations.values())
    yield (
        f"Each error's sd is {f'its {SD_COLUMN}, or else ' * has_sds}one over its weight. If the "
        "weights only balance the groups, give the real errors in the column sd."
    )
    if "limit" in observations:
        groups = observations["group"][observations["limit"] != 0].unique()
        yield f"As in PEST++, the values of {shortlist(groups)} are limits, so they are censored."
    if renamed := [own.name for own in parameters if config_name(own.name) != own.name]:
        yield f"{shortlist(renamed)} had to be renamed, to {shortlist(map(config_name, renamed))}."
    if adjustable > MOST_UNKNOWNS:
        yield f"At most {MOST_UNKNOWNS:,} parameters can be calibrated. Fix or tie the others."
    if program := missing_program(case.commands[0], control.path.parent):
        yield f"'{program}' is not found here. Install it, or change simulator.command."


def project_of(path: Path, folder: Path) -> Project:
    case = Case(path)
    control = case.control
    priors = priors_of(control)
    if not priors.by_name:
        raise control.sections["parameter data"].heading.fault("no parameter is adjustable.")
    if len(set(map(config_name, control.parameters))) < len(control.parameters):
        raise InputError(f"{path}: two names differ only by / and _. Rename one.")
    observations = _observations(control)
    notes = [*_remarks(case, observations), *priors.notes, *omissions(case)]
    others = (own for own in control.parameters.values() if not (own.is_adjustable or own.parent))
    fixed = {config_name(own.name): own.initial for own in others}
    parameters: dict[str, Any] = priors.by_name | (fixed if len(fixed) <= _MOST_FIXED else {})
    data = {"path": _DATA, "observed": "value"}
    simulator = [
        entry("kind", "pest"),
        entry("path", path_from(folder, path)),
        entry("command", case.commands, "lines for the shell"),
        entry("copied", _copied(case), "move large files that are only read to `linked`"),
    ]
    lines = [
        *map(comment, notes),
        entry("model", "m1"),
        entry("data", data | ({"censored": "limit"} if "limit" in observations else {})),
        section("simulator", simulator),
        entry("noise", {"sd_column": "sd"}),
        entry("inference", {"max_runs": ample_budget(len(priors.by_name))}),
    ]
    files = {_DATA: as_csv(observations)}
    if forecasts := _forecasts(control):
        lines.append(section("quantities", [entry(*own) for own in forecasts.items()]))
    if priors.correlations is not None:
        lines.append(entry("correlations", _CORRELATIONS))
        files[_CORRELATIONS] = as_csv(priors.correlations.reset_index(names=""))
    lines.append(section("parameters", [entry(*own) for own in parameters.items()]))
    steps = [f"jaxcal run {folder / CONFIG}"]
    if observations["value"].isna().any():
        steps.append(f"jaxcal predict {Path('results', Path(CONFIG).stem)} {folder / _DATA}")
    return Project(files | {CONFIG: "\n".join(lines) + "\n"}, tuple(notes), tuple(steps))
