"""A finished calibration, as users hold it."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcal.analysis.emulated import emulated
from jaxcal.analysis.folds import Folds, make_folds
from jaxcal.analysis.screening import screen
from jaxcal.analysis.validation import cross_validate
from jaxcal.calibration.calibrate import calibrate
from jaxcal.checks import prior_band, residuals
from jaxcal.checks.assessment import assess_fit
from jaxcal.emulation.base import Emulation
from jaxcal.errors import InputError
from jaxcal.fit import Fit
from jaxcal.forecasting import Request, by_output, forecaster
from jaxcal.io import files
from jaxcal.model.problem import Problem
from jaxcal.report.labels import parameter_table, with_unit
from jaxcal.runtime.compute import computing
from jaxcal.runtime.journal import Journal
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.settings.model import Validation
from jaxcal.store import netcdf
from jaxcal.store.replicates import Groups, arviz_groups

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


class Result:
    """A finished calibration, made by `calibrate`, `run` or `load`."""

    def __init__(
        self, fit: Fit, device: str = "auto", reading: dict[str, Any] | None = None
    ) -> None:
        self._known, self._device, self._reading = fit, device, reading or {}
        # For a loaded result: makes the fit again, running its stored function.
        self._with_code: Callable[[], Fit] | None = None
        self._checks: Groups | None = None
        # Runs that a prediction makes are kept here, and in this folder if there is one.
        self._new_runs: dict[str, Any] = {}
        self._work: Path | None = None

    @property
    def _fit(self) -> Fit:
        """For work that may call the code. All else takes `_known`."""
        if self._with_code is not None:
            with computing(self._device):
                self._known, self._with_code = self._with_code(), None
        return self._known

    @classmethod
    def _of(cls, problem: Problem, workspace: Workspace, device: str) -> "Result":
        fit = calibrate(problem, workspace)
        result, summary = cls(fit, device), fit.summary
        result._work = workspace.folder
        with workspace.progress.stage("residuals"):
            result._fitted = assess_fit(fit, workspace)
        summary["format_version"], summary["warnings"] = netcdf.FORMAT_VERSION, workspace.warnings
        summary["notes"] = list(dict.fromkeys(workspace.notes))
        fit.summary["seconds"] = dict(workspace.progress.seconds)
        return result

    @property
    def info(self) -> dict[str, Any]:
        """All that `summary.json` holds."""
        return copy.deepcopy(dict(self._known.summary))

    @property
    def converged(self) -> bool:
        """Whether every check of the estimates passed. If not, do not rely on them."""
        return bool(self._known.summary["converged"])

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt the result, each with what to do about it."""
        return list(self._known.summary["warnings"])

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """For each parameter and hyperparameter, an array of chain × draw."""
        return {name: values.copy() for name, values in self._known.draws.items()}

    def summary(self) -> pd.DataFrame:
        """One row for each parameter and hyperparameter."""
        return pd.DataFrame.from_dict(
            self._known.summary["parameters"], orient="index", dtype=float
        )

    def predict(
        self,
        x: Any,
        *,
        plant: Mapping[str, float] | None = None,
        draws: int | None = None,
        history: bool | None = None,
        output: str | None = None,
    ) -> pd.DataFrame:
        """Predict a new measurement at each row, with its `mean`, `sd` and quantiles.

        With several outputs, the rows are repeated for each, and a column `output` names it. A
        group that was not calibrated is drawn from its population.

        Args:
            x: The new inputs: a DataFrame, a mapping of arrays, a file, or a list of files.
            plant: For another PV plant, its `latitude`, `longitude`, `tilt`, `azimuth` or size.
            draws: How many posterior draws to average over. The default is 32 to 256.
            history: For a series code, True runs on from the calibration's rows, and False starts
                afresh from the first new row. With neither it starts afresh, and warns.
            output: Under an emulator of whole runs, an output that the code gives but that was
                never measured, to predict in place of the measured ones.
        """
        with working(self._device) as workspace:
            return self._forecast(x, Request(plant, draws, history, output=output), workspace)(None)

    def totals(
        self,
        x: Any,
        period: str = "all",
        *,
        plant: Mapping[str, float] | None = None,
        draws: int | None = None,
        observed: bool = True,
        history: bool | None = None,
        years: int | Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Predict sums over periods, with P50, P90 and P99, from the rows' joint distribution.

        Args:
            x: The new inputs, as for `predict`.
            period: `day`, `month`, `year` or `all`.
            plant: As for `predict`.
            draws: As for `predict`.
            observed: If `x` has measurements, sum over the measured rows only, and compare.
            history: As for `predict`.
            years: Repeat one year of `x` in these calendar years, or in so many of them after the
                calibration. Totals by year then end with a line `lifetime`.
        """
        with working(self._device) as workspace:
            return self._forecast(
                x, Request(plant, draws, history, observed, years=years), workspace
            )(period)

    def _forecast(
        self, x: Any, request: Request, workspace: Workspace
    ) -> Callable[[str | None], pd.DataFrame]:
        fit = self._fit
        if fit.emulation and fit.emulation.calls_code:
            is_kept = self._work and os.access(self._work.parent, os.W_OK)
            workspace.runs = Journal(
                self._work / "runs.sqlite" if self._work and is_kept else None, self._new_runs
            )
        return forecaster(fit, self._reading, x, request, workspace)

    def emulate(self, thetas: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What the emulator says that the code would give, with no noise and no discrepancy.

        Args:
            thetas: A DataFrame, or a mapping of arrays, with a column for each parameter.

        Returns:
            The mean, and the sd of a new run about it. Each has a row for each θ, and a column for
            each observation in the order of the data.
        """
        with working(self._device) as workspace:
            return emulated(self._fit, thetas, workspace)

    def prior_band(self) -> pd.DataFrame:
        """The code's central 90 % under the priors alone, at the calibration rows."""
        return by_output(self._fit, self._prior_bands).copy()

    @cached_property
    def _prior_bands(self) -> list[pd.DataFrame]:
        with working(self._device) as workspace:
            return [
                prior_band.prior_band(
                    part, residuals.shown_rows(len(part.data.observed)), workspace
                )
                for part in self._fit.outputs
            ]

    def _problem(self) -> Problem:
        if any(prior is None for prior in self._fit.problem.parameters.values()):
            raise InputError("This result was stored with no priors. Use its config instead.")
        return self._fit.problem

    def validate(self, *, executor: Executor | None = None, **settings: Any) -> dict[str, Any]:
        """Cross-validate: the RMSE, CRPS and 90 % coverage of held-out rows.

        Args:
            executor: Where any refits go. The default is a local process for each core.
            **settings: `folds`, for k-fold; or `repeats` and `days`, to hold out random days;
                and `refit`, which is `when_needed` or `always`.
        """
        folds = make_folds(self._problem(), Validation(**settings))
        with working(self._device, executor) as workspace:
            return validated(self._fit, folds, workspace)

    def screen(self) -> dict[str, Any]:
        """Rank the parameters by their influence."""
        with working(self._device) as workspace:
            return screened(self._problem(), self._fit.emulation, workspace)

    @cached_property
    def _fitted(self) -> list[residuals.Fitted]:
        with working(self._device) as workspace:
            return [residuals.fitted_rows(part, workspace) for part in self._fit.outputs]

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures, by name."""
        from jaxcal.report.page import figures

        with working(self._device):
            return figures(self._fit, [own.table for own in self._fitted], self._prior_bands)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write `posterior.nc` and `summary.json`, and return the folder.

        Args:
            folder: Made if need be. An earlier result in it stays whole unless this one is.
            report: Whether to write `report.html` too.
        """
        with working(self._device) as workspace:
            contents = self._contents(self._report() if report else None, workspace)
        files.write_files(Path(folder), contents)
        return Path(folder)

    def _report(self) -> str:
        from jaxcal.report.page import page

        return page(self._fit, self.figures())

    def _count_calls(self, workspace: Workspace) -> None:
        """With those that the report and the stored result take, which are therefore made now."""
        fit = self._fit
        simulator = fit.problem.simulator
        self.prior_band()
        self._checks = arviz_groups(fit, self._fitted, workspace)
        if fit.emulation is None:
            simulator.storage_warning(fit.data.inputs)
            simulator.describe()
        fit.summary["simulator_calls"] = simulator.calls.made

    def _contents(self, report: str | None, workspace: Workspace) -> dict[str, bytes | str]:
        summary = self._known.summary.copy()
        summary["format_version"] = netcdf.FORMAT_VERSION
        fit = replace(self._known, summary=summary)
        if self._checks is None:
            self._checks = arviz_groups(fit, self._fitted, workspace)
        return {
            netcdf.FILE_NAME: netcdf.to_netcdf(fit, self._reading, self._checks, workspace),
            "summary.json": files.as_json(summary),
            **({"report.html": report} if report else {}),
        }

    def _heading(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{self._known.summary['model'].upper()}, {self._known.summary['sampler']}, {state}"

    def __repr__(self) -> str:
        return "\n".join(
            [self._heading(), parameter_table(self._known).to_string(), *self.warnings]
        )

    def _repr_html_(self) -> str:
        from html import escape

        lines = map("<p>{}</p>".format, map(escape, [self._heading(), *self.warnings]))
        return "".join(lines) + parameter_table(self._known).to_html()
