"""The commands that ask about a stored result: `predict` and `worth`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pydantic import ValidationError

from jaxcal.analysis.totals import PERIODS
from jaxcal.api import load, plot
from jaxcal.cli import tables
from jaxcal.config.loading import overridden
from jaxcal.errors import InputError, suggestion
from jaxcal.forecasting import Request
from jaxcal.io import files
from jaxcal.report.canvas import as_pngs
from jaxcal.result import Result
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.base import Settings, first_fault
from jaxcal.settings.data import Selection


class _Changes(Settings):
    data: Selection = Selection()
    simulator: dict[str, Any] | None = None


class Options(NamedTuple):
    """Those that both commands take."""

    folder: Path
    output: Path | None
    overrides: dict[str, Any]
    draws: int | None
    history: bool | None
    max_runs: int | None
    trust: bool
    device: str
    progress: bool

    def request(self) -> Request:
        try:
            changes = _Changes.model_validate(overridden({}, self.overrides))
        except ValidationError as error:
            raise InputError("--set {}: {}".format(*first_fault(error))) from None
        return Request(changes.simulator, self.draws, self.history, self.max_runs, changes.data)

    def opened(self, answers: Sequence[str], inputs: Sequence[Path]) -> tuple[Result, Path]:
        """The result, and the folder to which the `answers` can be written."""
        result = load(self.folder, device=self.device, trust=self.trust)
        output = self.output or (self.folder.parent if self.folder.is_file() else self.folder)
        files.require_writable(output)
        for target in (output / f"{name}.csv" for name in answers):
            if target.resolve() in [path.resolve() for path in inputs]:
                raise InputError(f"{target} is an input, and would be overwritten. Set --output.")
        return result, output


def _years(text: str | None) -> int | range | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d{1,4})(?:[-:–](\d{4}))?", text.strip())):
        raise InputError(
            f"--years: write their number, as 25, or a span, as 2030-2054, not '{text}'."
        )
    return range(int(found[1]), int(found[2]) + 1) if found[2] else int(found[1])


def _quantities(assignments: Sequence[str]) -> dict[str, str]:
    """From `NAME=EXPRESSION`. Without a name, the text is its own."""
    quantities: dict[str, str] = {}
    for text in assignments:
        found = re.fullmatch(r"\s*(\w[\w .-]*?)\s*=(?!=)\s*(.*)", text, re.DOTALL)
        name, expression = found.groups() if found else (text.strip(), text.strip())
        if quantities.setdefault(name, expression) != expression:
            raise InputError(f"--quantity: two are named '{name}'. Rename one.")
    return quantities


def _save(answers: Mapping[str, pd.DataFrame], output: Path, workspace: Workspace) -> None:
    drawn = {name: plot(table) for name, table in answers.items() if name != "quantities"}
    figures = dict(zip((f"{name}.png" for name in drawn), as_pngs(drawn.values()), strict=True))
    contents = {
        f"{name}.csv": files.as_csv(table.reset_index() if name == "quantities" else table)
        for name, table in answers.items()
    }
    files.write_files(output, contents | figures)
    for note in dict.fromkeys(workspace.notes):
        tables.say(note)
    if runs := workspace.effort.new_runs:
        tables.say(f"New runs of the simulator: {runs:,}.")
    tables.say(f"Saved {' and '.join(contents)} in {output}")


def predict_files(
    options: Options,
    paths: list[Path],
    period: str | None,
    observed: bool,
    unmeasured: str | None,
    years: str | None,
    assignments: list[str],
    baseline: Path | None,
) -> None:
    period = period and period.lower()
    if period is not None and period not in PERIODS:
        raise InputError(f"--total: '{period}' is not a period. {suggestion(period, PERIODS)}")
    if baseline and not assignments:
        raise InputError("--baseline: only quantities are compared. Add a --quantity.")
    quantities = _quantities(assignments)
    request = options.request()._replace(
        observed=observed, output=unmeasured, years=_years(years), shares_runs=bool(quantities)
    )
    names = ["quantities"] * bool(quantities) + ["totals"] * bool(period) + ["predictions"]
    result, output = options.opened(names, [*paths, *filter(None, [baseline])])
    with result._working(progress=options.progress) as workspace:
        answers = {}
        with workspace.progress.stage("prediction"):
            if quantities:
                asker = result._asker(request, workspace)
                answers["quantities"] = asker.quantities(paths, quantities, baseline)
            answer = result._forecast(paths, request, workspace)
            if period is not None:
                answers["totals"] = answer(period)
            answers["predictions"] = answer(None)
        tables.forecast(answers.get("totals", answers["predictions"]))
        if quantities:
            tables.quantities(answers["quantities"], is_change=baseline is not None)
        _save(answers, output, workspace)


def worth_of_files(
    options: Options, candidates: Path, paths: list[Path], assignment: str, best: int
) -> None:
    request = options.request()
    result, output = options.opened(["worth"], [candidates, *paths])
    with result._working(progress=options.progress) as workspace:
        with workspace.progress.stage("worth"):
            asker = result._asker(request, workspace)
            table = asker.worth(candidates, paths, _quantities([assignment]), best)
        tables.worth(table)
        _save({"worth": table}, output, workspace)
