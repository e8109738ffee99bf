"""Find the posterior's modes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import JaxcalError
from jaxcal.inference import tempering
from jaxcal.inference.mode import CLEARLY_HIGHER, Mode, distinct
from jaxcal.inference.target import Goal
from jaxcal.model.model import Model
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import Workspace
from jaxcal.search import refinement
from jaxcal.search.assembly import Assembly
from jaxcal.search.group_optima import Trials, other_optima

# The quantiles of their priors that searches start from. A small, rough δ and a large, smooth one
# are often both modes, and the height at a start says nothing of which is the better.
_ROUGH, _BETWEEN, _SMOOTH = 0.01, 0.3, 0.9
# A smooth δ must be far larger than the residuals to bend as they do. From too small a one, a climb
# shortens the length scale instead, and ends at the rough mode.
_AMPLITUDES = (1.0, 3.0, 10.0, 30.0)
# Errors often persist both over hours and over days.
_TIMESCALES = (0.02, 0.1, 0.97)
_GROUP_ROUNDS = 4  # each moves all groups to their best optima, given the others
_TEMPERINGS = 3  # a better mode has other hyperparameters, under which θ is tempered again

Start = tuple[Floats, Floats]  # a point, and a guess of the covariance there


class Found(NamedTuple):
    posterior: Posterior
    modes: list[Mode]  # best first
    theta: tempering.Tempered | None = None  # at the best one's hyperparameters


def _over_hyperparameters(
    posterior: Posterior, assembly: Assembly, fit: Mode, rough_only: bool
) -> list[Mode]:
    """The modes above one least-squares `fit`."""
    hyperparameters = assembly.model.hyperparameters(assembly.problem)
    roles = {
        name: own.role for name, own in hyperparameters.items() if name in assembly.space.priors
    }
    held = [name for name, role in roles.items() if role == "timescale"]
    modes: list[Mode] = []

    def rough_start(timescale: float) -> Start:
        point, covariance = assembly.start(fit, {"lengthscale": _ROUGH, "timescale": timescale})
        if modes:  # whose other values are a far better guess
            is_held = np.isin(posterior.space.names, held)
            point = np.where(is_held, point, modes[0].point)
            covariance = np.where(is_held[:, None] | is_held, covariance, modes[0].covariance)
        # While the sizes of the errors are still wrong, their pull takes a time scale past the
        # mode that it started beside.
        return posterior.settled(point, covariance, held)

    def smooth_start(lengthscale: float, timescale: float) -> Start:
        quantiles = {"lengthscale": lengthscale, "timescale": timescale}
        starts = [assembly.start(fit, quantiles, amplitude) for amplitude in _AMPLITUDES]
        heights = posterior.target.log_density(np.array([point for point, _ in starts]))
        return starts[np.nan_to_num(heights, nan=-np.inf).argmax()]

    timescales = _TIMESCALES if held else (0.5,)
    for timescale in timescales:
        modes.append(posterior.climb(*rough_start(timescale), known=modes))
    if "lengthscale" in roles.values() and not rough_only:
        best, timescale = max(
            zip(modes, timescales, strict=True), key=lambda pair: pair[0].log_density
        )
        modes.append(posterior.climb(*smooth_start(_SMOOTH, timescale), known=modes))
        if len(distinct([best, modes[-1]])) > 1:
            modes.append(posterior.climb(*smooth_start(_BETWEEN, timescale), known=modes))
    return modes


def climb(posterior: Posterior, modes: Sequence[Mode]) -> list[Mode]:
    return [posterior.climb(mode.point, mode.covariance) for mode in modes]


def _with_group_modes(posterior: Posterior, assembly: Assembly, modes: list[Mode]) -> list[Mode]:
    """With a further mode for each other optimum of a group, in which the rest are as in the first.

    Any of their combinations is a mode too, which a sampler reaches one group at a time.
    """
    space = posterior.space
    best, *others = modes

    def climb_from(changes: dict[str, float]) -> Mode:
        return posterior.climb(space.points(space.values(best.point) | changes), best.covariance)

    for rounds_left in reversed(range(_GROUP_ROUNDS)):
        theta = jax.tree.map(float, posterior.separate(space.values(best.point))[1])
        optima = other_optima(assembly, Trials.as_planned(assembly), theta, posterior.workspace)
        found = list(map(climb_from, optima))
        improvements: dict[str, float] = {}
        for number in np.argsort([mode.log_density for mode in found], kind="stable"):
            if found[number].log_density > best.log_density + CLEARLY_HIGHER:
                improvements |= optima[number]
        if not (improvements and rounds_left):
            break
        best = distinct([climb_from(improvements), *found])[0]
    return distinct([*found, *others], first=best)


def searched_again(found: Found) -> Found:
    """Search θ again by tempering, at the best mode's hyperparameters.

    Least squares takes every error for white noise. So it can rank the modes wrongly, and it never
    sees those that lie where an emulator is unsure.
    """
    posterior, modes, _ = found
    target = posterior.target
    rng = posterior.problem.random("survey")
    is_tempered_later = not (target.costly or posterior.problem.inference.is_point_estimate)
    if is_tempered_later or not (target.is_theta_cheap or posterior.model.has_emulator_error):
        return found
    goal = Goal(0, 0, posterior.workspace.progress.update)
    for _ in range(_TEMPERINGS):
        best = modes[0]
        hyper = modes[0].point[: target.shared]
        if (theta := tempering.temper_theta(target, modes, goal, rng)) is None:
            break
        heights = theta.posterior.log_density()
        if heights.max() < best.log_density + CLEARLY_HIGHER:
            break
        higher = np.append(hyper, theta.posterior.points[heights.argmax()])
        modes = distinct([posterior.climb(higher, best.covariance), *modes])
    return Found(posterior, modes, theta)


class _Search:
    """One problem's posterior under whichever solvers are tried."""

    def __init__(self, assembly: Assembly, workspace: Workspace) -> None:
        self._assembly = assembly
        self._workspace = workspace
        self._latest: Posterior | None = None

    def posterior(self, model: Model) -> Posterior:
        if self._latest is None or self._latest.model is not model:
            start = self._assembly
            self._latest = Posterior(
                start.problem, start.plan, model, start.space, self._workspace, start.precision
            )
        return self._latest

    def from_scratch(self, model: Model, rough_only: bool = False) -> list[Mode]:
        posterior = self.posterior(model)
        modes = []
        for fit in self._assembly.fits:
            modes += _over_hyperparameters(posterior, self._assembly, fit, rough_only)
        return _finite(modes)

    def climb(self, model: Model, starts: Sequence[Mode]) -> list[Mode]:
        return _finite(climb(self.posterior(model), starts))

    def log_likelihood(self, model: Model, points: Floats) -> Floats:
        return self.posterior(model).log_likelihood(points)


def _finite(modes: list[Mode]) -> list[Mode]:
    if not (found := distinct(modes)):
        raise JaxcalError(
            "The likelihood is not finite at the best least-squares fit. Check the fixed "
            "hyperparameters: a noise sd far too small for the data does this."
        )
    return found


def find_modes(assembly: Assembly, workspace: Workspace) -> Found:
    """The posterior, with the solver that was chosen for it, and its modes."""
    problem = assembly.problem
    search = _Search(assembly, workspace)
    model, modes = refinement.refined(assembly, search, workspace)
    posterior = search.posterior(model)
    if problem.layout.grouped:
        modes = _with_group_modes(posterior, assembly, modes)
    return Found(posterior, modes)
