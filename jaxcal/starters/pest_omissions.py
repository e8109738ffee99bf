"""Name all that a PEST case holds and its config does not."""

from collections.abc import Iterable, Iterator

from jaxcal.errors import shortlist
from jaxcal.pest.case import Case
from jaxcal.pest.control import OBSERVATION_COLUMNS, PARAMETER_COLUMNS, Control
from jaxcal.pest.sections import Row
from jaxcal.starters.pest_priors import COVARIANCE_OPTIONS, RANGE_OPTION, SD_COLUMN

FORECAST_OPTIONS = ("forecasts", "predictions")

_USED_OPTIONS = (
    *(*FORECAST_OPTIONS, *COVARIANCE_OPTIONS, RANGE_OPTION),
    *("pestmode", "dpoint", "precis", "ntplfle", "ninsfle"),
)
_USED_SECTIONS = (
    *("control data", "parameter data", "observation data", "observation groups"),
    *("model command line", "model input", "model output", "model input/output"),
)
_OBSERVATION_COVARIANCE = ("obscov", "observation_covariance", "obscov_filename")
_ALL = 1000  # names in a list that must be whole


def _other_columns(rows: Iterable[Row], used: tuple[str, ...]) -> list[str]:
    present = dict.fromkeys(name for row in rows for name in row.cells)
    return [name for name in present if name not in (*used, SD_COLUMN)]


def _covariances_of_observations(control: Control) -> list[str]:
    groups = control.sections.get("observation groups")
    lines = groups.lines if groups and not groups.is_marked("external") else []
    named = [" ".join(line.words[1:]) for line in lines if len(line.words) > 1]
    return named + [given.value for given in [control.setting(*_OBSERVATION_COVARIANCE)] if given]


def _omitted(case: Case) -> Iterator[str]:
    control = case.control
    prior_information = control.sections.get("prior information")
    if prior_information and (rows := prior_information.rows(("pilbl",))):
        labels = [own for row in rows if (own := row.cells.get("pilbl", "&").lower()) != "&"]
        yield (
            f"the prior information ({shortlist(labels)}). Say what you know through the priors, "
            "or as constraints."
        )
    if control.says("pestmode", "regul"):
        yield "the regularisation, and any observations of its groups. The priors take its place."
    if named := _covariances_of_observations(control):
        yield (
            f"the covariances or targets of observations ({shortlist(named, _ALL)}). Their weights "
            "are used; for correlated errors, set noise.covariance."
        )
    if others := control.commands[len(case.commands) :]:
        yield f"the commands for derivatives ({shortlist(others)})."
    sections = [
        name
        for name, own in control.sections.items()
        if own.lines and name not in (*_USED_SECTIONS, "prior information")
    ]
    if sections:
        yield f"the sections {shortlist(sections, _ALL)}, which steer PEST's own solvers."
    options = [name for name in control.options if name not in _USED_OPTIONS]
    if control.classic or options:
        listed = f", and the options {shortlist(options, _ALL)}" * bool(options)
        yield f"the solver's settings in the control data{listed}."
    for things, entries, used in (
        ("parameter", control.parameters, PARAMETER_COLUMNS),
        ("observation", control.observations, OBSERVATION_COLUMNS),
    ):
        if columns := _other_columns((own.row for own in entries.values()), used):
            yield f"the columns {shortlist(columns, _ALL)} of the {things} data."


def omissions(case: Case) -> list[str]:
    return [f"Not carried over: {text}" for text in _omitted(case)]
