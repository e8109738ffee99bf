"""From whole runs of the code to an emulator of all the observations, over θ alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logit, ndtri

from jaxcal.arrays import Columns, Floats, Indices, UnitBox, pad_rows
from jaxcal.data import Data
from jaxcal.emulation.design import theta_box
from jaxcal.errors import InputError, Topic
from jaxcal.gp import components
from jaxcal.gp.surface import Runs
from jaxcal.gp.surface_fit import SurfaceFit, fit_surface
from jaxcal.model.codes.run_emulator import RunEmulator, Truncation
from jaxcal.model.known_run import KnownRun
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.model.rows import Axes
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.misfit import Misfit, residuals_of
from jaxcal.simulators.run_tables import RunTable, read_each
from jaxcal.summary import EmulatorSummary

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

    def latent(self, output: OutputProblem) -> Floats:
        """Those of one output on its latent scale, where a value that has none is lacking too."""
        values = self.values(output.data)
        scale = output.family.scale
        return scale.to_latent(np.where(values <= scale.lowest, np.nan, values))


@dataclass(frozen=True)
class FittedRuns:
    runs: WholeRuns
    parameters: Axes
    loadings: dict[int, Floats]  # as `Truncation` holds them
    fit: SurfaceFit

    @cached_property
    def code(self) -> RunEmulator:
        return RunEmulator((self.fit.surface,), (self.parameters,), Truncation(self.loadings))

    @property
    def theta(self) -> Columns:
        return dict(zip(self.parameters.names, self.runs.theta.T, strict=True))

    def doubted(self, factor: float) -> Self:
        """With errors that are `factor` times as large."""
        surface = replace(self.fit.surface, sizes=factor**2 * self.fit.surface.sizes)
        return replace(self, fit=self.fit._replace(surface=surface))

    def known_run(self, problem: Problem, theta: dict[str, float]) -> KnownRun:
        """The one nearest to `theta`."""
        names = self.parameters.names
        gaps = (self.runs.theta - [theta[name] for name in names]) / self.parameters.box.width
        nearest = (gaps**2).sum(axis=1).argmin()
        its_theta = dict(zip(names, self.runs.theta[nearest].tolist(), strict=True))
        return KnownRun(theta | its_theta, self.runs.values(problem.data)[nearest])

    def _spread(self, output: OutputProblem, sds: Floats) -> tuple[Floats, Floats, Floats]:
        """The centre and basis of the observations, and their sds given those of the scores."""
        loadings = self.loadings[output.number][output.data.rows]
        truncation = loadings[:, 0]
        centre = loadings[:, 1]
        basis = loadings[:, 2:]
        root = np.linalg.cholesky(self.fit.surface.correlation)
        variances = [((basis @ (sd[:, None] * root)) ** 2).sum(axis=1) for sd in sds]
        return centre, basis, np.sqrt(np.array(variances) + truncation**2)

    def moments(self, output: OutputProblem, thetas: Columns) -> tuple[Floats, Floats]:
        scores = self.code.moments(thetas)
        centre, basis, sds = self._spread(output, np.asarray(scores.sds))
        return centre + np.asarray(scores.means) @ basis.T, sds

    def left_out(self, output: OutputProblem) -> tuple[Floats, Floats, Floats]:
        """Run × observation: each run, its prediction from the others, and the sd of that."""
        centre, basis, sds = self._spread(output, self.fit.sds)
        scores = np.asarray(self.fit.surface.scores)[: len(sds)] - self.fit.errors
        return self.runs.latent(output), centre + scores @ basis.T, sds

    def summary_of(self, output: OutputProblem) -> EmulatorSummary:
        values, means, sds = self.left_out(output)
        errors = values - means
        spreads = values - np.nanmean(values, axis=0)
        is_known = np.isfinite(errors) & (np.nanstd(values, axis=0) > 0)
        return {
            "over": "parameters",
            "runs": len(values),
            "waves": int(self.runs.waves.max()),
            "components": int(self.loadings[output.number][:, 2:].any(axis=0).sum()),
            "kernel": self.fit.surface.runs.kernel,
            "q2": float(1 - np.nansum(errors**2) / (np.nansum(spreads**2) + 1e-300)),
            "coverage_90": float(
                (abs(errors) <= ndtri(0.95) * sds)[is_known].mean() if is_known.any() else 1
            ),
        }


class FitOptions(NamedTuple):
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
    options: FitOptions,
) -> tuple[components.Components, SurfaceFit]:
    """Of `values` (run × observation), each of one of the `outputs`, about the run `focus`."""
    settings = problem.emulator
    assert settings is not None
    points = axes.box.to_unit(theta)
    capacity = max(options.capacity, len(theta))
    count = min(capacity - 1, values.shape[1], components.MOST_COMPONENTS)
    whole = components.completed(points, values, outputs)
    reduced = components.components(whole, outputs, focus, count, options.is_focused)
    # An axis starts out bent so that the middle of the first runs lies halfway along it.
    middles = np.median(points[: settings.runs if problem.simulator.has_code else None], axis=0)
    fits = []
    for kernel in settings.kernel:
        gaps = pad_rows(np.isnan(values).mean(axis=1), capacity)
        is_real = np.arange(capacity) < len(theta)
        runs = Runs(pad_rows(points, capacity), is_real, gaps, points[focus], kernel)
        bends = -2 * logit(middles.clip(0.02, 0.98))
        fits.append(
            fit_surface(
                runs, reduced.scores, bends, settings.isotropic, options.is_final, options.starts
            )
        )
    return reduced, min(fits, key=lambda fit: (fit.errors**2).sum())


def _usable(problem: Problem, runs: WholeRuns, workspace: Workspace) -> tuple[WholeRuns, Floats]:
    """The runs that gave anything, and their values on each latent scale."""
    values = np.hstack([runs.latent(output) for output in problem.outputs])
    if not (gave := np.isfinite(values).any(axis=1)).all():
        message = f"{(~gave).sum()} runs have none of the observed outputs, and were left out."
        workspace.warn(Topic.FAILED_RUN, message)
        tables = [runs.tables[number] for number in np.flatnonzero(gave).tolist()]
        runs = WholeRuns(runs.theta[gave], tables, runs.waves[gave], runs.places)
        values = values[gave]
    if len(values) < LEAST_RUNS or not (np.nan_to_num(values - values[0]) != 0).any():
        raise InputError(f"An emulator needs at least {LEAST_RUNS} runs whose outputs differ.")
    for name in np.array(problem.theta_space.names)[np.ptp(runs.theta, axis=0) == 0]:
        raise InputError(f"'{name}' is the same in every run. Vary it, or fix it to a number.")
    for output in problem.outputs:
        if (is_rare := np.isfinite(values[:, output.span]).sum(axis=0) < LEAST_RUNS).any():
            usable = " above zero" if np.isfinite(output.family.scale.lowest) else ""
            raise InputError(
                f"Fewer than {LEAST_RUNS} runs give {output.name}{usable} "
                f"{output.first_of(is_rare)}. "
                "Add runs that do, or blank those measurements."
            )
    return runs, values


def fitted(
    problem: Problem, runs: WholeRuns, options: FitOptions, workspace: Workspace
) -> FittedRuns:
    (runs, values) = _usable(problem, runs, workspace)
    data = problem.data
    if options.is_final and (is_missing := np.isnan(values)).any():
        workspace.notes.append(
            f"{is_missing.any(axis=1).sum()} runs lack some outputs ({is_missing.sum()} values). "
            "Those were predicted from the rest of each run, and such runs count for less."
        )
    misfit = Misfit(problem.theta_space, lambda _: values, residuals_of(problem))
    merits = misfit.of_outputs(np.where(np.isnan(values), np.nanmean(values, axis=0), values))
    focus = int(merits.argmax())
    options = options._replace(is_focused=bool(runs.waves.any()))
    box = theta_box(problem) if problem.simulator.has_code else UnitBox.around(runs.theta)
    axes = Axes(problem.theta_space.names, box)
    reduced, fit = emulator_of(problem, axes, runs.theta, values, data.outputs, focus, options)
    loadings = {n: np.full((len(data.inputs), 2 + len(reduced.basis)), 0.0) for n in data.spans}
    for number, span in data.spans.items():
        loadings[number][data.rows[span]] = reduced.loadings[span]
    return FittedRuns(runs, axes, loadings, fit)
