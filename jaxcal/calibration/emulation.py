"""The modular first stage: run the code on a design, fit emulators, and keep the best."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, UnitBox, spread_indices
from jaxcal.calibration import sequential, waves
from jaxcal.calibration.design import Design, emulator_inputs, first_design, theta_box
from jaxcal.calibration.emulator_checks import POOR_Q2
from jaxcal.calibration.summary import EmulatorSummary
from jaxcal.calibration.whole_runs import WholeEmulation
from jaxcal.errors import InputError, Topic
from jaxcal.gp.emulator import GaussianEmulator, emulated_means
from jaxcal.gp.emulator_fit import EmulatorFit, fit_emulator, is_estimable, without_padding
from jaxcal.model.codes import Code, direct_code
from jaxcal.model.posedness import linked_runs
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Axes, Prepared
from jaxcal.model.terms.emulator import EmulatedCode, Emulators
from jaxcal.runtime.compute import across_cores
from jaxcal.runtime.workspace import Workspace


class OutputEmulation(NamedTuple):
    code: EmulatedCode
    runs: pd.DataFrame  # output, left_out_mean, left_out_sd, sequential
    summary: EmulatorSummary


@dataclass(frozen=True)
class RowEmulation:
    """An emulator for each output, all from the same runs."""

    parts: tuple[OutputEmulation, ...]

    @property
    def code(self) -> Code:
        codes = tuple(part.code for part in self.parts)
        return codes[0] if len(codes) == 1 else Emulators(codes)

    @property
    def theta(self) -> Columns:
        """Of the runs."""
        code = self.parts[0].code
        known = code.parameters.box.from_unit(code.fitted.theta)
        return dict(zip(code.parameters.names, known.T, strict=True))

    def of_output(self, number: int) -> "RowEmulation":
        return RowEmulation(self.parts[number : number + 1])

    def summary_of(self, part: Problem, number: int) -> EmulatorSummary:
        return self.parts[number].summary

    def moments(self, problem: Problem, thetas: Columns) -> tuple[Floats, Floats]:
        """θ × observation, on the family's scale: the mean and the sd of a new run."""
        each = zip(self.parts, problem.parts, strict=True)
        found = [own.code.moments(part.prepared, thetas) for own, part in each]
        return np.hstack([own[0] for own in found]), np.hstack([own[1] for own in found])


Emulation = RowEmulation | WholeEmulation


def beyond_the_runs(emulation: Emulation, draws: Columns) -> Iterator[str]:
    """A warning for each parameter whose `draws` lie where the emulator extrapolates."""
    for name, runs in emulation.theta.items():
        if (abs(draws[name] - (runs.min() + runs.max()) / 2) > 0.52 * np.ptp(runs)).mean() > 0.1:
            yield (
                f"The posterior of {name} reaches beyond the runs, where the emulator extrapolates."
            )


class _Runs:
    """The runs so far. `outputs` is output × run, on the scale of each output's family."""

    def __init__(self, problem: Problem, workspace: Workspace, extra: int) -> None:
        assert problem.emulator is not None
        self.problem, self.settings, self.workspace = problem, problem.emulator, workspace
        self.box = theta_box(problem)
        table, theta, outputs = problem.simulator.finished_runs(problem.theta_space.names)
        self.design, self.outputs = Design(table, theta), self._linked(outputs)
        if problem.simulator.has_code:
            design = first_design(problem)
            self.design = design.take(slice(0))
            self.run(design)
        if self.outputs.shape[1] < 4 or not np.ptp(self.outputs, axis=1).all():
            raise InputError("An emulator needs at least 4 runs whose outputs differ.")
        self.first_count, self.axes = self.outputs.shape[1], self._axes()
        self.capacity = self.first_count + extra
        # The known scale of an output is a factor of it, not of its log.
        is_log = any(part.family.is_log for part in problem.parts)
        self.is_scaled = self.settings.inputs is None and not is_log

    def _linked(self, outputs: Floats) -> Floats:
        return np.array(list(map(linked_runs, self.problem.parts, outputs)))

    def sites(self, prepared: Prepared) -> tuple[Floats, Floats]:
        scale = prepared.simulator.output_scale(prepared.columns)
        return self.axes.points(prepared), scale if self.is_scaled else np.ones(len(scale))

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
        thetas = self.problem.layout.packed(design.thetas(self.problem))
        outputs = np.atleast_2d(self.problem.simulator.run(design.table, thetas, self.workspace))
        is_whole = np.isfinite(outputs.sum(axis=0))
        self.add(design.take(is_whole), self._linked(outputs[:, is_whole]))

    def add(self, design: Design, outputs: Floats) -> None:
        self.design, self.outputs = self.design.joined(design), np.hstack([self.outputs, outputs])

    def located(self, design: Design) -> tuple[Floats, Floats, Floats]:
        """The inputs and θ in unit coordinates, and the known scale of the output."""
        x, scale = self.sites(Prepared.of(self.problem.simulator, design.table))
        return x, self.box.to_unit(design.theta), scale


class _Stage:
    """What turns the runs into an emulator of one output."""

    def __init__(self, runs: _Runs, number: int) -> None:
        self.runs, self.number, self.problem = runs, number, runs.problem.parts[number]
        self.settings, self.workspace = runs.settings, runs.workspace
        self.rows = spread_indices(len(self.problem.data.table), sequential.MOST_ROWS)
        x, scale = (part[self.rows] for part in runs.sites(self.problem.prepared))
        observed = self.problem.family.link(self.problem.data.observed[self.rows])
        self.view = sequential.FieldView(x, scale, observed, runs.problem.theta_space, runs.box)

    @property
    def outputs(self) -> Floats:
        return self.runs.outputs[self.number]

    def fit(self, kernel: str, mean: str, previous: GaussianEmulator | None) -> EmulatorFit:
        """In the code's own units. From `previous` it makes one descent, else several."""
        x, theta, scale = self.runs.located(self.runs.design)
        fit = fit_emulator(
            x,
            theta,
            self.outputs / scale,
            kernel=kernel,
            mean=mean,
            isotropic=self.settings.isotropic,
            starts=1 if previous else self.settings.starts,
            seed=self.problem.seed,
            capacity=self.runs.capacity,
            previous=previous,
        )
        return EmulatorFit(fit.emulator, scale * fit.left_out_mean, scale * fit.left_out_sd)

    def q2(self, fit: EmulatorFit) -> float:
        return float(1 - np.mean((self.outputs - fit.left_out_mean) ** 2) / np.var(self.outputs))

    def ranked_fits(self) -> list[EmulatorFit]:
        x, theta, _ = self.runs.located(self.runs.design)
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

    def next_run(self, emulator: GaussianEmulator, rng: np.random.Generator) -> Design:
        row, unit = sequential.CRITERIA[self.settings.criterion](emulator, self.view, rng)
        table = self.problem.data.table.iloc[self.rows[[row]]]
        return Design(table, self.runs.box.from_unit(unit)[None])

    def finished(self, fits: list[EmulatorFit]) -> OutputEmulation:
        """From the `fits`, best first."""
        best, q2, problem, count = fits[0], self.q2(fits[0]), self.problem, len(self.outputs)
        if not q2 >= POOR_Q2:
            subject = f" of {problem.data.name}" if len(problem.data.names) > 1 else ""
            self.workspace.warn(
                Topic.EMULATOR,
                f"The emulator{subject} is poor: its leave-one-out Q² is {q2:.3f}. Add runs, or "
                "narrow priors.",
            )
        runs = pd.DataFrame(
            {
                "output": self.outputs,
                "left_out_mean": best.left_out_mean,
                "left_out_sd": best.left_out_sd,
                "sequential": np.arange(count) >= self.runs.first_count,
            }
        )
        candidates = [
            {"kernel": fit.emulator.kernel, "mean": fit.emulator.mean, "q2": self.q2(fit)}
            for fit in fits
        ]
        code = EmulatedCode(
            without_padding(best.emulator),
            self.runs.axes,
            Axes(self.runs.problem.theta_space.names, self.runs.box),
            is_scaled=self.runs.is_scaled,
            is_full=problem.samples_emulator or self.settings.likelihood == "full",
            is_sampled=problem.samples_emulator,
        )
        kernel, mean = best.emulator.kernel, best.emulator.mean
        summary = EmulatorSummary(
            over="rows", runs=count, kernel=kernel, mean=mean, q2=q2, candidates=candidates
        )
        return OutputEmulation(code, runs, summary)


def _stages(runs: _Runs) -> list[_Stage]:
    return [_Stage(runs, number) for number in range(len(runs.outputs))]


def _next_runs(
    stages: list[_Stage], emulators: list[GaussianEmulator], count: int, rng: np.random.Generator
) -> Iterator[Design]:
    """The outputs choose in turn. Each run must be added before the next is asked for, for which
    the `emulators` are then brought up to date."""
    for done in range(count):
        if done:
            pairs = zip(stages, emulators, strict=True)
            emulators[:] = [stage.fit(own.kernel, own.mean, own).emulator for stage, own in pairs]
        yield stages[done % len(stages)].next_run(emulators[done % len(stages)], rng)


def _emulate_rows(problem: Problem, workspace: Workspace) -> RowEmulation:
    assert problem.emulator is not None
    extra, progress = (
        problem.emulator.sequential_runs * problem.simulator.has_code,
        workspace.progress,
    )
    with progress.stage("design runs"):
        stages = _stages(runs := _Runs(problem, workspace, extra))
    with progress.stage("emulator"):
        fits = [stage.ranked_fits() for stage in stages]
    if extra:
        with progress.stage("sequential design"):
            rng, emulators = problem.random("sequential"), [own[0].emulator for own in fits]
            for done, design in enumerate(_next_runs(stages, emulators, extra, rng), 1):
                runs.run(design)
                progress.update(done / extra, f"{done} of {extra} runs")
            fits = [stage.ranked_fits() for stage in stages]
    return RowEmulation(tuple(map(_Stage.finished, stages, fits)))


def code_of(
    problem: Problem, emulation: Emulation | None, workspace: Workspace
) -> tuple[Code, Emulation | None]:
    """The code as the model takes it. An `emulation` that is already made is used again."""
    if problem.emulator is None:
        return direct_code(problem), None
    if problem.emulator.sequential_runs and not (emulation or problem.simulator.has_code):
        workspace.notes.append(
            "With no code to call, `jaxcal design` proposes the sequential runs."
        )
    emulate = waves.emulate_whole if problem.has_whole_runs else _emulate_rows
    emulation = emulation or emulate(problem, workspace)
    return emulation.code, emulation


def propose_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
    """Points to run elsewhere: the first design, or the next batch if there are runs already."""
    simulator, settings = problem.simulator, problem.emulator
    if settings is None:
        raise InputError("A design serves an emulator: use model m2 or m4.")
    made = len(simulator.finished_runs(problem.theta_space.names)[1])
    if problem.has_whole_runs:
        theta = (
            waves.proposed(problem, count, workspace)
            if made
            else waves.first_wave(problem, count or settings.runs)
        )
        return pd.DataFrame(Design(pd.DataFrame(), theta).thetas(problem))
    if made:
        count = count or settings.sequential_runs or 10
        stages, rng = (
            _stages(runs := _Runs(problem, workspace, count)),
            problem.random(f"batch {made}"),
        )
        emulators = [stage.ranked_fits()[0].emulator for stage in stages]
        for design in _next_runs(stages, emulators, count, rng):
            # Believing the emulators' guess of each run steers the next one elsewhere.
            x, unit, scale = runs.located(design)
            runs.add(design, np.vstack([scale * emulated_means(own, x, unit) for own in emulators]))
        design = runs.design.take(slice(runs.first_count, None))
    else:
        sized = settings.model_copy(update={"runs": count or settings.runs})
        design = first_design(replace(problem, emulator=sized))
    points = design.table[list(simulator.inputs)].assign(**design.thetas(problem))
    return points.reset_index(drop=not simulator.domain.needs_time)
