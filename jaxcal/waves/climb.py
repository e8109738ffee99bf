"""Climb to a least-squares fit with few runs.

A Jacobian from differences takes one wave. Each step within the trust region then takes one run,
which also corrects the Jacobian along that step (Broyden 1965).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxcal.arrays import Floats
from jaxcal.inference.mode import LONGEST_STEP, WIDEST, Mode
from jaxcal.waves.log import NOT_RUN, RunLog

# In prior widths. A difference is otherwise as long as moves the outputs by their noise, so that
# neither rounding nor scatter spoils it.
_FIRST_DIFFERENCE, _LONGEST_DIFFERENCE = 0.02, 0.1
_SHORTEST_RADIUS = 1e-7
_TOLERANCE = 0.5  # in log-density: the rounds find the rest of the way
_MOST_JACOBIANS = 15
_POOR, _GOOD = 0.1, 0.6  # shares of the expected gain that a step really makes
_HOPE = 4  # times its last progress: a climb that is farther behind a rival is given up


class Optimum(NamedTuple):
    run: int
    mode: Mode  # with `converged` false if the climb was given up
    slopes: Floats  # coordinate × observation, of the residuals


def step_within(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """To the top of a quadratic, or to its highest point within the `radius`."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.maximum(sizes, WIDEST**-2)
    along = gradient @ axes

    def excess(damping: float) -> float:
        return float(np.linalg.norm(along / (sizes + damping)) - radius)

    heaviest = 2 * np.linalg.norm(along) / radius
    damping = brentq(excess, 0, heaviest, rtol=1e-3) if excess(0) > 0 else 0.0
    return axes @ (along / (sizes + damping))


class Climb:
    def __init__(self, log: RunLog, start: int) -> None:
        self._log = log
        self._misfit = log.misfit
        self._radius = 1.0
        self._move_to(start)
        self.slopes: Floats = np.zeros((len(self.point), len(self.residuals)))

    def _residuals_of(self, run: int) -> Floats:
        with np.errstate(all="ignore"):
            return self._misfit.misses(self._log.outputs_of([run])[0])

    def _height(self, point: Floats, residuals: Floats) -> float:
        space = self._log.space
        with np.errstate(all="ignore"):
            prior = space.log_prior(point[None]) + space.log_barrier(point[None])
            height = float(prior[0] + self._misfit.of_residuals(residuals))
        return height if np.isfinite(height) else -np.inf

    def _move_to(self, run: int) -> None:
        self.run = run
        self.point = self._log.points[run]
        self.residuals = self._residuals_of(run)
        self.height = self._height(self.point, self.residuals)
        self._sds = self._misfit.sds(self.residuals)

    def _take_differences(self) -> None:
        lengths = np.full(len(self.point), _FIRST_DIFFERENCE)
        if self.slopes.any():
            effects = np.linalg.norm(self.slopes / self._sds, axis=1)
            lengths = 1 / np.maximum(effects, 1 / _LONGEST_DIFFERENCE)
        lengths *= np.where(self.slopes @ (self.residuals / self._sds**2) > 0, -1, 1)
        missing = np.arange(len(lengths))
        for side in (1, -1):  # where one side fails, or breaks a constraint, the other is tried
            steps = side * np.diag(lengths)[missing]
            runs = self._log.run(self.point + steps, "climb")
            changes = np.array([self._residuals_of(run) for run in runs]) - self.residuals
            has_worked = np.isfinite(changes).all(axis=1)
            self.slopes[missing[has_worked]] = (changes / (side * lengths[missing, None]))[
                has_worked
            ]
            if not len(missing := missing[~has_worked]):
                break

    def _quadratic(self) -> tuple[Floats, Floats]:
        space = self._log.space
        white = self.slopes / self._sds
        prior_slopes, prior_curvatures = space.prior_derivatives(self.point[None])
        barrier_slopes, barrier_curvatures = space.barrier_derivatives(self.point[None])
        gradient = prior_slopes + barrier_slopes - white @ (self.residuals / self._sds)
        curvature = white @ white.T + np.diag(prior_curvatures[0].clip(0)) + barrier_curvatures
        return gradient[0], curvature.reshape(len(white), -1)

    def _proposal(self, radius: float) -> tuple[Floats, float]:
        """A step that keeps within the constraints, and its expected gain."""
        step = step_within(*self._quadratic(), radius)
        while not self._log.space.is_inside(self.point[None] + step)[0]:
            step = step / 2
        expected = self._height(self.point + step, self.residuals + step @ self.slopes)
        return step, expected - self.height

    def _try(self, step: Floats, expected_gain: float) -> float:
        """Returns the share of the `expected_gain` that was made."""
        (run,) = self._log.run(self.point[None] + step, "climb")
        residuals = self._residuals_of(run)
        share = (self._height(self.point + step, residuals) - self.height) / expected_gain
        surprise = residuals - self.residuals - step @ self.slopes
        is_tame = np.linalg.norm(surprise / self._sds) < np.linalg.norm(self.residuals / self._sds)
        if run != NOT_RUN and is_tame:
            self.slopes += np.outer(step, surprise) / (step @ step)
        if share > 0:
            self._move_to(run)
        length = float(np.linalg.norm(step))
        if share > _GOOD:
            self._radius = min(max(self._radius, 2 * length), LONGEST_STEP * len(step) ** 0.5)
        elif share < _POOR:
            self._radius = length / 2
        return share

    def _advance(self) -> None:
        """For as long as the present Jacobian serves."""
        start = self.run
        poor_steps = 0
        while self._radius > _SHORTEST_RADIUS and (poor_steps < 2 or self.run == start):
            step, expected_gain = self._proposal(self._radius)
            if expected_gain < _TOLERANCE / 2:
                break
            poor_steps += self._try(step, expected_gain) < _POOR

    def optimum(self, is_top: bool) -> Optimum:
        sizes, axes = np.linalg.eigh(self._quadratic()[1])
        covariance = axes / np.maximum(sizes, WIDEST**-2) @ axes.T
        return Optimum(self.run, Mode(self.point, self.height, covariance, is_top), self.slopes)

    def finish(self, rival: float, is_known: Callable[[int], bool]) -> Optimum:
        """Up to the top; or until it cannot reach the height `rival`, or comes to a known run."""
        for _ in range(_MOST_JACOBIANS):
            before = self.height
            self._take_differences()
            self._radius *= 2
            self._advance()
            gain = self.height - before
            if gain < 2 * _TOLERANCE or is_known(self.run):
                return self.optimum(is_top=True)
            if self.height + _HOPE * gain + self._proposal(LONGEST_STEP)[1] < rival:
                break
        return self.optimum(is_top=False)
