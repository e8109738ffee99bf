"""Draws under an emulator of many runs, whose sketch is several times quicker than it."""

from dataclasses import replace

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference import tempering
from jaxcal.inference.correction import Screen
from jaxcal.inference.hamiltonian import sample_hamiltonian
from jaxcal.inference.hmc import Hmc
from jaxcal.inference.importance import PILOT
from jaxcal.inference.independence import ATTEMPTS
from jaxcal.inference.job import Job, by_screening
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Draws, Target, UnsafeRouteError
from jaxcal.inference.tempering import Tempered

_PILOT = 8 * PILOT  # a sketch can afford enough to refit a mixture that is poor
_MOST_CHANCE = 50  # tries of the sketch for one proposal
_ROUGHEST = 1.0  # an sd in log-likelihood, at which half of its proposals are refused


def _sketch_around(target: Target, points: Floats) -> Target:
    """Fitted to half of the `points`, and tried on the others."""
    assert target.sketched is not None
    sketch = target.sketched(points[::2])
    exact = target.log_density(points[1::2])
    is_inside = np.isfinite(exact)
    errors = exact[is_inside] - sketch.log_density(points[1::2][is_inside])
    error = np.diff(np.quantile(errors, [0.16, 0.84]))[0] / 2 if errors.size else np.inf
    if not error < _ROUGHEST:
        raise UnsafeRouteError(f"a sketch of the emulator errs by {error:.1f} in log-likelihood")
    return sketch


def _screened_by_sketch(job: Job, tempered: Tempered) -> Draws:
    sketch = _sketch_around(job.target, job.rng.choice(tempered.posterior.points, PILOT // 2))
    fitted = replace(job, target=sketch).proposal(tempered, _PILOT)
    screen = Screen(sketch, fitted.log_mass, min(2 * fitted.thinning, _MOST_CHANCE))
    return by_screening(job, fitted.proposal, screen, tempered.probes().reweighted(job.target))[0]


def by_sketch(job: Job, may_give_up: bool) -> Draws:
    """A quick likeness of the posterior leads the way, and exact likelihoods correct it."""
    target = job.target
    assert target.sketched is not None
    near = Proposal.at_modes(job.modes).sample(job.rng, PILOT // 2)
    if target.dimension > tempering.MOST_DIMENSIONS:
        return sample_hamiltonian(Hmc, _sketch_around(target, near), job.modes, job.goal, job.rng)
    everywhere = np.vstack([near[::2], target.sample_prior(job.rng, len(near) // 2)])
    rough = replace(job, target=target.sketched(everywhere))
    for attempt in range(ATTEMPTS):
        draws = _screened_by_sketch(job, rough.temper(attempt))
        if not draws.warnings:
            break
    return draws
