"""Find the posterior's modes, raising the linear solver's rank until it is high enough."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from jaxcal.arrays import spread_indices
from jaxcal.calibration import solvers
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.problem import Problem
from jaxcal.errors import JaxcalError
from jaxcal.inference.mode import Mode, distinct, find_mode
from jaxcal.model.linear import missed_share
from jaxcal.runtime.workspace import Workspace


def _from_scratch(posterior: Posterior, assembly: Assembly) -> list[Mode]:
    function = posterior.target.log_density
    levels = (0.1, 0.5, 0.9) if posterior.model.form.discrepancy_kernel else (0.5,)
    modes = []
    # Errors often persist both over hours and over days, and each gives a mode of its own.
    hours = (0.1, 0.97) if "noise_correlated_hours" in assembly.space.names else (0.5,)
    for fit, hours_level in product(assembly.fits, hours):
        starts = [assembly.start(fit, level, hours_level) for level in levels]
        if posterior.costly:
            starts = [starts[function(np.array([point for point, _ in starts])).argmax()]]
        modes += [find_mode(function, point, covariance=guess) for point, guess in starts]
    return modes


def climb(posterior: Posterior, modes: Sequence[Mode]) -> list[Mode]:
    function = posterior.target.log_density
    return [find_mode(function, mode.point, covariance=mode.covariance) for mode in modes]


def find_modes(
    problem: Problem, assembly: Assembly, workspace: Workspace
) -> tuple[Posterior, list[Mode], float | None]:
    """Also returns the share of the noise that an approximate solver misses."""
    modes: list[Mode] = []
    evaluations = 0
    for model in solvers.rising_ranks(assembly.model, problem.inference.rank):
        names = tuple(problem.parameters)
        posterior = Posterior(model, assembly.space, names, problem.simulator, workspace)
        posterior.evaluations = evaluations
        modes = distinct(climb(posterior, modes) if modes else _from_scratch(posterior, assembly))
        if not modes:
            raise JaxcalError(
                "The likelihood is not finite at the best least-squares fit. Check the fixed "
                "hyperparameters: a noise sd far too small for the data does this."
            )
        if model.form.solver == "dense" or not model.has_process:
            return posterior, modes, None
        hyper = posterior.separate(assembly.space.values(modes[0].point))[0]
        sample = model.rows.take(spread_indices(len(model.observed), 3001))
        missed, evaluations = float(missed_share(model, hyper, sample)), posterior.evaluations
        if missed < solvers.MISSED_GOAL:
            break
    return posterior, modes, missed
