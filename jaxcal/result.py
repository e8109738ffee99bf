"""A finished calibration, as users hold it."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcal.analysis.emulated import emulated
from jaxcal.analysis.folds import make_folds
from jaxcal.analysis.scenario import is_costly
from jaxcal.asking import SAMPLED_PATHS, Asker
from jaxcal.calibration.calibrate import calibrate
from jaxcal.checks import prior_band, residuals
from jaxcal.checks.assessment import assess_fit
from jaxcal.errors import InputError
from jaxcal.findings import screened, validated
from jaxcal.fit import Fit
from jaxcal.forecasting import Request, by_output, forecaster
from jaxcal.io import files
from jaxcal.model.problem import Problem
from jaxcal.questions import configured
from jaxcal.questions.quantities import Quantity
from jaxcal.report.labels import parameter_table
from jaxcal.runtime.compute import computing, placed
from jaxcal.runtime.journal import Journal
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.settings.model import Validation
from jaxcal.store import netcdf
from jaxcal.store.replicates import Groups, arviz_groups

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def _changes(
    plant: Mapping[str, Any] | None, simulator: Mapping[str, Any] | None
) -> Mapping[str, Any] | None:
    if plant and simulator:
        raise InputError("plant and simulator both change the simulator's keys. Give only one.")
    return plant or simulator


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

    @contextmanager
    def _working(
        self, executor: Executor | None = None, progress: bool = False
    ) -> Iterator[Workspace]:
        """Under `auto`, on the kind of device that the calibration took."""
        job = working(self._device, executor, progress=progress, callers=2)
        with job as workspace, placed(self._known.summary["device"]):
            yield workspace

    @classmethod
    def _of(
        cls, problem: Problem, workspace: Workspace, device: str, quantities: Mapping[str, Quantity]
    ) -> "Result":
        fit = calibrate(problem, workspace)
        result, summary = cls(fit, device), fit.summary
        result._work = workspace.folder
        with workspace.progress.stage("residuals"), placed(summary["device"]):
            result._fitted = assess_fit(fit, workspace)
        if quantities:
            with workspace.progress.stage("quantities"), placed(summary["device"]):
                summary["quantities"] = configured.answered(fit, quantities, workspace)
            summary["simulator_calls"] = problem.simulator.calls.made
        summary["format_version"], summary["warnings"] = netcdf.FORMAT_VERSION, workspace.warnings
        summary["notes"] = list(dict.fromkeys(workspace.notes))
        result._take_stock(workspace)
        return result

    def _take_stock(self, workspace: Workspace) -> None:
        self._known.summary["device_calls"] = workspace.effort.device_calls
        self._known.summary["seconds"] = dict(workspace.progress.seconds)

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
        simulator: Mapping[str, Any] | None = None,
        max_runs: int | None = None,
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
            simulator: As for `sample`. For a PV plant, it is the same as `plant`.
            max_runs: As for `sample`.
        """
        request = Request(_changes(plant, simulator), draws, history, max_runs, output=output)
        with self._working() as workspace:
            return self._forecast(x, request, workspace)(None)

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
        simulator: Mapping[str, Any] | None = None,
        max_runs: int | None = None,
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
            simulator: As for `predict`.
            max_runs: As for `sample`.
        """
        changes = _changes(plant, simulator)
        request = Request(changes, draws, history, max_runs, observed=observed, years=years)
        with self._working() as workspace:
            return self._forecast(x, request, workspace)(period)

    def sample(
        self,
        x: Any,
        draws: int = SAMPLED_PATHS,
        *,
        noise: bool = False,
        simulator: Mapping[str, Any] | None = None,
        history: bool | None = None,
        max_runs: int | None = None,
        executor: Executor | None = None,
    ) -> "xr.Dataset":
        """Draw whole paths of the real system: the code and its discrepancy, at all rows jointly.

        Calls with the same `draws` and `max_runs` use the same parameters and the same discrepancy
        in each path, so one scenario's paths can be subtracted from another's.

        Args:
            x: The new inputs, as for `predict`.
            draws: How many paths.
            noise: Whether to add the errors of measurements, with any drift.
            simulator: Keys of the simulator to change for this question, such as a program's
                `template`, a `function`, or a PV plant's `tilt`.
            history: As for `predict`.
            max_runs: The most calls of the code that each scenario may take. By default a costly
                code is run at 50 values of θ, which several paths then share.
            executor: Where runs go. The default is a local process for each core.

        Returns:
            A variable for each output, `draw` by `row`. Its coordinates are the parameters of each
            draw, and the inputs, labels and UTC time of each row.
        """
        with self._working(executor) as workspace:
            asker = self._asker(Request(simulator, draws, history, max_runs), workspace)
            return asker.sample(x, noise)

    def quantities(
        self,
        x: Any,
        quantities: Mapping[str, Quantity] | None = None,
        *,
        simulator: Mapping[str, Any] | None = None,
        baseline: Any = None,
        draws: int | None = None,
        history: bool | None = None,
        max_runs: int | None = None,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Give the distribution of numbers that are made of a path, its inputs and the parameters.

        Args:
            x: The new inputs, as for `predict`.
            quantities: By name, expressions such as `"max(flow)"` or `"max(flow) > 50"`. A function
                may stand for one: it takes a mapping from the same names to one path's values. The
                default is those that the calibration was given.
            simulator: As for `sample`.
            baseline: Other inputs, or the same, for the simulator as it was calibrated. Each
                quantity is then its value at `x` less its value there, path by path.
            draws: How many paths. The default is 2,000, or fewer for over 10,000 rows.
            history: As for `predict`.
            max_runs: As for `sample`.
            executor: As for `sample`.

        Returns:
            A row for each name, with its `mean`, `sd`, `q05`, `q50`, `q95`, and the Monte Carlo
            error of its mean, `mc_error`. The mean of a comparison is its probability.
        """
        with self._working(executor) as workspace:
            asker = self._asker(Request(simulator, draws, history, max_runs), workspace)
            return asker.quantities(x, quantities, baseline)

    def worth(
        self,
        candidates: Any,
        x: Any,
        quantity: Quantity,
        *,
        best: int = 3,
        simulator: Mapping[str, Any] | None = None,
        draws: int | None = None,
        history: bool | None = None,
        max_runs: int | None = None,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Tell how much one more measurement would narrow a quantity, and pick the best few.

        Args:
            candidates: The inputs of the measurements that could be made, as `predict` takes them.
                Each output is tried at every row, unless a column `output` says which.
            x: The inputs that the quantity is about.
            quantity: An expression or a function, as for `quantities`, or the name of one that the
                calibration was given.
            best: How many candidates to pick together.
            simulator: As for `sample`. It holds for the quantity alone: the candidates are
                measurements of the system as it is.
            draws: How many paths. The default is 4,000.
            history: As for `predict`.
            max_runs: As for `sample`. The candidates count as a second scenario.
            executor: As for `sample`.

        Returns:
            The candidates, with `variance_reduction`: the share of the quantity's variance that one
            measurement there is expected to remove. `pick` numbers the best few, and `together` is
            the share that each of those removes with the picks before it.
        """
        with self._working(executor) as workspace:
            asker = self._asker(Request(simulator, draws, history, max_runs), workspace)
            return asker.worth(candidates, x, quantity, best)

    def _asker(self, request: Request, workspace: Workspace) -> Asker:
        return Asker(self._keeping_runs(workspace), self._reading, request, workspace)

    def _forecast(
        self, x: Any, request: Request, workspace: Workspace
    ) -> Callable[[str | None], pd.DataFrame]:
        return forecaster(self._keeping_runs(workspace), self._reading, x, request, workspace)

    def _keeping_runs(self, workspace: Workspace) -> Fit:
        """The fit, once the `workspace` stores any costly runs where later questions find them."""
        fit = self._fit
        makes_runs = is_costly(fit) or (fit.emulation and fit.emulation.calls_code)
        if makes_runs and workspace.runs.memory is None:
            is_kept = self._work and os.access(self._work.parent, os.W_OK)
            workspace.runs = Journal(
                self._work / "runs.sqlite" if self._work and is_kept else None, self._new_runs
            )
        return fit

    def emulate(self, thetas: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What the emulator says that the code would give, with no noise and no discrepancy.

        Args:
            thetas: A DataFrame, or a mapping of arrays, with a column for each parameter.

        Returns:
            The mean, and the sd of a new run about it. Each has a row for each θ, and a column for
            each observation in the order of the data.
        """
        with self._working() as workspace:
            return emulated(self._fit, thetas, workspace)

    def prior_band(self) -> pd.DataFrame:
        """The code's central 90 % under the priors alone, at the calibration rows."""
        return by_output(self._fit, self._prior_bands).copy()

    @cached_property
    def _prior_bands(self) -> list[pd.DataFrame]:
        with self._working() as workspace:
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
        with self._working(executor) as workspace:
            return validated(self._fit, folds, workspace)

    def screen(self) -> dict[str, Any]:
        """Rank the parameters by their influence."""
        with self._working() as workspace:
            return screened(self._problem(), self._fit.emulation, workspace)

    @cached_property
    def _fitted(self) -> list[residuals.Fitted]:
        with self._working() as workspace:
            return [residuals.fitted_rows(part, workspace) for part in self._fit.outputs]

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures, by name."""
        from jaxcal.report.page import figures

        with self._working():
            return figures(self._fit, self._fitted, self._prior_bands)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write `posterior.nc` and `summary.json`, and return the folder.

        Args:
            folder: Made if need be. An earlier result in it stays whole unless this one is.
            report: Whether to write `report.html` too.
        """
        with self._working() as workspace:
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
