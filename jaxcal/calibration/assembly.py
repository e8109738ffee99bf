"""Build the model of a problem, with its priors and the points to start searching from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, orth

from jaxcal.arrays import Columns, Floats, spread_indices
from jaxcal.calibration import least_squares, solver_choice
from jaxcal.inference.mode import Mode
from jaxcal.model.codes import Code
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space
from jaxcal.model.terms import TERMS
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace


def space_of(problem: Problem, model: Model) -> Space:
    """The hyperparameters first, then θ."""
    priors = {name: own.prior for name, own in model.hyperparameters(problem).items()}
    return Space(priors | problem.theta_space.unknowns)


@dataclass(frozen=True)
class Assembly:
    problem: Problem
    model: Model
    space: Space
    reference: Reference
    fits: list[Mode]  # every least-squares fit worth climbing from, in θ's own space
    residual_size: float

    def start(self, fit: Mode, quantiles: Mapping[str, float]) -> tuple[Floats, Floats]:
        """A point to climb from, and a guess of the covariance there.

        `quantiles` says where in its prior a hyperparameter starts, by its role.
        """
        values = self.problem.theta_space.values(fit.point)
        for name, own in self.model.hyperparameters(self.problem).items():
            if prior := self.space.priors.get(name):
                values[name] = prior.quantile(quantiles.get(own.role, 0.5))
                if size := own.residual_share * self.residual_size:
                    values[name] = np.clip(size, *prior.quantile([1e-7, 1 - 1e-7]))
        count = len(self.space.names) - len(fit.point)
        point = np.append(self.space.points(values)[:count], fit.point)
        return point, block_diag(0.01 * np.eye(count), fit.covariance)


def assemble(problem: Problem, code: Code, workspace: Workspace) -> Assembly:
    simulator, space, observed = problem.simulator, problem.theta_space, problem.data.observed
    rows, some = code.rows(problem.prepared), spread_indices(len(observed), least_squares.MOST_ROWS)
    some_rows = rows.take(some)

    def on_all(thetas: Columns) -> Floats:
        return code.means(simulator, rows, thetas, workspace)

    def on_some(thetas: Columns) -> Floats:
        def compute() -> list[Floats]:
            return [code.means(simulator, some_rows, thetas, workspace)]

        if code.is_traceable:
            return compute()[0]
        return workspace.draws.remember(digest("outputs", *thetas.values()), compute)[0]

    starts = 12 if code.is_traceable else 4
    fits = least_squares.least_squares_modes(
        space, on_some, observed[some], problem.random("starts"), starts
    )
    best = space.values(fits[0].point[None])
    slopes: Floats = np.zeros((len(observed), 0))
    if any(kind.needs_slopes and kind.is_wanted(problem) for kind in TERMS):
        slopes = least_squares.slopes(space, on_all, fits[0].point)
        lengths = np.linalg.norm(slopes, axis=0)
        slopes = orth(slopes / np.where(lengths > 0, lengths, 1), rcond=1e-6)
    reference = Reference({k: float(v[0]) for k, v in best.items()}, on_all(best)[0], slopes)
    model = solver_choice.first_model(problem, code, reference)
    # A fit with twice the best sum of squares may still matter once a discrepancy absorbs it.
    margin = 30 + (0.35 * len(some) if model.low_rank else 0)
    fits = [fit for fit in fits[:6] if fit.log_density > fits[0].log_density - margin]
    residual_size = float(np.sqrt(np.mean((observed - reference.outputs)[some] ** 2)))
    return Assembly(problem, model, space_of(problem, model), reference, fits, residual_size)
