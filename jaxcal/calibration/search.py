"""Find the posterior's modes, refining the linear solver until it is fine enough."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from jaxcal.arrays import Columns, spread_indices
from jaxcal.calibration import solvers
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.problem import Problem
from jaxcal.errors import JaxcalError
from jaxcal.inference.mode import Mode, distinct, find_mode
from jaxcal.model.linear import missed_share
from jaxcal.model.model import Model
from jaxcal.runtime.workspace import Workspace

_ROUGH = 0.01  # a quantile of the prior of δ's length scale


def _from_scratch(posterior: Posterior, assembly: Assembly) -> list[Mode]:
    function, model = posterior.target.log_density, posterior.model
    levels: tuple[float, ...] = (0.1, 0.5, 0.9) if model.form.discrepancy_kernel else (0.5,)
    if model.neighbourhoods is not None:
        levels = (_ROUGH,)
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


def _missed(model: Model, values: Columns) -> float | None:
    if model.form.solver == "dense" or not model.has_process:
        return None
    sample = model.rows.take(spread_indices(len(model.observed), 3001))
    return float(missed_share(model, values, sample))


def _is_rough(model: Model, values: Columns) -> bool:
    """Whether the anchors miss more than a trace of δ's own variance."""
    return (_missed(model, values | {"noise_sd": values["discrepancy_sd"]}) or 0.0) > 1e-4


def find_modes(
    problem: Problem, assembly: Assembly, workspace: Workspace
) -> tuple[Posterior, list[Mode], float | None]:
    """Also returns the share of the noise that an approximate solver misses."""
    names, rank = tuple(problem.parameters), problem.inference.rank
    values_at = assembly.space.values
    modes: list[Mode] = []
    tried: list[Posterior] = []

    def search(model: Model, starts: list[Mode]) -> tuple[Posterior, list[Mode]]:
        posterior = Posterior(model, assembly.space, names, problem.simulator, workspace)
        found = distinct(climb(posterior, starts) if starts else _from_scratch(posterior, assembly))
        if not found:
            raise JaxcalError(
                "The likelihood is not finite at the best least-squares fit. Check the fixed "
                "hyperparameters: a noise sd far too small for the data does this."
            )
        tried.append(posterior)
        return posterior, found

    def suffices(model: Model, mode: Mode) -> bool:
        return (_missed(model, values_at(mode.point)) or 0.0) < solvers.MISSED_GOAL

    for model in solvers.rising_ranks(assembly.model, rank):
        posterior, modes = search(model, modes)
        if suffices(model, modes[0]):
            break
    # Anchors can settle on a smooth δ that they carry well, blind to a better, rougher one.
    # Neighbours overrate a large, smooth δ, so they serve only where anchors cannot.
    if finer := solvers.with_neighbours(assembly.model, rank):
        rough_posterior, rough = search(finer, [])
        most_anchors = replace(finer, neighbourhoods=None)
        best = max(modes[0], rough[0], key=lambda mode: mode.log_mass)
        if not suffices(posterior.model, best):
            if best is rough[0] and _is_rough(most_anchors, values_at(best.point)):
                posterior, modes = rough_posterior, rough
            else:
                posterior, modes = search(most_anchors, distinct([best, *modes]))
    posterior.evaluations = sum(each.evaluations for each in tried)
    return posterior, modes, _missed(posterior.model, values_at(modes[0].point))
