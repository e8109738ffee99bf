"""Cheap least-squares fits of θ, which start and steer the costly stages."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from jaxcal.arrays import Columns, Floats
from jaxcal.errors import InputError
from jaxcal.inference.mode import Mode, distinct, find_mode
from jaxcal.model.space import Space

# From values of θ to an array of θ × row.
Outputs = Callable[[Columns], Floats]

MOST_ROWS = 4000


def misfit(space: Space, outputs: Outputs, observed: Floats, prior: float = 1.0) -> Callable:
    """The log-posterior under white noise of unknown size; `prior` weighs the prior in."""
    floor = 1e-14 * (observed @ observed) + 1e-300

    def log_density(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            squares = ((observed - outputs(space.values(points))) ** 2).sum(axis=1)
            value = prior * space.log_prior(points) - len(observed) / 2 * np.log(squares + floor)
        return np.where(np.isfinite(value), value, -np.inf)

    return log_density


def least_squares_modes(
    space: Space, outputs: Outputs, observed: Floats, rng: np.random.Generator, starts: int
) -> list[Mode]:
    """The distinct local fits, best first, climbing from the best and from scattered starts."""
    function = misfit(space, outputs, observed)
    probabilities = qmc.LatinHypercube(len(space.names), rng=rng).random(8 * starts)
    candidates = space.at_probabilities(probabilities)
    values = function(candidates)
    if not np.isfinite(values).any():
        raise InputError(
            "The simulator gave NaN or infinity at every θ tried from the priors. "
            "Check its inputs, and bound the priors to where it is defined."
        )
    usable = candidates[np.argsort(-values)[: np.isfinite(values).sum()]]
    chosen = [usable[0]]
    # Each further start is the point of the better half that is farthest from those so far.
    better = usable[: max(len(usable) // 2, 1)]
    for _ in range(min(starts, len(better)) - 1):
        gaps = np.linalg.norm(better[:, None] - np.array(chosen), axis=2).min(axis=1)
        chosen.append(better[gaps.argmax()])
    return distinct([find_mode(function, start) for start in chosen])


def slopes(space: Space, outputs: Outputs, point: Floats) -> Floats:
    """Row × parameter: the outputs' derivatives in the unconstrained coordinates."""
    steps = 1e-4 * np.eye(len(point))
    up, down = np.split(outputs(space.values(point + np.vstack([steps, -steps]))), 2)
    return (up - down).T / 2e-4
