"""The `predict` command."""

import re
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from jaxcal.analysis.totals import PERIODS
from jaxcal.api import load, plot
from jaxcal.cli import tables
from jaxcal.config.loading import overridden
from jaxcal.errors import InputError, suggestion
from jaxcal.forecasting import Request
from jaxcal.io import files
from jaxcal.report.canvas import as_pngs
from jaxcal.runtime.workspace import working
from jaxcal.settings.base import Finite, Settings, first_fault
from jaxcal.settings.data import Selection


class _Changes(Settings):
    data: Selection = Selection()
    simulator: dict[str, Finite] | None = None


def _years(text: str | None) -> int | range | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"(\d{1,4})(?:[-:–](\d{4}))?", text.strip())):
        raise InputError(
            f"--years: write their number, as 25, or a span, as 2030-2054, not '{text}'."
        )
    return range(int(found[1]), int(found[2]) + 1) if found[2] else int(found[1])


def predict_files(
    folder: Path,
    paths: list[Path],
    period: str | None,
    output: Path | None,
    overrides: dict[str, Any],
    observed: bool,
    draws: int | None,
    history: bool | None,
    unmeasured: str | None,
    years: str | None,
    trust: bool,
    device: str,
    progress: bool,
) -> None:
    period = period and period.lower()
    if period is not None and period not in PERIODS:
        raise InputError(f"--total: '{period}' is not a period. {suggestion(period, PERIODS)}")
    try:
        changes = _Changes.model_validate(overridden({}, overrides))
    except ValidationError as error:
        raise InputError("--set {}: {}".format(*first_fault(error))) from None
    result = load(folder, device=device, trust=trust)
    output = output or (folder.parent if folder.is_file() else folder)
    files.require_writable(output)
    with working(device, progress=progress) as workspace:
        answers = {}
        with workspace.progress.stage("prediction"):
            options = (observed, changes.data, unmeasured, _years(years))
            request = Request(changes.simulator, draws, history, *options)
            answer = result._forecast(paths, request, workspace)
            if period is not None:
                answers["totals"] = answer(period)
            answers["predictions"] = answer(None)
        contents = {f"{name}.csv": files.as_csv(table) for name, table in answers.items()}
        for name in contents:
            if (output / name).resolve() in [path.resolve() for path in paths]:
                raise InputError(
                    f"{output / name} is an input, and would be overwritten. Set --output."
                )
        pngs = as_pngs(map(plot, answers.values()))
        figures = dict(zip((f"{name}.png" for name in answers), pngs, strict=True))
        files.write_files(output, contents | figures)
        tables.forecast(next(iter(answers.values())))
        for note in dict.fromkeys(workspace.notes):
            tables.say(note)
    tables.say(f"Saved {' and '.join(contents)} in {output}")
