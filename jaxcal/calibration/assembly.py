"""Build the model of a problem, with its priors and the points to start searching from."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, orth

from jaxcal.arrays import Columns, Floats, spread_indices
from jaxcal.calibration import least_squares, solver_choice
from jaxcal.calibration.least_squares import Breadth, Misfit, Outputs
from jaxcal.calibration.posterior import CodeTraits
from jaxcal.inference.mode import Mode
from jaxcal.model.codes import Code
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space
from jaxcal.model.terms import TERMS
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

SLOW_SECONDS = 0.003  # a call: the thorough route's 40,000 would then take minutes
_SEARCH_OUTPUTS = 2**22  # θ times rows: a compiled code gives as many in a tenth of a second
_START_COORDINATES = 512  # starts times parameters: each step takes about that many calls
_MOST_FITS = 8  # each costs a climb of the full posterior
_MANY_FITS = 5  # a symmetry gives two or four optima; more suggest others that were not found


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
    traits: CodeTraits
    step: float  # for differences of the code's outputs
    is_rugged: bool  # least squares found many optima, or none that stands out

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


def _is_slow(problem: Problem, code: Code, outputs: Outputs, workspace: Workspace) -> bool:
    """By the quickest of a few calls. A resumed job keeps the verdict, and so its stored work."""
    count = 16 if code.is_traceable else 1  # a compiled code is called on batches
    thetas = {name: np.full(count, value) for name, value in problem.theta_at(0.5).items()}

    def is_slow_once() -> bool:
        started = time.perf_counter()
        outputs(thetas)
        return time.perf_counter() - started > count * SLOW_SECONDS

    def verdict() -> list[bool]:
        return [not code.terms and all(is_slow_once() for _ in range(4))]

    return bool(workspace.draws.remember("is slow", verdict)[0])


def _breadth(code: Code, is_slow: bool, rows: int, size: int) -> Breadth:
    """As wide a search as takes a fraction of a second, or for a slow code a thousand calls."""
    starts = int(
        np.clip(_START_COORDINATES // (8 if is_slow else 1) // size, 2, 8 if is_slow else 64)
    )
    if is_slow or code.terms:  # an emulator is smooth, so it has no narrow hills
        return Breadth(256, min(starts, 8))
    most = _SEARCH_OUTPUTS // max(rows, 64 * size) if code.is_traceable else 0
    return Breadth(max(most, 4096), starts)


def assemble(problem: Problem, code: Code, workspace: Workspace) -> Assembly:
    simulator, space, observed = problem.simulator, problem.theta_space, problem.data.observed
    rows, some = code.rows(problem.prepared), spread_indices(len(observed), least_squares.MOST_ROWS)
    some_rows = rows.take(some)

    def on_all(thetas: Columns) -> Floats:
        return code.means(simulator, rows, thetas, workspace)

    def on_some(thetas: Columns) -> Floats:
        return code.means(simulator, some_rows, thetas, workspace)

    def remembered(thetas: Columns) -> Floats:
        key = digest("outputs", *thetas.values())
        return workspace.draws.remember(key, lambda: [on_some(thetas)])[0]

    is_slow = _is_slow(problem, code, on_some, workspace)
    misfit = Misfit(space, remembered if is_slow else on_some, observed[some])
    breadth = _breadth(code, is_slow, len(some), len(space.names))
    fits, scatter = least_squares.search(misfit, breadth, problem.random("starts"))
    step = least_squares.difference_step(scatter, observed)
    best = space.values(fits[0].point[None])
    slopes: Floats = np.zeros((len(observed), 0))
    if any(kind.needs_slopes and kind.is_wanted(problem) for kind in TERMS):
        slopes = least_squares.slopes(space, on_all, fits[0].point, step)
        lengths = np.linalg.norm(slopes, axis=0)
        slopes = orth(slopes / np.where(lengths > 0, lengths, 1), rcond=1e-6)
    reference = Reference({k: float(v[0]) for k, v in best.items()}, on_all(best)[0], slopes)
    model = solver_choice.first_model(problem, code, reference)
    # A fit with twice the best sum of squares may still matter once a discrepancy absorbs it.
    margin = 30 + (0.35 * len(some) if model.low_rank else 0)
    is_rugged = len(fits) >= _MANY_FITS or np.linalg.eigvalsh(fits[0].covariance).min() > 0.5
    fits = [fit for fit in fits[:_MOST_FITS] if fit.log_density > fits[0].log_density - margin]
    size = float(np.sqrt(np.mean((observed - reference.outputs)[some] ** 2)))
    roughness = len(observed) ** 0.5 * scatter / max(size, 1e-6 * problem.data.spread)
    traits = CodeTraits(is_slow, min(roughness, 1.0))
    return Assembly(
        problem, model, space_of(problem, model), reference, fits, size, traits, step, is_rugged
    )
