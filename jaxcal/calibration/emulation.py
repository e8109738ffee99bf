"""The modular first stage: run the code on a design, fit emulators, and keep the best."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, UnitBox, spread_indices
from jaxcal.calibration import sequential
from jaxcal.calibration.design import Design, emulator_inputs, first_design, theta_box
from jaxcal.calibration.summary import EmulatorSummary
from jaxcal.errors import InputError, Topic
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.emulator_fit import EmulatorFit, fit_emulator, is_estimable, without_padding
from jaxcal.model.codes import Code, direct_code
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Axes, Prepared
from jaxcal.model.terms.emulator import EmulatedCode
from jaxcal.runtime.compute import across_cores
from jaxcal.runtime.workspace import Workspace

POOR_Q2 = 0.9


@dataclass(frozen=True)
class Emulation:
    code: EmulatedCode
    runs: pd.DataFrame  # output, left_out_mean, left_out_sd, sequential
    summary: EmulatorSummary

    def beyond_the_runs(self, draws: Columns) -> Iterator[str]:
        """A warning for each parameter whose `draws` lie where the emulator extrapolates."""
        known = self.code.parameters.box.from_unit(self.code.fitted.theta)
        for name, runs in zip(self.code.parameters.names, known.T, strict=True):
            if (
                abs(draws[name] - (runs.min() + runs.max()) / 2) > 0.52 * np.ptp(runs)
            ).mean() > 0.1:
                yield (
                    f"The posterior of {name} reaches beyond the runs, where the emulator "
                    "extrapolates."
                )


class _Stage:
    """The runs so far, and what turns them into an emulator."""

    def __init__(self, problem: Problem, workspace: Workspace, extra: int) -> None:
        assert problem.emulator is not None
        self.problem, self.settings, self.workspace = problem, problem.emulator, workspace
        self.box = theta_box(problem)
        table, theta, self.outputs = problem.simulator.finished_runs(problem.theta_space.names)
        self.design = Design(table, theta)
        if problem.simulator.has_code:
            design = first_design(problem)
            self.design = design.take(slice(0))
            self.run(design)
        if len(self.outputs) < 4 or np.ptp(self.outputs) == 0:
            raise InputError("An emulator needs at least 4 runs whose outputs differ.")
        self.first_count, self.axes = len(self.outputs), self._axes()
        self.capacity = self.first_count + extra
        self.rows = spread_indices(len(problem.data.table), sequential.MOST_ROWS)
        x, scale = (part[self.rows] for part in self._sites(problem.prepared))
        observed = problem.data.observed[self.rows]
        self.view = sequential.FieldView(x, scale, observed, problem.theta_space, self.box)

    def _sites(self, prepared: Prepared) -> tuple[Floats, Floats]:
        scale = prepared.simulator.output_scale(prepared.columns)
        return self.axes.points(prepared), np.ones(len(scale)) if self.settings.inputs else scale

    def _axes(self) -> Axes:
        problem, names = self.problem, emulator_inputs(self.problem)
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
        thetas = design.thetas(self.problem)
        outputs = self.problem.simulator.run(design.table, thetas, self.workspace)
        self.add(design.take(np.isfinite(outputs)), outputs[np.isfinite(outputs)])

    def add(self, design: Design, outputs: Floats) -> None:
        self.design, self.outputs = self.design.joined(design), np.append(self.outputs, outputs)

    def _training(self) -> tuple[Floats, Floats, Floats]:
        x, scale = self._sites(Prepared.of(self.problem.simulator, self.design.table))
        return x, self.box.to_unit(self.design.theta), scale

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
        x, theta, _ = self._training()
        means = [mean for mean in self.settings.mean if is_estimable(mean, x, theta)]
        if not means:
            self.workspace.warn(
                Topic.EMULATOR,
                f"{len(x)} runs cannot determine the emulator's {self.settings.mean[0]} mean, so "
                "a constant one is used. Add runs.",
            )
        pairs = [
            (kernel, mean) for kernel in self.settings.kernel for mean in means or ["constant"]
        ]
        fits = across_cores(lambda pair: self.fit(*pair, None), pairs)
        return sorted(fits, key=lambda fit: -np.nan_to_num(self.q2(fit), nan=-np.inf))

    def next_run(
        self, emulator: GaussianEmulator, rng: np.random.Generator
    ) -> tuple[Design, Floats]:
        """The run to make, and the output that the emulator expects of it."""
        row, unit = sequential.CRITERIA[self.settings.criterion](emulator, self.view, rng)
        design = Design(
            self.problem.data.table.iloc[self.rows[[row]]], self.box.from_unit(unit)[None]
        )
        return design, self.view.means(emulator, unit[None])[:, row]


def emulate(problem: Problem, workspace: Workspace) -> Emulation:
    assert problem.emulator is not None
    extra, progress = problem.emulator.sequential_runs, workspace.progress
    if extra and not problem.simulator.has_code:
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
            Topic.EMULATOR,
            f"The emulator is poor: its leave-one-out Q² is {q2:.3f}. Add runs, or narrow priors.",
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
    code = EmulatedCode(
        without_padding(best.emulator),
        stage.axes,
        Axes(problem.theta_space.names, stage.box),
        is_scaled=problem.emulator.inputs is None,
        is_full=problem.samples_emulator or problem.emulator.likelihood == "full",
        is_sampled=problem.samples_emulator,
    )
    kernel, mean = best.emulator.kernel, best.emulator.mean
    summary = EmulatorSummary(
        runs=len(runs), kernel=kernel, mean=mean, q2=q2, candidates=candidates
    )
    return Emulation(code, runs, summary)


def code_of(
    problem: Problem, emulation: Emulation | None, workspace: Workspace
) -> tuple[Code, Emulation | None]:
    """The code as the model takes it. An `emulation` that is already made is used again."""
    if problem.emulator is None:
        return direct_code(problem.simulator), None
    emulation = emulation or emulate(problem, workspace)
    return emulation.code, emulation


def propose_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
    """Points to run elsewhere: the first design, or the next batch if there are runs already."""
    simulator, settings = problem.simulator, problem.emulator
    if settings is None:
        raise InputError("A design serves an emulator: use model m2 or m4.")
    if made := len(simulator.finished_runs(problem.theta_space.names)[1]):
        count = count or settings.sequential_runs or 10
        stage, rng = (
            _Stage(problem, workspace, count),
            problem.random(f"batch {made}"),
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
    return points.reset_index(drop=not simulator.domain.needs_time)
