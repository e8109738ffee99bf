"""Hamiltonian Monte Carlo (Neal 2011) on the host, for a code that JAX cannot trace.

Its gradients are differences. Any force that depends on the position alone keeps the leapfrog
reversible, so their error costs acceptances and never biases the draws. The chains move in step,
which puts their calls in one batch.
"""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.hamiltonian import ACCEPTANCE, Block, Frame
from jaxcal.inference.target import Target

# In posterior sd. A Gaussian forgets its start after π/2; drawing the length avoids resonance.
_LENGTHS = (0.8, 2.8)
_MOST_STEPS = 64  # of one trajectory, which bounds the time that a rough code can waste
_DIVERGENT = 1000.0  # an error in the energy, as in Stan
_SLOW_GAIN, _FAST_GAIN = 0.3, 1.0  # on the log of the step, late and early in the warm-up
_TRUSTED = 20  # draws: the weight that the curvature at the mode keeps in the metric


class _State(NamedTuple):
    positions: Floats
    scales: Floats  # the metric: a posterior sd for each whitened coordinate
    step: Floats
    moments: Floats  # the count, sum and sum of squares of the positions seen while warming up
    clock: Floats  # the seed, and the number of steps made


class Hmc:
    name = "hmc"

    def __init__(self, target: Target, frame: Frame, warmup: int) -> None:
        assert target.differenced is not None
        self._differenced, self._frame, self._warmup = target.differenced, frame, warmup

    def _with_slopes(self, positions: Floats) -> tuple[Floats, Floats]:
        values, slopes = self._differenced(self._frame.points(positions))
        return values, slopes @ self._frame.root

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]:
        size, clock = starts.shape[1], np.array([rng.integers(2**31), 0])
        step = np.array(size**-0.25)
        return list(_State(starts, np.ones(size), step, np.zeros((3, size)), clock))

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        return list(_State(*state)._replace(positions=positions))

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        positions, scales, step, moments, clock = state
        rng, trace = np.random.default_rng(clock.tolist()), []
        values, slopes = self._with_slopes(positions)
        for number in range(clock[1], clock[1] + steps):
            # A shorter step now and then frees a chain from a narrow place.
            size = step * rng.uniform(0.6, 1.0)
            count = min(int(rng.uniform(*_LENGTHS) / size) + 1, _MOST_STEPS)
            momenta = rng.standard_normal(positions.shape)
            energies = (momenta**2).sum(axis=1) / 2 - values
            ends, end_slopes, is_lost = positions, slopes, np.zeros(len(positions), bool)
            with np.errstate(all="ignore"):
                for _ in range(count):
                    momenta += size / 2 * scales * end_slopes
                    ends = np.where(is_lost[:, None], ends, ends + size * scales * momenta)
                    end_values, end_slopes = self._with_slopes(ends)
                    momenta += size / 2 * scales * end_slopes
                    errors = (momenta**2).sum(axis=1) / 2 - end_values - energies
                    is_lost |= ~(errors < _DIVERGENT)
                chances = np.where(is_lost, 0.0, np.exp(np.minimum(-errors, 0)))
            moves = rng.uniform(size=len(chances)) < chances
            values = np.where(moves, end_values, values)
            positions, slopes = np.where(moves[:, None], (ends, end_slopes), (positions, slopes))
            trace.append((positions, is_lost, np.full(len(positions), count)))
            if (progress := number / self._warmup) < 1:
                gain = _FAST_GAIN if progress < 0.75 else _SLOW_GAIN
                step = np.minimum(step * np.exp(gain * (chances.mean() - ACCEPTANCE)), 1.5)
            if 0.1 < progress < 0.75:
                moments = moments + np.array([(positions**k).sum(axis=0) for k in range(3)])
        if moments.any():
            seen, total, squares = moments
            scales = np.sqrt((squares - total**2 / seen + _TRUSTED) / (seen + _TRUSTED))
        block = Block(*(np.stack(own, axis=1) for own in zip(*trace, strict=True)))
        return block, list(_State(positions, scales, step, moments, clock + np.array([0, steps])))
