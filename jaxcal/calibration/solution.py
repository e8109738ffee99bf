"""From a model about its least-squares fits to its modes, and from those to its draws."""

from typing import NamedTuple

from jaxcal.arrays import Floats
from jaxcal.calibration import estimators
from jaxcal.calibration.estimates import estimated, sampled
from jaxcal.inference.mode import distinct
from jaxcal.model.codes.base import Code
from jaxcal.model.space import Space
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import Assembly
from jaxcal.search.modes import Found, climb, find_modes, searched_again
from jaxcal.summary import Estimates


class Solution(NamedTuple):
    assembly: Assembly
    found: Found
    points: Floats  # chain × draw × coordinate
    estimates: Estimates

    def draws_in(self, space: Space) -> Floats:
        """Draw × coordinate of a `space` that has some or all of the unknowns."""
        flat = self.points.reshape(-1, self.points.shape[-1])
        return space.points(self.found.posterior.space.values(flat))


def _with_virtual_residuals(found: Found, at_guess: Code | None) -> Found:
    """Bayarri et al. (2007): fix the variances by the residuals at the prior's guess of θ."""
    posterior, modes, _ = found
    guess = posterior.problem.theta_at(0.5)
    starts = [mode.given(posterior.target.shared) for mode in modes]
    guessed = posterior.with_code(at_guess) if at_guess else posterior
    posterior = posterior.fixing(estimators.hyperparameters_at(guessed, guess, modes[0]))
    return searched_again(Found(posterior, distinct(climb(posterior, starts))))


def modes_of(assembly: Assembly, workspace: Workspace, at_guess: Code | None = None) -> Found:
    """`at_guess` gives the outputs at the priors' centre, if the model's code cannot."""
    found = searched_again(find_modes(assembly, workspace))
    if assembly.problem.inference.variances == "virtual_residuals":
        return _with_virtual_residuals(found, at_guess)
    return found


def solved(assembly: Assembly, found: Found) -> Solution:
    is_point_estimate = assembly.problem.inference.is_point_estimate
    progress = found.posterior.workspace.progress
    with progress.stage("estimation" if is_point_estimate else "sampling"):
        points, estimates = estimated(found, assembly) if is_point_estimate else sampled(found)
    return Solution(assembly, found, points, estimates)
