"""Whether residuals could be noise alone. If not, a better fit may lie elsewhere."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from jaxcal.arrays import Floats, spread_indices
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.search.misfit import Misfit

_CHANCE = 0.03  # a false alarm costs only a few more climbs
# Of the data's spread. A few dozen rows cannot show that larger residuals are not noise.
_EXPLAINED = 0.5
_MOST_ROWS = 1000
_MOST_INPUTS = 8


def _places(output: OutputProblem) -> Iterator[Floats]:
    """Each order of the rows along which a wrong fit may leave a pattern."""
    yield np.arange(len(output.data.observed), dtype=float)
    columns = list(output.prepared.coordinates.values())[:_MOST_INPUTS]
    yield from (column for column in columns if np.ptp(column) > 0)


def _chance_of_wave(places: Floats, residuals: Floats) -> float:
    """That white noise has as high a peak in its periodogram (Fisher 1929)."""
    count = len(residuals)
    cycles = np.arange(4 * count) / 4
    phases = 2 * np.pi * np.outer(cycles, (places - places.min()) / np.ptp(places))
    cosines, sines = np.cos(phases), np.sin(phases)
    # Each is scaled by its own length, since places may repeat.
    shares = sum((wave @ residuals) ** 2 / ((wave**2).sum(axis=1) + 1) for wave in (cosines, sines))
    peak = min(np.max(shares) / (residuals @ residuals + 1e-300), 1.0)
    return 2 * count * (1 - peak) ** ((count - 2) / 2)


def _is_white(output: OutputProblem, residuals: Floats) -> bool:
    if len(residuals) < 4:
        return False
    rows = spread_indices(len(residuals), _MOST_ROWS)
    chances = [
        _chance_of_wave(places[rows], residuals[rows])
        for places in _places(output)
        if np.ptp(places[rows]) > 0
    ]
    return min(chances) * len(chances) > _CHANCE


def _share_left(output: OutputProblem, outputs: Floats) -> float:
    observation = output.observation
    spread = observation.miss_size(observation.centre())
    return observation.miss_size(outputs[output.span]) / (spread + 1e-300)


def share_left(problem: Problem, outputs: Floats) -> float:
    """Of the spread of the data, by the output that these latent `outputs` fit worst."""
    return max(_share_left(output, outputs) for output in problem.outputs)


def could_be_noise(problem: Problem, misfit: Misfit, outputs: Floats) -> bool:
    """Of the residuals that these latent `outputs` leave."""
    residuals = misfit.misses(outputs)
    for output, weighted in zip(problem.outputs, misfit.observations, strict=True):
        own = residuals[output.span]
        if weighted.least_variance:
            if stats.chi2.sf(own @ own / weighted.least_variance, len(own)) < _CHANCE:
                return False
            continue
        if not (_share_left(output, outputs) < _EXPLAINED and _is_white(output, own)):
            return False
    return True
