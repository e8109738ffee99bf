"""From whole runs of the code to an emulator of all the observations, over θ alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from jaxcal.arrays import Columns, Floats, Indices, UnitBox, pad_rows
from jaxcal.calibration.design import theta_box
from jaxcal.calibration.misfit import Misfit, gauges_of
from jaxcal.calibration.summary import EmulatorSummary
from jaxcal.data import Data
from jaxcal.errors import InputError, Topic
from jaxcal.gp import components
from jaxcal.gp.surface import Runs
from jaxcal.gp.surface_fit import SurfaceFit, fit_surface
from jaxcal.model.posedness import first_of
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Axes
from jaxcal.model.terms.whole_runs import Truncation, WholeRunCode
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.run_tables import RunTable, read_each

LEAST_RUNS = 4


def taken(places: Columns, rows: Indices) -> Columns:
    return {name: column[rows] for name, column in places.items()}


@dataclass(frozen=True)
class WholeRuns:
    theta: Floats  # run × calibrated parameter
    tables: Sequence[RunTable]
    waves: Indices  # 0 for the first design
    places: Columns  # at which the data's rows are found in the tables

    def joined(self, theta: Floats, tables: Sequence[RunTable | None], wave: int) -> "WholeRuns":
        """With those of these runs that did not fail."""
        kept = [number for number, table in enumerate(tables) if table is not None]
        return replace(
            self,
            theta=np.vstack([self.theta, theta[kept]]),
            tables=[*self.tables, *(table for table in tables if table is not None)],
            waves=np.append(self.waves, np.full(len(kept), wave)),
        )

    def values(self, data: Data) -> Floats:
        """Run × observation, on the data's scale; NaN where a run lacks one."""
        return np.hstack(
            [
                read_each(self.tables, taken(self.places, data.rows[span]), data.names[number])
                for number, span in data.spans.items()
            ]
        )

    def linked(self, part: Problem) -> Floats:
        """Those of one output on its family's scale, where a value with no log is lacking too."""
        values = self.values(part.data)
        return part.family.link(np.where(part.family.is_log & (values <= 0), np.nan, values))


@dataclass(frozen=True)
class WholeEmulation:
    runs: WholeRuns
    parameters: Axes
    loadings: dict[int, Floats]  # as `Truncation` holds them
    fit: SurfaceFit

    @cached_property
    def code(self) -> WholeRunCode:
        return WholeRunCode((self.fit.surface,), (self.parameters,), Truncation(self.loadings))

    @property
    def theta(self) -> Columns:
        return dict(zip(self.parameters.names, self.runs.theta.T, strict=True))

    def doubted(self, factor: float) -> "WholeEmulation":
        """With errors that are `factor` times as large."""
        surface = replace(self.fit.surface, sizes=factor**2 * self.fit.surface.sizes)
        return replace(self, fit=self.fit._replace(surface=surface))

    def of_output(self, number: int) -> "WholeEmulation":
        return self

    def _spread(self, data: Data, sds: Floats) -> tuple[Floats, Floats, Floats]:
        """The centre and basis of the observations, and their sds given those of the scores."""
        own = np.vstack([self.loadings[n][data.rows[span]] for n, span in data.spans.items()])
        root = np.linalg.cholesky(self.fit.surface.correlation)
        variances = [((own[:, 2:] @ (each[:, None] * root)) ** 2).sum(axis=1) for each in sds]
        return own[:, 1], own[:, 2:], np.sqrt(np.array(variances) + own[:, 0] ** 2)

    def moments(self, problem: Problem, thetas: Columns) -> tuple[Floats, Floats]:
        """θ × observation, on the family's scale: the mean and the sd of a new run."""
        scores = self.code.moments(thetas)
        centre, basis, sds = self._spread(problem.data, np.asarray(scores.sds))
        return centre + np.asarray(scores.means) @ basis.T, sds

    def left_out(self, part: Problem) -> tuple[Floats, Floats, Floats]:
        """Run × observation of one output: each run, its prediction from the others, and the sd."""
        centre, basis, sds = self._spread(part.data, self.fit.sds)
        scores = np.asarray(self.fit.surface.scores)[: len(sds)] - self.fit.errors
        return self.runs.linked(part), centre + scores @ basis.T, sds

    def summary_of(self, part: Problem, number: int) -> EmulatorSummary:
        values, means, sds = self.left_out(part)
        errors, spreads = values - means, values - np.nanmean(values, axis=0)
        is_known = np.isfinite(errors) & (np.nanstd(values, axis=0) > 0)
        return {
            "over": "parameters",
            "runs": len(values),
            "waves": int(self.runs.waves.max()),
            "components": int(self.loadings[number][:, 2:].any(axis=0).sum()),
            "kernel": self.fit.surface.runs.kernel,
            "q2": float(1 - np.nansum(errors**2) / (np.nansum(spreads**2) + 1e-300)),
            "coverage_90": float(
                (abs(errors) <= ndtri(0.95) * sds)[is_known].mean() if is_known.any() else 1
            ),
        }


class Effort(NamedTuple):
    """How an emulator is fitted."""

    is_final: bool = True
    capacity: int = 0  # the runs that there will be in the end
    starts: Floats | None = None  # the shapes of the last wave's
    is_focused: bool = False  # waves have gathered runs about the best one


def emulator_of(
    problem: Problem,
    axes: Axes,
    theta: Floats,
    values: Floats,
    outputs: Indices,
    focus: int,
    effort: Effort,
) -> tuple[components.Components, SurfaceFit]:
    """Of `values` (run × observation), each of one of the `outputs`, about the run `focus`."""
    settings = problem.emulator
    assert settings is not None
    points, capacity = axes.box.to_unit(theta), max(effort.capacity, len(theta))
    count = min(capacity - 1, values.shape[1], components.MOST_COMPONENTS)
    whole = components.completed(points, values, outputs)
    reduced = components.components(whole, outputs, focus, count, effort.is_focused)
    # An axis starts out bent so that the middle of the first runs lies halfway along it.
    middles = np.median(points[: settings.runs if problem.simulator.has_code else None], axis=0)
    fits = []
    for kernel in settings.kernel:
        gaps = pad_rows(np.isnan(values).mean(axis=1), capacity)
        is_real = np.arange(capacity) < len(theta)
        runs = Runs(pad_rows(points, capacity), is_real, gaps, points[focus], kernel)
        bends = -2 * logit(middles.clip(0.02, 0.98))
        options = (settings.isotropic, effort.is_final, effort.starts)
        fits.append(fit_surface(runs, reduced.scores, bends, *options))
    return reduced, min(fits, key=lambda fit: (fit.errors**2).sum())


def _usable(problem: Problem, runs: WholeRuns, workspace: Workspace) -> tuple[WholeRuns, Floats]:
    """The runs that gave anything, and their values on each family's scale."""
    data, values = problem.data, np.hstack([runs.linked(part) for part in problem.parts])
    if not (gave := np.isfinite(values).any(axis=1)).all():
        message = f"{(~gave).sum()} runs have none of the observed outputs, and were left out."
        workspace.warn(Topic.FAILED_RUN, message)
        tables = [runs.tables[number] for number in np.flatnonzero(gave).tolist()]
        runs, values = (
            WholeRuns(runs.theta[gave], tables, runs.waves[gave], runs.places),
            values[gave],
        )
    if len(values) < LEAST_RUNS or not (np.nan_to_num(values - values[0]) != 0).any():
        raise InputError(f"An emulator needs at least {LEAST_RUNS} runs whose outputs differ.")
    for name in np.array(problem.theta_space.names)[np.ptp(runs.theta, axis=0) == 0]:
        raise InputError(f"'{name}' is the same in every run. Vary it, or fix it to a number.")
    for part, span in zip(problem.parts, data.spans.values(), strict=True):
        if (is_rare := np.isfinite(values[:, span]).sum(axis=0) < LEAST_RUNS).any():
            raise InputError(
                f"Fewer than {LEAST_RUNS} runs give {part.data.name}"
                f"{' above zero' * part.family.is_log} {first_of(part, is_rare)}. "
                "Add runs that do, or blank those measurements."
            )
    return runs, values


def fitted(
    problem: Problem, runs: WholeRuns, effort: Effort, workspace: Workspace
) -> WholeEmulation:
    (runs, values), data = _usable(problem, runs, workspace), problem.data
    if effort.is_final and (is_missing := np.isnan(values)).any():
        workspace.notes.append(
            f"{is_missing.any(axis=1).sum()} runs lack some outputs ({is_missing.sum()} values). "
            "Those were predicted from the rest of each run, and such runs count for less."
        )
    observed = np.hstack([part.family.link(part.data.observed) for part in problem.parts])
    misfit = Misfit(problem.theta_space, lambda _: values, observed, gauges=gauges_of(problem))
    merits = misfit.of_outputs(np.where(np.isnan(values), np.nanmean(values, axis=0), values))
    focus, effort = int(merits.argmax()), effort._replace(is_focused=bool(runs.waves.any()))
    box = theta_box(problem) if problem.simulator.has_code else UnitBox.around(runs.theta)
    axes = Axes(problem.theta_space.names, box)
    reduced, fit = emulator_of(problem, axes, runs.theta, values, data.outputs, focus, effort)
    loadings = {n: np.full((len(data.inputs), 2 + len(reduced.basis)), 0.0) for n in data.spans}
    for number, span in data.spans.items():
        loadings[number][data.rows[span]] = reduced.loadings[span]
    return WholeEmulation(runs, axes, loadings, fit)
