"""Build the model of a problem, with its priors and the points to start searching from."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from jaxcal.arrays import Columns, Floats, Indices, spread_indices
from jaxcal.calibration import least_squares, solver_choice
from jaxcal.calibration.groups import fit_groups, without_minor
from jaxcal.calibration.least_squares import Breadth
from jaxcal.calibration.misfit import Misfit, Outputs, gauges_of
from jaxcal.calibration.posterior import CodeTraits
from jaxcal.data import Data
from jaxcal.errors import InputError
from jaxcal.inference.mode import Mode
from jaxcal.model.codes import Code, direct_code
from jaxcal.model.families import TINY
from jaxcal.model.model import Model
from jaxcal.model.posedness import first_of, section
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Rows
from jaxcal.model.space import Space
from jaxcal.model.terms import TERMS
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

SLOW_SECONDS = 0.003  # a call: the thorough route's 40,000 would then take minutes
_SEARCH_OUTPUTS = 2**22  # θ times rows: a compiled code gives as many in a tenth of a second
_START_COORDINATES = 512  # starts times parameters: each step takes about that many calls
# In log-density. A fit with twice the best sum of squares may matter once a discrepancy absorbs it.
ABSORBED_A_ROW = 0.35
_MOST_FITS = 8  # each costs a climb of the full posterior
_MANY_FITS = 5  # a symmetry gives two or four optima; more suggest others that were not found


def space_of(problem: Problem, model: Model, theta: Space) -> Space:
    """The hyperparameters first, then θ."""
    priors = {name: own.prior for name, own in model.hyperparameters(problem).items()}
    return Space(priors | theta.unknowns, theta.ties)


@dataclass(frozen=True)
class Assembly:
    problem: Problem
    model: Model
    space: Space
    reference: Reference
    misfit: Misfit  # over θ's own space, on some of the observations
    fits: list[Mode]  # every least-squares fit worth climbing from, in that space
    residual_sizes: list[float]  # of each output
    traits: CodeTraits
    is_rugged: bool  # least squares found many optima, or none that stands out

    def start(
        self, fit: Mode, quantiles: Mapping[str, float], amplitude: float = 1.0
    ) -> tuple[Floats, Floats]:
        """A point to climb from, and a guess of the covariance there.

        `quantiles` says where in its prior a hyperparameter starts, by its role. δ starts at
        `amplitude` times its usual size.
        """
        values = self.misfit.space.values(fit.point)
        for name, own in self.model.hyperparameters(self.problem).items():
            if prior := self.space.priors.get(name):
                values[name] = prior.quantile(quantiles.get(own.role, 0.5))
                if size := own.residual_share * self.residual_sizes[own.output]:
                    size *= amplitude if own.role == "amplitude" else 1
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


def searched_observations(data: Data) -> Indices:
    """Evenly spread, and as many of each output."""
    most = least_squares.MOST_ROWS // len(data.spans)
    return np.hstack(
        [s.start + spread_indices(s.stop - s.start, most) for s in data.spans.values()]
    )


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
    if any(k.needs_slopes and k.is_wanted(part) for k in TERMS for part in problem.parts):
        slopes = least_squares.slopes(space, outputs, point, step)
        lengths = np.linalg.norm(slopes, axis=0)
        slopes = orth(slopes / np.where(lengths > 0, lengths, 1), rcond=1e-6)
    return Reference({k: float(v[0]) for k, v in best.items()}, outputs(best)[0], slopes)


def _require_possible(part: Problem, outputs: Floats) -> None:
    """Raise InputError where the code, at its best, leaves a measurement no chance."""
    family = part.family
    is_nothing = (family.inverse(outputs) <= 2 * TINY) & (part.data.observed > 0)
    if (family.is_log or family.is_count) and is_nothing.any():
        raise InputError(
            f"{section(part, 'noise')}.family: {family.name} needs an output above zero wherever "
            f"the measurement is, but at its best fit the simulator gives none for "
            f"{part.data.name} {first_of(part, is_nothing)}. Blank those measurements, add a "
            "background to the simulator, or use family: normal."
        )


def assemble(problem: Problem, code: Code, workspace: Workspace) -> Assembly:
    data, rows, some = (
        problem.data,
        code.rows(problem.prepared),
        searched_observations(problem.data),
    )
    observed = np.hstack([part.family.link(part.data.observed) for part in problem.parts])
    some_rows, rng, gauges = rows.take(some), problem.random("starts"), gauges_of(problem, some)
    is_slow = _is_slow(problem, code, _outputs(problem, code, some_rows, workspace), workspace)

    def misfit_of(own: Problem, its_code: Code) -> Misfit:
        outputs = _outputs(own, its_code, some_rows, workspace, keep=is_slow)
        return Misfit(own.theta_space, outputs, observed[some], gauges=gauges)

    misfit = first = misfit_of(problem, code)
    if is_grouped := bool(problem.layout.grouped):
        first = misfit_of(pooled := problem.pooled(), direct_code(pooled))
    breadth = _breadth(code, is_slow, len(some), len(first.space.names))
    fits, scatter = least_squares.search(first, breadth, rng)
    step = least_squares.difference_step(scatter, first.standardised(fits[0].point))
    is_flat = not is_grouped and np.linalg.eigvalsh(fits[0].covariance).min() > 0.5
    is_rugged = len(fits) >= _MANY_FITS or is_flat
    if is_grouped:
        groups = problem.layout.groups(data.inputs.iloc[data.rows[some]])
        space, fits = fit_groups(misfit, first, fits, problem.layout, groups, step, rng, is_slow)
        misfit, fits = replace(misfit, space=space), without_minor(space, fits, workspace)
    on_all = _outputs(problem, code, rows, workspace)
    reference = _reference(problem, misfit.space, on_all, fits[0].point, step)
    sizes = []
    for part, span in zip(problem.parts, data.spans.values(), strict=True):
        _require_possible(part, reference.outputs[span])
        sizes.append(part.family.size(observed[span] - reference.outputs[span]))
    model = solver_choice.first_model(problem, code, reference)
    margin = 30 + (ABSORBED_A_ROW * len(some) if model.low_rank else 0)
    fits = [fit for fit in fits[:_MOST_FITS] if fit.log_density > fits[0].log_density - margin]
    traits = CodeTraits(is_slow, min(len(observed) ** 0.5 * scatter, 1.0), step)
    space = space_of(problem, model, misfit.space)
    return Assembly(problem, model, space, reference, misfit, fits, sizes, traits, is_rugged)
