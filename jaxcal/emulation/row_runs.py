"""Runs of one row each, and the emulator of one output that is fitted to them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, UnitBox, spread_indices
from jaxcal.emulation import sequential
from jaxcal.emulation.base import POOR_Q2
from jaxcal.emulation.design import Design, emulator_inputs, first_design, theta_box
from jaxcal.errors import InputError, Topic
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.emulator_fit import EmulatorFit, fit_emulator, is_estimable
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.families.normal import Normal
from jaxcal.model.observation import Observation
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.model.rows import Axes, Prepared
from jaxcal.model.scales import Scale
from jaxcal.runtime.compute import across_cores
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import EmulatorSummary


class OutputEmulation(NamedTuple):
    code: RowEmulator
    runs: pd.DataFrame  # output, left_out_mean, left_out_sd, sequential
    summary: EmulatorSummary


class RowRuns:
    """The runs so far. `outputs` is output × run, on the latent scale of each."""

    def __init__(self, problem: Problem, workspace: Workspace) -> None:
        """Makes the first design's runs."""
        assert problem.emulator is not None
        self.problem = problem
        self.settings = problem.emulator
        self.workspace = workspace
        self.box = theta_box(problem)
        table, theta, outputs = problem.simulator.finished_runs(problem.theta_space.names)
        self.design = Design(table, theta)
        self.outputs = self._latent(outputs)
        if problem.simulator.has_code:
            design = first_design(problem)
            self.design = design.take(slice(0))
            self.run(design)
        if self.outputs.shape[1] < 4 or not np.ptp(self.outputs, axis=1).all():
            raise InputError("An emulator needs at least 4 runs whose outputs differ.")
        self.first_count = self.outputs.shape[1]
        self.axes = self._axes()
        # The known scale of an output is a factor of it, not of its log.
        is_linear = all(output.family.scale == Scale() for output in problem.outputs)
        self.is_scaled = self.settings.inputs is None and is_linear

    def _latent(self, outputs: Floats) -> Floats:
        return np.array(list(map(OutputProblem.latent_runs, self.problem.outputs, outputs)))

    def sites(self, prepared: Prepared) -> tuple[Floats, Floats]:
        """The inputs in unit coordinates, and the known scale of the output."""
        scale = prepared.simulator.output_scale(prepared.columns)
        return self.axes.points(prepared), scale if self.is_scaled else np.ones(len(scale))

    def _axes(self) -> Axes:
        problem = self.problem
        names = emulator_inputs(self.problem)
        field = problem.prepared.variables(names)
        runs = Prepared.of(problem.simulator, self.design.table).variables(names)
        varies = np.ptp(runs, axis=0) > 0
        for name in np.array(names)[~varies & (field != runs[0]).any(axis=0)]:
            raise InputError(f"'{name}' is the same in every run but not in the field. Vary it.")
        for name in np.array(problem.theta_space.names)[np.ptp(self.design.theta, axis=0) == 0]:
            raise InputError(f"'{name}' is the same in every run. Vary it, or fix it to a number.")
        kept = tuple(name for name, keep in zip(names, varies, strict=True) if keep)
        return Axes(kept, UnitBox.around(np.vstack([field, runs])[:, varies]))

    def run(self, design: Design) -> None:
        thetas = self.problem.layout.packed(design.thetas(self.problem))
        outputs = np.atleast_2d(self.problem.simulator.run(design.table, thetas, self.workspace))
        is_whole = np.isfinite(outputs.sum(axis=0))
        self.add(design.take(is_whole), self._latent(outputs[:, is_whole]))

    def add(self, design: Design, outputs: Floats) -> None:
        self.design = self.design.joined(design)
        self.outputs = np.hstack([self.outputs, outputs])

    def located(self, design: Design) -> tuple[Floats, Floats, Floats]:
        """The inputs and θ in unit coordinates, and the known scale of the output."""
        x, scale = self.sites(Prepared.of(self.problem.simulator, design.table))
        return x, self.box.to_unit(design.theta), scale


class Fitter:
    """Turns the runs into an emulator of one output."""

    def __init__(self, runs: RowRuns, output: OutputProblem) -> None:
        self.runs = runs
        self.output = output
        self.settings = runs.settings
        self.rows = spread_indices(len(output.data.table), sequential.MOST_ROWS)
        x, scale = (part[self.rows] for part in runs.sites(output.prepared))
        given = output.observation.take(self.rows)
        normal = Observation.of(Normal(), given.suggested, given.sides)
        self.view = sequential.FieldView(x, scale, normal, runs.problem.theta_space, runs.box)

    @property
    def values(self) -> Floats:
        return self.runs.outputs[self.output.number]

    def fit(self, kernel: str, mean: str, previous: GaussianEmulator | None) -> EmulatorFit:
        """In the code's own units. From `previous` it makes one descent, else several."""
        x, theta, scale = self.runs.located(self.runs.design)
        behaviour = self.runs.problem.simulator.behaviour
        fit = fit_emulator(
            x,
            theta,
            self.values / scale,
            kernel=kernel,
            mean=mean,
            isotropic=self.settings.isotropic,
            starts=1 if previous else self.settings.starts,
            seed=self.runs.problem.seed,
            is_random=bool(behaviour and behaviour.scatter),
            previous=previous,
        )
        return EmulatorFit(fit.emulator, scale * fit.left_out_mean, scale * fit.left_out_sd)

    def q2(self, fit: EmulatorFit) -> float:
        return float(1 - np.mean((self.values - fit.left_out_mean) ** 2) / np.var(self.values))

    def ranked_fits(self) -> list[EmulatorFit]:
        """With each kernel and mean that the settings allow, best first."""
        x, theta, _ = self.runs.located(self.runs.design)
        means = [mean for mean in self.settings.mean if is_estimable(mean, x, theta)]
        if not means:
            self.runs.workspace.warn(
                Topic.EMULATOR,
                f"{len(x)} runs cannot determine the emulator's {self.settings.mean[0]} mean, so "
                "a constant one is used. Add runs.",
            )
        pairs = [
            (kernel, mean) for kernel in self.settings.kernel for mean in means or ["constant"]
        ]
        fits = across_cores(lambda pair: self.fit(*pair, None), pairs)
        return sorted(fits, key=lambda fit: -np.nan_to_num(self.q2(fit), nan=-np.inf))

    def next_run(self, emulator: GaussianEmulator, rng: np.random.Generator) -> Design:
        row, unit = sequential.CRITERIA[self.settings.criterion](emulator, self.view, rng)
        table = self.output.data.table.iloc[self.rows[[row]]]
        return Design(table, self.runs.box.from_unit(unit)[None])

    def finished(self, fits: list[EmulatorFit]) -> OutputEmulation:
        """From the `fits`, best first."""
        best = fits[0]
        problem = self.runs.problem
        q2 = self.q2(best)
        count = len(self.values)
        if not q2 >= POOR_Q2:
            subject = f" of {self.output.name}" if self.output.suffix else ""
            self.runs.workspace.warn(
                Topic.EMULATOR,
                f"The emulator{subject} is poor: its leave-one-out Q² is {q2:.3f}. Add runs, or "
                "narrow priors.",
            )
        runs = {
            "output": self.values,
            "left_out_mean": best.left_out_mean,
            "left_out_sd": best.left_out_sd,
            "sequential": np.arange(count) >= self.runs.first_count,
        }
        candidates = [
            {"kernel": fit.emulator.kernel, "mean": fit.emulator.mean, "q2": self.q2(fit)}
            for fit in fits
        ]
        code = RowEmulator(
            best.emulator,
            self.runs.axes,
            Axes(problem.theta_space.names, self.runs.box),
            is_scaled=self.runs.is_scaled,
            is_full=problem.samples_emulator or self.settings.likelihood == "full",
            is_sampled=problem.samples_emulator,
        )
        kernel = best.emulator.kernel
        mean = best.emulator.mean
        summary = EmulatorSummary(
            over="rows", runs=count, kernel=kernel, mean=mean, q2=q2, candidates=candidates
        )
        return OutputEmulation(code, pd.DataFrame(runs), summary)
