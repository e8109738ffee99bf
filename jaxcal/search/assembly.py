"""Fit θ by least squares, and build the model about that fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from scipy.linalg import block_diag, orth

from jaxcal.arrays import Columns, Floats
from jaxcal.errors import InputError
from jaxcal.inference.mode import Mode
from jaxcal.model.codes.base import Code
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.model import Model
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.model.rows import Rows
from jaxcal.model.solvers import SOLVERS, Dense
from jaxcal.model.space import Space
from jaxcal.model.terms import wanted_terms
from jaxcal.model.terms.base import Reference
from jaxcal.plan import SEARCH_ROWS, Plan, plan_of
from jaxcal.posterior import Precision, space_of
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.search import least_squares
from jaxcal.search.groups import fit_groups, fit_groups_from, without_minor
from jaxcal.search.misfit import Misfit, Outputs, residuals_of

# In log-density. A fit with twice the best sum of squares may matter once a discrepancy absorbs it.
ABSORBED_A_ROW = 0.35
MOST_FITS = 8  # each costs a climb of the full posterior
_MANY_FITS = 5  # a symmetry gives two or four optima; more suggest others that were not found


@dataclass(frozen=True)
class Assembly:
    problem: Problem
    plan: Plan
    model: Model
    space: Space
    reference: Reference
    misfit: Misfit  # over θ's own space, on some of the observations
    fits: list[Mode]  # every least-squares fit worth climbing from, in that space
    precision: Precision
    is_rugged: bool = False  # least squares found many optima, or none that stands out

    @cached_property
    def residual_sizes(self) -> list[float]:
        """Of each output, on its latent scale."""
        return [
            output.observation.latent_error(self.reference.outputs[output.span])
            for output in self.problem.outputs
        ]

    def start(
        self, fit: Mode, quantiles: Mapping[str, float], amplitude: float = 1.0
    ) -> tuple[Floats, Floats]:
        """A point to climb from, and a guess of the covariance there.

        `quantiles` says where in its prior a hyperparameter starts, by its role. δ starts at
        `amplitude` times its usual size.
        """
        values = self.misfit.space.values(fit.point)
        residual_sizes = self.residual_sizes
        for name, hyperparameter in self.model.hyperparameters(self.problem).items():
            if (prior := self.space.priors.get(name)) is None:
                continue
            values[name] = prior.quantile(quantiles.get(hyperparameter.role, 0.5))
            if size := hyperparameter.residual_share * residual_sizes[hyperparameter.output]:
                size *= amplitude if hyperparameter.role == "amplitude" else 1
                values[name] = np.clip(size, *prior.quantile([1e-7, 1 - 1e-7]))
        count = len(self.space.names) - len(fit.point)
        point = np.append(self.space.points(values)[:count], fit.point)
        return point, block_diag(0.01 * np.eye(count), fit.covariance)


def _outputs(
    problem: Problem, code: Code, rows: Rows, workspace: Workspace, keep: bool = False
) -> Outputs:
    """If it is to `keep` them, a resumed job replays them."""

    def outputs(thetas: Columns) -> Floats:
        return code.means(problem.simulator, rows, thetas, workspace)

    def kept(thetas: Columns) -> Floats:
        key = digest("outputs", len(problem.data.inputs), *thetas.values())
        return workspace.draws.remember(key, lambda: [outputs(thetas)])[0]

    return kept if keep else outputs


def _reference(
    problem: Problem, space: Space, outputs: Outputs, point: Floats, step: float
) -> Reference:
    best = space.values(point[None])
    slopes: Floats = np.zeros((len(problem.data.observed), 0))
    if any(kind.needs_slopes for output in problem.outputs for kind in wanted_terms(output)):
        slopes = least_squares.slopes(space, outputs, point, step)
        lengths = np.linalg.norm(slopes, axis=0)
        slopes = orth(slopes / np.where(lengths > 0, lengths, 1), rcond=1e-6)
    theta = {name: float(values[0]) for name, values in best.items()}
    return Reference(theta, outputs(best)[0], slopes)


def _require_possible(output: OutputProblem, latent: Floats) -> None:
    """Raise InputError where the code, at its best, leaves a measurement no chance."""
    scale = output.family.scale
    is_impossible = (scale.to_data(latent) <= scale.lowest) & (output.data.observed > 0)
    if is_impossible.any():
        raise InputError(
            f"{output.section('noise')}.family: {output.family.name} needs an output above zero "
            "wherever the measurement is, but at its best fit the simulator gives none for "
            f"{output.name} {output.first_of(is_impossible)}. Blank those measurements, add a "
            "background to the simulator, or use family: normal."
        )


def first_model(problem: Problem, plan: Plan, code: Code, reference: Reference) -> Model:
    """With the first solver that suits each output. A low-rank one has no inducing points yet."""
    model = Model.of(problem, code, reference, [Dense()] * len(problem.outputs))
    outputs = []
    for output, planned in zip(model.outputs, plan.solvers.values(), strict=True):
        suited = (kind for kind in SOLVERS.values() if kind.suits(output, planned.name == "exact"))
        outputs.append(replace(output, solver=next(suited)()))
    return replace(model, outputs=tuple(outputs))


def misfit_of(problem: Problem, plan: Plan, code: Code, workspace: Workspace) -> Misfit:
    searched = problem.data.spread_out(SEARCH_ROWS)
    rows = code.rows(problem.prepared).take(searched)
    outputs = _outputs(problem, code, rows, workspace, keep=plan.is_slow)
    return Misfit(problem.theta_space, outputs, residuals_of(problem.on_rows(searched)))


def assemble(
    problem: Problem, code: Code, workspace: Workspace, plan: Plan | None = None
) -> Assembly:
    """After a search of the whole prior."""
    plan = plan or plan_of(problem)
    rng = problem.random("starts")
    searched = problem.data.spread_out(SEARCH_ROWS)
    misfit = pooled = misfit_of(problem, plan, code, workspace)
    if has_groups := bool(problem.layout.grouped):
        pooled_problem = problem.pooled()
        rows = code.rows(problem.prepared).take(searched)
        outputs = _outputs(
            pooled_problem, direct_code(pooled_problem), rows, workspace, plan.is_slow
        )
        pooled = Misfit(pooled_problem.theta_space, outputs, misfit.observations)
    fits, scatter = least_squares.search(pooled, plan.search, rng)
    step = least_squares.difference_step(scatter, pooled.standardised(fits[0].point))
    is_flat = not has_groups and np.linalg.eigvalsh(fits[0].covariance).min() > 0.5
    is_rugged = len(fits) >= _MANY_FITS or is_flat
    if has_groups:
        groups = problem.layout.groups(problem.data.inputs.iloc[problem.data.rows[searched]])
        space, fits = fit_groups(
            misfit, pooled, fits, problem.layout, groups, step, rng, plan.search
        )
        misfit = replace(misfit, space=space)
        fits = without_minor(space, fits, workspace)
    precision = Precision(min(len(problem.data.observed) ** 0.5 * scatter, 1.0), step)
    assembly = assembled_about(problem, plan, code, misfit, fits, precision, workspace)
    return replace(assembly, is_rugged=is_rugged)


def assembled_about(
    problem: Problem,
    plan: Plan,
    code: Code,
    misfit: Misfit,
    fits: list[Mode],
    precision: Precision,
    workspace: Workspace,
) -> Assembly:
    """Given the least-squares `fits`, best first."""
    on_all_rows = _outputs(problem, code, code.rows(problem.prepared), workspace)
    reference = _reference(problem, misfit.space, on_all_rows, fits[0].point, precision.step)
    for output in problem.outputs:
        _require_possible(output, reference.outputs[output.span])
    model = first_model(problem, plan, code, reference)
    can_absorb = any(output.low_rank for output in model.outputs)
    lowest = fits[0].log_density - 30 - can_absorb * ABSORBED_A_ROW * misfit.counts.sum()
    fits = [fit for fit in fits[:MOST_FITS] if fit.log_density > lowest]
    space = space_of(problem, model, misfit.space)
    return Assembly(problem, plan, model, space, reference, misfit, fits, precision)


def in_group_coordinates(assembly: Assembly, workspace: Workspace) -> Assembly:
    """From one in the priors' own coordinates, where a population's posterior is a funnel."""
    problem = assembly.problem
    if not problem.layout.has_population:
        return assembly
    misfit = assembly.misfit
    precision = assembly.precision
    starts = [jax.tree.map(float, misfit.space.values(fit.point)) for fit in assembly.fits]
    space, fits = fit_groups_from(misfit, starts, precision.step)
    misfit = replace(misfit, space=space)
    code = assembly.model.code
    return assembled_about(problem, assembly.plan, code, misfit, fits, precision, workspace)
