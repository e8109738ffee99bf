"""Find the posterior's modes."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxcal.calibration import solver_choice
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.posterior import Posterior
from jaxcal.errors import JaxcalError
from jaxcal.inference import tempering
from jaxcal.inference.mode import Mode, distinct
from jaxcal.inference.target import Goal
from jaxcal.model.model import Model
from jaxcal.runtime.workspace import Workspace

# The quantiles of their priors that searches start from.
_LENGTHSCALES, _ROUGH = (0.1, 0.5, 0.9), (0.01,)
# Errors often persist both over hours and over days. A climb can pass the shorter mode by.
_TIMESCALES = (0.02, 0.1, 0.97)
_SURVEYS = 3  # a better mode has other hyperparameters, under which θ is surveyed again


class Found(NamedTuple):
    posterior: Posterior
    modes: list[Mode]  # best first
    thetas: tempering.Survey | None = None  # at the best one's hyperparameters


def _from_scratch(posterior: Posterior, assembly: Assembly, is_rough: bool) -> list[Mode]:
    function, modes = posterior.target.log_density, []
    hyperparameters = assembly.model.hyperparameters(assembly.problem)
    roles = {own.role for name, own in hyperparameters.items() if name in assembly.space.names}
    lengths = _ROUGH if is_rough else _LENGTHSCALES if "lengthscale" in roles else (0.5,)
    for fit, time in product(assembly.fits, _TIMESCALES if "timescale" in roles else (0.5,)):
        starts = [assembly.start(fit, {"lengthscale": at, "timescale": time}) for at in lengths]
        if posterior.costly and len(starts) > 1:
            starts = [starts[function(np.array([point for point, _ in starts])).argmax()]]
        modes += [posterior.climb(point, guess) for point, guess in starts]
    return modes


def climb(posterior: Posterior, modes: Sequence[Mode]) -> list[Mode]:
    return [posterior.climb(mode.point, mode.covariance) for mode in modes]


def surveyed(posterior: Posterior, modes: list[Mode]) -> Found:
    """Search θ again by tempering, on the best mode's one factorisation.

    Least squares can rank the modes wrongly, since it takes every error for white noise.
    """
    target, rng = posterior.target, posterior.problem.random("survey")
    if not target.is_theta_cheap:
        return Found(posterior, modes)
    goal = Goal(0, 0, posterior.workspace.progress.update)
    for _ in range(_SURVEYS):
        best, hyper = modes[0], modes[0].point[: target.shared]
        if (thetas := tempering.survey_theta(target, modes, goal, rng)) is None:
            break
        heights = thetas.core.log_density()
        if heights.max() < best.log_density + 1:
            break
        higher = np.append(hyper, thetas.core.points[heights.argmax()])
        modes = distinct([posterior.climb(higher, best.covariance), *modes])
    return Found(posterior, modes, thetas)


def find_modes(assembly: Assembly, workspace: Workspace, surveys: bool = True) -> Found:
    """The posterior, with the solver that was chosen for it, and its modes."""
    tried: list[Posterior] = []

    def posterior_of(model: Model) -> Posterior:
        if not tried or tried[-1].model is not model:
            tried.append(
                Posterior(assembly.problem, model, assembly.space, workspace, assembly.traits)
            )
        return tried[-1]

    def search(model: Model, starts: list[Mode], is_rough: bool) -> list[Mode]:
        posterior = posterior_of(model)
        found = climb(posterior, starts) if starts else _from_scratch(posterior, assembly, is_rough)
        if not (found := distinct(found)):
            raise JaxcalError(
                "The likelihood is not finite at the best least-squares fit. Check the fixed "
                "hyperparameters: a noise sd far too small for the data does this."
            )
        return found

    model, modes = solver_choice.refined(assembly.problem, assembly.model, assembly.space, search)
    return (surveyed if surveys else Found)(posterior_of(model), modes)
