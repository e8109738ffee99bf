"""An emulator over rows: a run is one row at one θ, and each output has a process of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats
from jaxcal.emulation.base import DesignedEmulation
from jaxcal.emulation.design import Design, first_design
from jaxcal.emulation.row_runs import Fitter, OutputEmulation, RowRuns
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.model.codes.base import Code
from jaxcal.model.codes.row_emulator import RowEmulators
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import EmulatorSummary


def _next_runs(
    fitters: list[Fitter], emulators: list[GaussianEmulator], count: int, rng: np.random.Generator
) -> Iterator[Design]:
    """The outputs choose in turn. Each run must be added before the next is asked for, for which
    the `emulators` are then brought up to date."""
    for done in range(count):
        if done:
            pairs = zip(fitters, emulators, strict=True)
            emulators[:] = [fitter.fit(old.kernel, old.mean, old).emulator for fitter, old in pairs]
        turn = done % len(fitters)
        yield fitters[turn].next_run(emulators[turn], rng)


def _next_batch(problem: Problem, count: int, workspace: Workspace) -> Design:
    """Believing the emulators' guess of each run steers the next one elsewhere."""
    runs = RowRuns(problem, workspace)
    fitters = [Fitter(runs, output) for output in problem.outputs]
    emulators = [fitter.ranked_fits()[0].emulator for fitter in fitters]
    rng = problem.random(f"batch {runs.first_count}")
    for design in _next_runs(fitters, emulators, count, rng):
        x, theta, scale = runs.located(design)
        runs.add(design, np.vstack([scale * each.mean_at(x)(theta) for each in emulators]))
    return runs.design.take(slice(runs.first_count, None))


@dataclass(frozen=True)
class RowEmulation(DesignedEmulation):
    outputs: tuple[OutputEmulation, ...]

    over = "rows"

    @classmethod
    def of(cls, problem: Problem, workspace: Workspace) -> Self:
        assert problem.emulator is not None
        further = problem.emulator.sequential_runs * problem.simulator.has_code
        progress = workspace.progress
        with progress.stage("design runs"):
            runs = RowRuns(problem, workspace)
            fitters = [Fitter(runs, output) for output in problem.outputs]
        with progress.stage("emulator"):
            fits = [fitter.ranked_fits() for fitter in fitters]
        if further:
            with progress.stage("sequential design"):
                emulators = [ranked[0].emulator for ranked in fits]
                designs = _next_runs(fitters, emulators, further, problem.random("sequential"))
                for done, design in enumerate(designs, 1):
                    runs.run(design)
                    progress.update(done / further, f"{done} of {further} runs")
                fits = [fitter.ranked_fits() for fitter in fitters]
        return cls(tuple(map(Fitter.finished, fitters, fits)))

    @staticmethod
    def proposed_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
        simulator = problem.simulator
        settings = problem.emulator
        assert settings is not None
        if len(simulator.finished_runs(problem.theta_space.names)[1]):
            design = _next_batch(problem, count or settings.sequential_runs or 10, workspace)
        else:
            sized = settings.model_copy(update={"runs": count or settings.runs})
            design = first_design(replace(problem, emulator=sized))
        points = design.table[list(simulator.inputs)].assign(**design.thetas(problem))
        return points.reset_index(drop=not simulator.domain.needs_time)

    @property
    def code(self) -> Code:
        return RowEmulators(tuple(output.code for output in self.outputs))

    @property
    def theta(self) -> Columns:
        code = self.outputs[0].code
        known = code.parameters.box.from_unit(code.fitted.theta)
        return dict(zip(code.parameters.names, known.T, strict=True))

    def summary_of(self, output: OutputProblem) -> EmulatorSummary:
        return self.outputs[output.number].summary

    def moments(self, output: OutputProblem, thetas: Columns) -> tuple[Floats, Floats]:
        return self.outputs[output.number].code.moments(output.prepared, thetas)
