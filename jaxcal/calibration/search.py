"""Find the posterior's modes."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from jaxcal.calibration import solver_choice
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.posterior import Posterior
from jaxcal.errors import JaxcalError
from jaxcal.inference.mode import Mode, distinct, find_mode
from jaxcal.model.model import Model
from jaxcal.runtime.workspace import Workspace

# The quantiles of their priors that searches start from.
_LENGTHSCALES, _ROUGH = (0.1, 0.5, 0.9), (0.01,)
_TIMESCALES = (0.1, 0.97)  # errors often persist both over hours and over days: two modes


def _from_scratch(posterior: Posterior, assembly: Assembly, is_rough: bool) -> list[Mode]:
    function, modes = posterior.target.log_density, []
    hyperparameters = assembly.model.hyperparameters(assembly.problem)
    roles = {own.role for name, own in hyperparameters.items() if name in assembly.space.names}
    lengths = _ROUGH if is_rough else _LENGTHSCALES if "lengthscale" in roles else (0.5,)
    for fit, time in product(assembly.fits, _TIMESCALES if "timescale" in roles else (0.5,)):
        starts = [assembly.start(fit, {"lengthscale": at, "timescale": time}) for at in lengths]
        if posterior.costly:
            starts = [starts[function(np.array([point for point, _ in starts])).argmax()]]
        modes += [find_mode(function, point, covariance=guess) for point, guess in starts]
    return modes


def climb(posterior: Posterior, modes: Sequence[Mode]) -> list[Mode]:
    function = posterior.target.log_density
    return [find_mode(function, mode.point, covariance=mode.covariance) for mode in modes]


def find_modes(assembly: Assembly, workspace: Workspace) -> tuple[Posterior, list[Mode]]:
    """The posterior, with the solver that was chosen for it, and its modes, best first."""
    tried: list[Posterior] = []

    def search(model: Model, starts: list[Mode], is_rough: bool) -> list[Mode]:
        tried.append(posterior := Posterior(assembly.problem, model, assembly.space, workspace))
        found = climb(posterior, starts) if starts else _from_scratch(posterior, assembly, is_rough)
        if not (found := distinct(found)):
            raise JaxcalError(
                "The likelihood is not finite at the best least-squares fit. Check the fixed "
                "hyperparameters: a noise sd far too small for the data does this."
            )
        return found

    model, modes = solver_choice.refined(assembly.problem, assembly.model, assembly.space, search)
    posterior = next(each for each in tried if each.model is model)
    posterior.evaluations = sum(each.evaluations for each in tried)
    return posterior, modes
