"""Build the model of a problem, with its priors and the points to start searching from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from jaxcal.arrays import Array, Columns, UnitBox, spread_indices
from jaxcal.calibration import least_squares
from jaxcal.calibration.emulation import Emulation
from jaxcal.calibration.problem import Problem
from jaxcal.calibration.solvers import choose_solver
from jaxcal.inference.mode import Mode
from jaxcal.model import hyperpriors
from jaxcal.model.encoder import Axes, Encoder
from jaxcal.model.model import Form, Model
from jaxcal.model.predictor import code_means, with_level
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import select_variables


@dataclass(frozen=True)
class Assembly:
    model: Model
    encoder: Encoder
    space: Space
    reference: dict[str, float]  # the least-squares θ
    fits: list[Mode]  # every least-squares fit worth climbing from, in θ's own space
    residual_size: float

    def start(
        self, fit: Mode, lengthscale_level: float, hours_level: float = 0.5
    ) -> tuple[Array, Array]:
        """A point to climb from, and a guess of the covariance there."""
        count = len(self.space.names) - len(fit.point)
        sizes = {"noise_sd": 0.3 if self.model.form.correlated else 0.8, "discrepancy_sd": 0.8}
        values = {}
        for name, prior in self.space.priors.items():
            level = lengthscale_level if name.startswith("discrepancy_lengthscale") else 0.5
            values[name] = prior.quantile(
                hours_level if name == "noise_correlated_hours" else level
            )
            if name in sizes:
                low, high = prior.quantile([1e-7, 1 - 1e-7])
                values[name] = np.clip(sizes[name] * self.residual_size, low, high)
        point = np.append(self.space.points(values)[:count], fit.point)
        return point, block_diag(0.01 * np.eye(count), fit.covariance)


def _encoder(problem: Problem, emulation: Emulation | None) -> Encoder:
    simulator, axes = problem.simulator, None
    if problem.discrepancy is not None:
        names = problem.discrepancy.inputs or tuple(simulator.coordinates(problem.prepared))
        columns = select_variables(simulator, problem.data.table, problem.prepared, names)
        axes = Axes(names, UnitBox.around(columns))
    return replace(
        emulation.encoder if emulation else Encoder(simulator),
        discrepancy=axes,
        sd_column=problem.noise.sd_column,
        timed=problem.noise.kind == "correlated",
    )


def _emulator_unknowns(problem: Problem, emulation: Emulation) -> hyperpriors.Unknowns:
    """Wide priors, centred on the fit to the runs."""
    emulator, axes = emulation.emulator, emulation.encoder.emulator
    assert axes is not None
    inputs = (*axes.names, *problem.theta_space.names)
    names = hyperpriors.lengthscale_names("emulator", inputs, emulator.isotropic)
    fitted = dict(zip(names, emulator.lengthscales, strict=False))
    unknowns: hyperpriors.Unknowns = {}
    for name, value in (fitted | {"emulator_sd": emulator.variance**0.5}).items():
        unknowns |= hyperpriors.resolve(name, hyperpriors.lognormal(float(value), 1.0))
    return unknowns


def _model_and_space(
    problem: Problem, emulation: Emulation | None, encoder: Encoder
) -> tuple[Model, Space]:
    observed, discrepancy = problem.data.observed, problem.discrepancy
    spread = float(observed.std() or np.abs(observed).max() or 1.0)
    unknowns = hyperpriors.noise_unknowns(problem.noise, spread)
    form = Form(choose_solver(problem), correlated=encoder.timed)
    model = Model(form, encoder.rows(problem.data.table, problem.prepared), observed)
    if discrepancy is not None and encoder.discrepancy is not None:
        inputs = encoder.discrepancy.names
        unknowns |= hyperpriors.discrepancy_unknowns(discrepancy, inputs, spread)
        form = replace(
            form,
            discrepancy_kernel=discrepancy.kernel,
            discrepancy_lengthscales=tuple(n for n in unknowns if "_lengthscale" in n),
            constraint=discrepancy.constraint,
        )
        if discrepancy.mean == "linear":
            model = replace(model, trend_sd=np.array(spread))
        if discrepancy.constraint == "scaled":
            model = replace(model, scaling=np.array(discrepancy.scaling or len(observed) / 2))
    if emulation is not None and problem.emulator is not None:
        sampled = _emulator_unknowns(problem, emulation) if problem.samples_emulator else {}
        unknowns |= sampled
        form = replace(
            form,
            likelihood="full" if sampled else problem.emulator.likelihood,
            emulated_parameters=problem.theta_space.names,
            emulator_lengthscales=tuple(name for name in sampled if name != "emulator_sd"),
        )
        model = replace(model, emulator=emulation.emulator, theta_box=emulation.theta_box)
    else:
        problem.simulator.connect(problem.prepared, problem.typical_theta)
        form = replace(form, function=problem.simulator.traced)
    return replace(model, form=form), Space(unknowns | problem.theta_space.unknowns)


def assemble(problem: Problem, emulation: Emulation | None, workspace: Workspace) -> Assembly:
    encoder, simulator, theta_space = (
        _encoder(problem, emulation),
        problem.simulator,
        problem.theta_space,
    )
    model, space = _model_and_space(problem, emulation, encoder)
    is_outside = model.emulator is None and model.form.function is None
    some = spread_indices(len(model.observed), least_squares.MOST_ROWS)
    some_rows, some_observed = model.rows.take(some), model.observed[some]

    def on_some(thetas: Columns) -> Array:
        def compute() -> list[Array]:
            return [code_means(model, simulator, some_rows, thetas, workspace)]

        if not is_outside:
            return compute()[0]
        return workspace.draws.remember(digest("outputs", *thetas.values()), compute)[0]

    fits = least_squares.least_squares_modes(
        theta_space, on_some, some_observed, problem.random("starts"), 4 if is_outside else 12
    )
    best = theta_space.values(fits[0].point[None])
    reference = {name: float(value[0]) for name, value in best.items()}
    model = replace(model, rows=with_level(model, simulator, model.rows, reference, workspace))
    if model.form.constraint == "orthogonal":
        slopes = least_squares.slopes(
            theta_space,
            lambda thetas: code_means(model, simulator, model.rows, thetas, workspace),
            fits[0].point,
        )
        lengths = np.linalg.norm(slopes, axis=0)
        model = replace(model, slopes=orth(slopes / np.where(lengths > 0, lengths, 1), rcond=1e-6))
    # A fit with twice the best sum of squares may still matter once a discrepancy absorbs it.
    margin = 30 + (0.35 * len(some) if model.has_process else 0)
    fits = [fit for fit in fits[:6] if fit.log_density > fits[0].log_density - margin]
    residual_size = float(np.sqrt(np.mean((some_observed - on_some(best)) ** 2)))
    return Assembly(model, encoder, space, reference, fits, residual_size)
