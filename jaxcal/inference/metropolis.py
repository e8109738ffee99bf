"""The paper's sampler: Metropolis within Gibbs learns a proposal for random-walk Metropolis.

See Carmassi et al. (2019), section 3.
"""

from collections.abc import Sequence

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.mode import MINOR_MASS, Mode
from jaxcal.inference.target import CHAINS, Draws, Goal, Target

_SWEEPS = 750
_ONE_AT_A_TIME, _ALL_AT_ONCE = 0.44, 0.28  # the best acceptance rates (Gelman et al. 1996)


def sample_metropolis(
    target: Target, modes: Sequence[Mode], goal: Goal, rng: np.random.Generator
) -> Draws:
    mode = modes[0]
    sweeps = goal.warmup or _SWEEPS
    size = target.dimension
    points = rng.multivariate_normal(mode.point, mode.covariance, CHAINS)
    densities = target.log_density(points)

    def step(offsets: Floats) -> float:
        proposed = target.log_density(points + offsets)
        with np.errstate(invalid="ignore"):
            moved = -rng.exponential(size=CHAINS) < proposed - densities
        points[moved] += offsets[moved]
        densities[moved] = proposed[moved]
        return float(moved.mean())

    widths = 2.4 / np.sqrt(np.diag(np.linalg.inv(mode.covariance)))
    history = []
    for sweep in range(sweeps):
        for index, axis in enumerate(np.eye(size)):
            rate = step(np.outer(rng.normal(0, widths[index], CHAINS), axis))
            widths[index] *= np.exp((rate - _ONE_AT_A_TIME) / np.sqrt(sweep + 4))
        history.append(points.copy())
        goal.report(0.0, f"learning the proposal, sweep {sweep + 1} of {sweeps}")

    learnt = np.atleast_2d(np.cov(np.concatenate(history[sweeps // 4 :]).T))
    root = np.linalg.cholesky(learnt + 1e-6 * np.diag(widths**2)) * 2.38 / np.sqrt(size)
    for burnt in range(sweeps):
        rate = step(rng.standard_normal((CHAINS, size)) @ root.T)
        root *= np.exp((rate - _ALL_AT_ONCE) / np.sqrt(burnt + 4))
    rates = []

    def extend(length: int) -> Floats:
        draws = []
        for _ in range(length):
            rates.append(step(rng.standard_normal((CHAINS, size)) @ root.T))
            draws.append(points.copy())
        return np.stack(draws, axis=1)

    chains = extend_until_converged(extend, goal, max(goal.min_ess * size // 2, 200))
    evidence = evidence_near(target, chains.reshape(-1, size), rng)
    draws = Draws(chains, "metropolis", evidence, {"acceptance": float(np.mean(rates))})
    if len(modes) > 1 and modes[1].log_mass > mode.log_mass + np.log(MINOR_MASS):
        draws.warnings.append("The posterior has several modes; metropolis stays in one. Use auto.")
    return draws
