"""Climb to a least-squares fit with few runs.

A Jacobian from differences takes one wave. Each step within the trust region then takes one run,
which also corrects the Jacobian along that step (Broyden 1965).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxcal.arrays import Floats
from jaxcal.calibration.waves.log import RunLog
from jaxcal.inference.mode import LONGEST_STEP, WIDEST, Mode

# The least length of a difference: at first in prior widths, and later in the posterior's sd.
_FIRST_DIFFERENCE, _DIFFERENCE = 0.02, 0.1
_OVER_SCATTER = 6.0  # a difference must move the outputs by so many times their scatter
_SHORTEST_RADIUS = 1e-7
_TOLERANCE = 0.5  # in log-density: the rounds find the rest of the way
_MOST_JACOBIANS = 15
_POOR, _GOOD = 0.1, 0.6  # shares of the expected gain that a step really makes
_HOPE = 4  # times its last progress: a climb that is farther behind a rival is given up


class Optimum(NamedTuple):
    run: int
    mode: Mode  # with `converged` false if the climb was given up, or was stopped by failing runs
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
    def __init__(self, log: RunLog, start: int, scatter: Floats) -> None:
        """`scatter` is the code's own, in each residual."""
        self._scatter = scatter
        self._failures = 0  # among the steps of the present Jacobian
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

    @property
    def _roughness(self) -> float:
        """The length of a run's scatter in units of the noise, and so that of its height."""
        return float(np.linalg.norm(self._scatter / self._sds))

    def _differences(self) -> Floats:
        """Along the axes of the posterior, if those are known, since scatter would otherwise hide
        a ridge."""
        if not self.slopes.any():
            length = np.clip(_OVER_SCATTER * self._roughness / 20, _FIRST_DIFFERENCE, 0.2)
            return length * np.eye(len(self.point))
        gradient, curvature = self._quadratic()
        sizes, axes = np.linalg.eigh(curvature)
        in_sds = max(_OVER_SCATTER * self._roughness, _DIFFERENCE)
        lengths = in_sds / np.sqrt(np.maximum(sizes, max(1.0, 4 * in_sds**2)))
        return (axes * lengths * np.where(gradient @ axes < 0, -1, 1)).T

    def _take_differences(self) -> None:
        steps = self._differences()
        changes = steps @ self.slopes
        missing = np.arange(len(steps))
        for side in (1, -1):  # where one side fails, or breaks a constraint, the other is tried
            runs = self._log.run(self.point + side * steps[missing], "climb")
            found = np.array([self._residuals_of(run) for run in runs]) - self.residuals
            has_worked = np.isfinite(found).all(axis=1)
            changes[missing[has_worked]] = side * found[has_worked]
            if not len(missing := missing[~has_worked]):
                break
        self.slopes = np.linalg.solve(steps, changes)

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
        is_clear = np.linalg.norm(surprise / self._sds) > 3 * self._roughness
        self._failures += not np.isfinite(residuals).all()
        if is_tame and is_clear:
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
        poor_steps = self._failures = 0
        while self._radius > _SHORTEST_RADIUS and (poor_steps < 2 or self.run == start):
            step, expected_gain = self._proposal(self._radius)
            if expected_gain < _TOLERANCE / 2 + self._roughness:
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
            if is_known(self.run):
                return self.optimum(is_top=True)
            if gain < 2 * (_TOLERANCE + self._roughness):
                return self.optimum(is_top=self._failures < 2)
            if self.height + _HOPE * gain + self._proposal(LONGEST_STEP)[1] < rival:
                break
        return self.optimum(is_top=False)
