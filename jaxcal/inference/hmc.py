"""Hamiltonian Monte Carlo (Neal 2011) on the host, for constraints or a code that JAX cannot trace.

Its gradients may be differences. Any force that depends on the position alone keeps the leapfrog
reversible, so their error costs acceptances and never biases the draws. The chains move in step,
which puts their calls in one batch.

For the same reason the force may be that of a sketch of the posterior. The exact density is then
needed only at each trajectory's end (Rasmussen 2003).
"""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Mask
from jaxcal.inference.hamiltonian import ACCEPTANCE, BLOCK, Block, Whitening
from jaxcal.inference.target import Target

_MOST_STEPS = 64  # of one trajectory, which bounds the time that a rough code can waste
_SKETCH_LENGTH = 2  # times as far, since its steps are cheap beside the exact value at the end
_DIVERGENT = 1000.0  # an error in the energy, as in Stan
_TRUSTED = 20  # draws: the weight that the curvature at the mode keeps in the metric


class _State(NamedTuple):
    positions: Floats
    scales: Floats  # the metric: a posterior sd for each whitened coordinate
    step_size: Floats
    moments: Floats  # the count, sum and sum of squares of the positions seen while warming up
    clock: Floats  # the seed, and the number of transitions made


class _Phase(NamedTuple):
    """Of all chains."""

    positions: Floats
    momenta: Floats
    log_densities: Floats
    gradients: Floats

    @property
    def energies(self) -> Floats:
        return (self.momenta**2).sum(axis=1) / 2 - self.log_densities

    def where(self, is_kept: Mask, other: "_Phase") -> "_Phase":
        pairs = zip(self, other, strict=True)
        return _Phase(*(np.where(is_kept, kept.T, rest.T).T for kept, rest in pairs))


class Hmc:
    name = "hmc"

    def __init__(self, target: Target, whitening: Whitening, warmup: int) -> None:
        self._target = target
        self._whitening = whitening
        self._warmup = warmup

    def _phase(self, positions: Floats, momenta: Floats) -> _Phase:
        assert self._target.with_gradients is not None
        log_densities, gradients = self._target.with_gradients(self._whitening.points(positions))
        return _Phase(positions, momenta, log_densities, gradients @ self._whitening.root)

    def _drift(self, positions: Floats, momenta: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """A step that would cross a wall is reflected from it, or if that fails too, is not taken
        and its momentum reversed. That is reversible and keeps volume (Skilling 2012)."""
        ends = positions + steps * momenta
        walls = self._target.walls
        if walls is None or (is_inside := walls.is_inside(self._whitening.points(ends))).all():
            return ends, momenta
        margins, slopes = walls.walls(self._whitening.points(ends))
        slopes = slopes.mT @ self._whitening.root * steps
        lengths = np.linalg.norm(slopes, axis=2) + 1e-300
        crossed = np.arange(len(ends)), (margins / lengths).argmin(axis=1)
        normals = slopes[crossed] / lengths[crossed][:, None]
        reflected = momenta - 2 * normals * (normals * momenta).sum(axis=1, keepdims=True)
        onward = ends + steps * reflected
        has_returned = walls.is_inside(self._whitening.points(onward)) & normals.any(axis=1)
        cases = [is_inside[:, None], has_returned[:, None]]
        return np.select(cases, [ends, onward], positions), np.select(
            cases, [momenta, reflected], -momenta
        )

    def _trajectory(self, start: _Phase, steps: Floats, count: int) -> tuple[_Phase, Mask]:
        """The end of `count` leapfrog steps, and which chains diverged on the way."""
        end = start
        is_divergent = np.zeros(len(start.positions), bool)
        for _ in range(count):
            momenta = end.momenta + steps / 2 * end.gradients
            momenta[is_divergent] = 0
            end = self._phase(*self._drift(end.positions, momenta, steps))
            end = end._replace(momenta=end.momenta + steps / 2 * end.gradients)
            is_divergent |= ~(end.energies - start.energies < _DIVERGENT)
        return end, is_divergent

    def _corrections(self, phase: _Phase, number: int) -> Floats:
        """The exact log-densities, less a sketch's. Most of the warm-up can do without."""
        if self._target.exact is None or number < self._warmup - BLOCK:
            return np.zeros(len(phase.positions))
        return self._target.exact(self._whitening.points(phase.positions)) - phase.log_densities

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]:
        size = starts.shape[1]
        clock = np.array([rng.integers(2**31), 0])
        return list(
            _State(starts, np.ones(size), np.array(size**-0.25), np.zeros((3, size)), clock)
        )

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        return list(_State(*state)._replace(positions=positions))

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        positions, scales, step_size, moments, clock = state
        rng = np.random.default_rng(clock.tolist())
        phase = self._phase(positions, 0 * positions)
        corrections = self._corrections(phase, clock[1])
        trace = []
        for number in range(clock[1], clock[1] + steps):
            # A shorter step now and then frees a chain from a narrow place.
            jittered = step_size * rng.uniform(0.6, 1.0)
            # A normal forgets its start after π/2 sd, and drawing the length avoids resonance.
            length = rng.uniform(0.8, 2.8) * (_SKETCH_LENGTH if self._target.exact else 1)
            count = min(int(length / jittered) + 1, _MOST_STEPS)
            phase = phase._replace(momenta=rng.standard_normal(positions.shape))
            with np.errstate(all="ignore"):
                end, is_divergent = self._trajectory(phase, jittered * scales, count)
                log_ratios = np.where(is_divergent, -np.inf, phase.energies - end.energies)
                end = phase.where(is_divergent, end)
                at_end = self._corrections(end, clock[1])
                exact_ratios = np.exp(log_ratios + at_end - corrections)
            chances = np.exp(np.minimum(log_ratios, 0))
            is_accepted = rng.uniform(size=len(chances)) < exact_ratios
            phase = end.where(is_accepted, phase)
            corrections = np.where(is_accepted, at_end, corrections)
            trace.append((phase.positions, is_divergent, np.full(len(positions), count)))
            if (progress := number / self._warmup) < 1:
                gain = 1 - progress**2
                step_size = np.minimum(
                    step_size * np.exp(gain * (chances.mean() - ACCEPTANCE)), 1.5
                )
            if 0.1 < progress < 0.75:
                moments = moments + np.array([(phase.positions**k).sum(axis=0) for k in range(3)])
        if moments.any():
            seen, total, squares = moments
            scales = np.sqrt((squares - total**2 / seen + _TRUSTED) / (seen + _TRUSTED))
        block = Block(*(np.stack(column, axis=1) for column in zip(*trace, strict=True)))
        clock = clock + np.array([0, steps])
        return block, list(_State(phase.positions, scales, step_size, moments, clock))
