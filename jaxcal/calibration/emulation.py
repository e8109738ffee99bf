"""The modular first stage: run the code on a design, fit emulators, and keep the best."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, UnitBox, spread_indices
from jaxcal.calibration import sequential
from jaxcal.calibration.design import Design, emulator_inputs, first_design, theta_box
from jaxcal.calibration.problem import Problem
from jaxcal.errors import InputError
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.emulator_fit import EmulatorFit, fit_emulator, is_estimable, without_padding
from jaxcal.model.encoder import Axes, Encoder
from jaxcal.runtime.compute import across_cores
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import select_variables
from jaxcal.simulators.table import RunsSimulator

POOR_Q2 = 0.9


@dataclass(frozen=True)
class Emulation:
    emulator: GaussianEmulator
    encoder: Encoder
    theta_box: UnitBox
    runs: pd.DataFrame  # output, left_out_mean, left_out_sd, sequential
    summary: dict[str, Any]


class _Stage:
    """The runs so far, and what turns them into an emulator."""

    def __init__(self, problem: Problem, workspace: Workspace, extra: int) -> None:
        assert problem.emulator is not None
        self.problem, self.settings, self.workspace = problem, problem.emulator, workspace
        simulator, self.box = problem.simulator, theta_box(problem)
        if isinstance(simulator, RunsSimulator):
            theta = simulator.columns(problem.theta_space.names).to_numpy()
            self.design = Design(simulator.columns(simulator.inputs), theta)
            self.outputs = simulator.columns([simulator.output]).to_numpy()[:, 0]
        else:
            design = first_design(problem)
            self.design, self.outputs = design.take(slice(0)), np.zeros(0)
            self.run(design)
        self.first_count = len(self.outputs)
        self.capacity = self.first_count + extra
        self.encoder = Encoder(simulator, self._axes(), self.settings.inputs is None)
        self.rows = spread_indices(len(problem.data.table), sequential.MOST_ROWS)
        field = self.encoder.rows(problem.data.table, problem.prepared).take(self.rows)
        observed = problem.data.observed[self.rows]
        self.view = sequential.FieldView(
            field.emulator_x, field.emulator_scale, observed, problem.theta_space, self.box
        )

    def _axes(self) -> Axes:
        problem, table = self.problem, self.design.table
        names, simulator = emulator_inputs(problem), problem.simulator
        field = select_variables(simulator, problem.data.table, problem.prepared, names)
        runs = select_variables(simulator, table, simulator.prepare(table), names)
        varies = np.ptp(runs, axis=0) > 0
        for name in np.array(names)[~varies & (field != runs[0]).any(axis=0)]:
            raise InputError(f"'{name}' is the same in every run but not in the field. Vary it.")
        for name in np.array(problem.theta_space.names)[np.ptp(self.design.theta, axis=0) == 0]:
            raise InputError(f"'{name}' is the same in every run. Vary it, or fix it to a number.")
        kept = tuple(name for name, keep in zip(names, varies, strict=True) if keep)
        return Axes(kept, UnitBox.around(np.vstack([field, runs])[:, varies]))

    def run(self, design: Design) -> None:
        thetas = design.thetas(self.problem)
        outputs = self.problem.simulator.run(design.table, thetas, self.workspace)
        self.add(design.take(np.isfinite(outputs)), outputs[np.isfinite(outputs)])

    def add(self, design: Design, outputs: Array) -> None:
        self.design, self.outputs = self.design.joined(design), np.append(self.outputs, outputs)

    def _training(self) -> tuple[Array, Array, Array]:
        table = self.design.table
        rows = self.encoder.rows(table, self.problem.simulator.prepare(table))
        return rows.emulator_x, self.box.to_unit(self.design.theta), rows.emulator_scale

    def fit(self, kernel: str, mean: str, previous: GaussianEmulator | None) -> EmulatorFit:
        """In the code's own units. From `previous` it makes one descent, else several."""
        x, theta, scale = self._training()
        fit = fit_emulator(
            x,
            theta,
            self.outputs / scale,
            kernel=kernel,
            mean=mean,
            isotropic=self.settings.isotropic,
            starts=1 if previous else self.settings.starts,
            seed=self.problem.seed,
            capacity=self.capacity,
            previous=previous,
        )
        return EmulatorFit(fit.emulator, scale * fit.left_out_mean, scale * fit.left_out_sd)

    def q2(self, fit: EmulatorFit) -> float:
        return float(1 - np.mean((self.outputs - fit.left_out_mean) ** 2) / np.var(self.outputs))

    def ranked_fits(self) -> list[EmulatorFit]:
        if len(self.outputs) < 4 or np.ptp(self.outputs) == 0:
            raise InputError("An emulator needs at least 4 runs whose outputs differ.")
        x, theta, _ = self._training()
        means = [mean for mean in self.settings.mean if is_estimable(mean, x, theta)]
        if not means:
            self.workspace.warn(
                f"{len(x)} runs cannot determine the emulator's {self.settings.mean[0]} mean, so "
                "a constant one is used. Add runs."
            )
        pairs = [
            (kernel, mean) for kernel in self.settings.kernel for mean in means or ["constant"]
        ]
        fits = across_cores(lambda pair: self.fit(*pair, None), pairs)
        return sorted(fits, key=lambda fit: -np.nan_to_num(self.q2(fit), nan=-np.inf))

    def next_run(
        self, emulator: GaussianEmulator, rng: np.random.Generator
    ) -> tuple[Design, Array]:
        """The run to make, and the output that the emulator expects of it."""
        row, unit = sequential.CRITERIA[self.settings.criterion](emulator, self.view, rng)
        design = Design(
            self.problem.data.table.iloc[self.rows[[row]]], self.box.from_unit(unit)[None]
        )
        return design, self.view.means(emulator, unit[None])[:, row]


def emulate(problem: Problem, workspace: Workspace) -> Emulation:
    assert problem.emulator is not None
    extra, progress = problem.emulator.sequential_runs, workspace.progress
    if extra and isinstance(problem.simulator, RunsSimulator):
        extra = 0
        workspace.notes.append(
            "With no code to call, `jaxcal design` proposes the sequential runs."
        )
    with progress.stage("design runs"):
        stage = _Stage(problem, workspace, extra)
    with progress.stage("emulator"):
        fits = stage.ranked_fits()
    if extra:
        with progress.stage("sequential design"):
            rng, emulator = problem.random("sequential"), fits[0].emulator
            for done in range(extra):
                if done:
                    emulator = stage.fit(emulator.kernel, emulator.mean, emulator).emulator
                stage.run(stage.next_run(emulator, rng)[0])
                progress.update((done + 1) / extra, f"{done + 1} of {extra} runs")
            fits = stage.ranked_fits()
    best, q2 = fits[0], stage.q2(fits[0])
    if not q2 >= POOR_Q2:
        workspace.warn(
            f"The emulator is poor: its leave-one-out Q² is {q2:.3f}. Add runs, or narrow priors."
        )
    runs = pd.DataFrame(
        {
            "output": stage.outputs,
            "left_out_mean": best.left_out_mean,
            "left_out_sd": best.left_out_sd,
            "sequential": np.arange(len(stage.outputs)) >= stage.first_count,
        }
    )
    candidates = [
        {"kernel": fit.emulator.kernel, "mean": fit.emulator.mean, "q2": stage.q2(fit)}
        for fit in fits
    ]
    summary = {"runs": len(runs), **candidates[0], "candidates": candidates}
    return Emulation(without_padding(best.emulator), stage.encoder, stage.box, runs, summary)


def propose_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
    """Points to run elsewhere: the first design, or the next batch if there are runs already."""
    simulator, settings = problem.simulator, problem.emulator
    if settings is None:
        raise InputError("A design serves an emulator: use model m2 or m4.")
    if isinstance(simulator, RunsSimulator) and len(simulator.runs):
        count = count or settings.sequential_runs or 10
        stage, rng = (
            _Stage(problem, workspace, count),
            problem.random(f"batch {len(simulator.runs)}"),
        )
        emulator = stage.ranked_fits()[0].emulator
        for _ in range(count):
            # Believing the emulator's guess of each run steers the next one elsewhere.
            stage.add(*stage.next_run(emulator, rng))
            emulator = stage.fit(emulator.kernel, emulator.mean, emulator).emulator
        design = stage.design.take(slice(stage.first_count, None))
    else:
        sized = settings.model_copy(update={"runs": count or settings.runs})
        design = first_design(replace(problem, emulator=sized))
    points = design.table[list(simulator.inputs)].assign(**design.thetas(problem))
    return points.reset_index(drop=not simulator.needs_time)
