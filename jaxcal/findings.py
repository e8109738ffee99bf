"""What validation, comparison and screening return: plain data that can also be drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxcal.analysis.folds import Folds
from jaxcal.analysis.screening import screen
from jaxcal.analysis.validation import cross_validate
from jaxcal.checks import prior_band
from jaxcal.emulation.base import Emulation
from jaxcal.fit import Fit
from jaxcal.model.problem import Problem
from jaxcal.report.labels import with_unit
from jaxcal.runtime.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Findings(dict[str, Any]):
    """What a command writes as JSON; `jaxcal.plot` draws it."""

    def __init__(self, values: Mapping[str, Any], drawing: str, *extra: Any) -> None:
        super().__init__(values)
        self._drawing, self._extra = drawing, extra

    def _figure(self) -> "Figure":
        from jaxcal.report import findings

        return getattr(findings, self._drawing)(self, *self._extra)


def screened(problem: Problem, emulation: Emulation | None, workspace: Workspace) -> Findings:
    findings, outputs = screen(problem, emulation, workspace)
    pairs = zip(problem.outputs, outputs, strict=True)
    bands = {with_unit(p.data.name, p.data.unit): prior_band.band(own, p.data) for p, own in pairs}
    return Findings(findings, "screening", bands)


def validated(fit: Fit, folds: Folds, workspace: Workspace) -> Findings:
    scores, table = cross_validate(fit, folds, workspace)
    return Findings(scores, "validation", table)
