"""A finished calibration, as users hold it."""

import copy
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcal.analysis import prior_band, residuals
from jaxcal.analysis.folds import Folds, make_folds
from jaxcal.analysis.forecast import Forecast, NewData
from jaxcal.analysis.screening import screen
from jaxcal.analysis.totals import totals
from jaxcal.analysis.validation import cross_validate
from jaxcal.calibration.calibrate import calibrate
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.problem import Problem
from jaxcal.errors import InputError
from jaxcal.io import files, store
from jaxcal.io.frames import as_table
from jaxcal.io.new_data import read_new
from jaxcal.report.labels import parameter_table
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.settings.data import Selection
from jaxcal.settings.model import Validation
from jaxcal.version import __version__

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


def screened(problem: Problem, workspace: Workspace) -> Findings:
    findings, outputs = screen(problem, workspace)
    return Findings(
        findings, "screening", prior_band.band(outputs, problem.data), problem.data.name
    )


def validated(fit: Fit, folds: Folds, workspace: Workspace) -> Findings:
    scores, table = cross_validate(fit, folds, workspace)
    return Findings(scores, "validation", table)


class Result:
    """Made by `calibrate`, `run` and `load`. See docs/library.md."""

    def __init__(
        self, fit: Fit, device: str = "auto", reading: dict[str, Any] | None = None
    ) -> None:
        self._fit, self._device, self._reading = fit, device, reading or {}

    @classmethod
    def _of(cls, problem: Problem, workspace: Workspace, device: str) -> "Result":
        fit = calibrate(problem, workspace)
        result, data = cls(fit, device), fit.data
        with workspace.progress.stage("residuals"):
            result._fitted = residuals.fitted_rows(fit, workspace)
            thetas = prior_band.prior_thetas(fit)
            prior_total = prior_band.prior_total(
                fit.model, problem.simulator, data, thetas, workspace
            )
        fit.summary = {
            "format_version": store.FORMAT_VERSION,
            "jaxcal_version": __version__,
            **fit.summary,
            "observed": {"name": data.name, "unit": data.unit},
            "residuals": residuals.describe_residuals(result._fitted, data.step_seconds),
            "prior_total": prior_total,
            "warnings": list(dict.fromkeys(workspace.warnings)),
            "seconds": dict(workspace.progress.seconds),
        }
        return result

    @property
    def info(self) -> dict[str, Any]:
        """All that `summary.json` holds."""
        return copy.deepcopy(self._fit.summary)

    @property
    def converged(self) -> bool:
        return bool(self._fit.summary["converged"])

    @property
    def warnings(self) -> list[str]:
        return list(self._fit.summary["warnings"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """For each parameter and hyperparameter, an array of chain × draw."""
        return {name: values.copy() for name, values in self._fit.draws.items()}

    def summary(self) -> pd.DataFrame:
        """One row for each parameter and hyperparameter."""
        return pd.DataFrame.from_dict(self._fit.summary["parameters"], orient="index", dtype=float)

    def predict(
        self, x: Any, *, plant: Mapping[str, float] | None = None, draws: int | None = None
    ) -> pd.DataFrame:
        """A new measurement at each row of `x`: a table, a file, or a list of files."""
        with working(self._device) as workspace:
            return self._forecast(x, workspace, plant, draws)(None)

    def totals(
        self,
        x: Any,
        period: str = "all",
        *,
        plant: Mapping[str, float] | None = None,
        draws: int | None = None,
        observed: bool = True,
    ) -> pd.DataFrame:
        """Sums by `day`, `month`, `year` or `all`; `observed=False` ignores any measurements."""
        with working(self._device) as workspace:
            return self._forecast(x, workspace, plant, draws, observed)(period)

    def _forecast(
        self,
        x: Any,
        workspace: Workspace,
        plant: Mapping[str, float] | None = None,
        draws: int | None = None,
        observed: bool = True,
        selection: Selection | None = None,
    ) -> Callable[[str | None], pd.DataFrame]:
        """A function from a period to its totals, or from None to the rows' predictions."""
        fit, changes = self._fit, dict(plant or {})
        if draws is not None and draws < 1:
            raise InputError(f"draws must be at least 1, not {draws}.")
        if isinstance(x, str | os.PathLike | list | tuple):
            paths = [Path(path) for path in (x if isinstance(x, list | tuple) else [x])]
            table = read_new(paths, fit, self._reading, selection or Selection(), changes)
        else:
            table = as_table(x, fit.encoder.simulator.needs_time)
        workspace.warnings += table.warnings
        values = table.values.where(np.isfinite(table.values))
        measured = (
            values[fit.data.name].to_numpy() if observed and fit.data.name in values else None
        )
        new = NewData(values, measured, table.step_seconds or fit.data.step_seconds)
        forecast = Forecast(fit, new, changes, draws, workspace)

        def answer(period: str | None) -> pd.DataFrame:
            frame = forecast.of_rows() if period is None else totals(forecast, period)
            if period is None and table.to_centre:
                frame.index -= table.to_centre  # the file's own stamps
            frame.attrs = {"name": fit.data.name, "unit": fit.data.unit}
            frame.attrs |= {"warnings": list(workspace.warnings), "notes": list(workspace.notes)}
            return frame

        return answer

    def prior_band(self) -> pd.DataFrame:
        """The code's central 90 % under the priors alone, at the calibration rows."""
        with working(self._device) as workspace:
            rows = residuals.shown_rows(len(self._fit.data.observed))
            return prior_band.prior_band(self._fit, rows, workspace)

    def _problem(self) -> Problem:
        if self._fit.problem is None:
            raise InputError("A loaded result has no priors to work from. Use its config instead.")
        return self._fit.problem

    def validate(self, *, executor: Executor | None = None, **settings: Any) -> dict[str, Any]:
        """Cross-validate; the settings are those of a config's `validation` section."""
        folds = make_folds(self._problem(), Validation(**settings))
        with working(self._device, executor) as workspace:
            return validated(self._fit, folds, workspace)

    def screen(self) -> dict[str, Any]:
        """Rank the parameters by their influence."""
        with working(self._device) as workspace:
            return screened(self._problem(), workspace)

    @cached_property
    def _fitted(self) -> pd.DataFrame:
        with working(self._device) as workspace:
            return residuals.fitted_rows(self._fit, workspace)

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures, by name."""
        from jaxcal.report.page import figures

        return figures(self._fit, self._fitted, self.prior_band())

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write `posterior.nc`, `summary.json` and `report.html`."""
        contents = self._contents(self._report() if report else None)
        files.write_files(Path(folder), contents)
        return Path(folder)

    def _report(self) -> str:
        from jaxcal.report.page import page

        return page(self._fit, self.figures())

    def _contents(self, report: str | None) -> dict[str, bytes | str]:
        return {
            store.FILE_NAME: store.to_netcdf(self._fit, self._reading),
            "summary.json": files.as_json(self._fit.summary),
            **({"report.html": report} if report else {}),
        }

    def _heading(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{self._fit.summary['model'].upper()}, {self._fit.summary['sampler']}, {state}"

    def __repr__(self) -> str:
        return "\n".join([self._heading(), parameter_table(self._fit).to_string(), *self.warnings])

    def _repr_html_(self) -> str:
        from html import escape

        lines = map("<p>{}</p>".format, map(escape, [self._heading(), *self.warnings]))
        return "".join(lines) + parameter_table(self._fit).to_html()
