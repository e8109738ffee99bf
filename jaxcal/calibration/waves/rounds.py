"""Emulate the code near its fits, and check each emulator on fresh runs until the check holds.

Each round draws θ from the emulator's posterior and from its tails, and runs the code there. Those
runs first check the emulator, and then join it. Early rounds hold the hyperparameters still, which
is quick. A result comes only from a round that sampled the whole posterior.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.solution import Solution, modes_of, solved
from jaxcal.calibration.waves.check import Check, check_of, telling_sample
from jaxcal.calibration.waves.climb import Optimum
from jaxcal.calibration.waves.failures import no_wall
from jaxcal.calibration.waves.local import Local, theta_of
from jaxcal.calibration.waves.search import Search
from jaxcal.emulation.plausible import Plausible
from jaxcal.inference.mode import Mode, distinct
from jaxcal.inference.target import Target
from jaxcal.model.codes.stand_in import Members, StandIn, observation_numbers
from jaxcal.model.space import Space
from jaxcal.plan import Plan
from jaxcal.posterior import Posterior, Precision
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import Assembly, assembled_about, in_group_coordinates, misfit_of
from jaxcal.search.least_squares import descend

_ROUND_RUNS = 3  # a parameter
_LEAST_ROUND = 18  # fewer say too little of an error's size
_GROWTH = 1.25  # of a round, after one that only just failed: its standard errors then fall
_NEARLY = 3.0  # times the tolerance: the next round may well hold, and so samples everything
_MOST_QUICK = 4  # rounds on end, in case the hyperparameters are being held at poor values
_BEYOND_WALL = 1.0  # in log-density: the error of a run that works where the emulator has no mass
STEP = 1e-5  # of differences of the emulator, in prior widths


class Round(NamedTuple):
    wave: int
    check: Check
    is_whole: bool  # it sampled the hyperparameters too, and at full length
    runs: Indices
    errors: Floats  # the code's log-density less the emulator's, about their usual gap
    depths: Floats  # of the emulator's log-density, below its top


class Rounds:
    def __init__(self, search: Search, plan: Plan) -> None:
        self.search = search
        self.log = search.log
        self.problem = search.log.problem
        self.plan = plan
        self.brief_plan = plan.brief(self.problem.inference)
        self.done: list[Round] = []
        self.local: Local | None = None
        self.fits: list[Mode] = []  # by least squares, of the emulator
        self._kept: set[int] = set()  # runs that the emulator learns from, however poor their fit
        self._scatter: Floats | None = None
        self._size = max(_ROUND_RUNS * search.size, _LEAST_ROUND)
        self._posterior: Posterior | None = None
        self._gradient: Floats | None = None
        self._best = 0
        self._at_guess: StandIn | None = None
        self._hyper: Floats = np.zeros(0)  # at which quick rounds hold the hyperparameters

    def _random(self) -> np.random.Generator:
        return self.problem.random(f"wave {len(self.log.purposes)}")

    def run_at_guess(self) -> None:
        """Virtual residuals need the code at the priors' centre, which no emulator here reaches."""
        problem = self.problem
        point = problem.theta_space.points(problem.theta_at(0.5))[None]
        outputs = self.log.outputs_of(self.log.run(point, "probes"))
        self.log.require_success()
        response = Members(theta_of(problem, point), outputs)
        self._at_guess = StandIn(
            problem.code_parameters, observation_numbers(problem.data), response
        )

    def surround(self, optimum: Optimum) -> None:
        """The first runs for an emulator: from the normal approximation at a fit."""
        self.fits.append(optimum.mode)
        self._kept.add(optimum.run)
        if self._scatter is None:
            self._scatter = self.search.scatter_at(optimum)
        mode = optimum.mode
        variances, axes = np.linalg.eigh(mode.covariance)
        root = axes * np.sqrt(variances.clip(0, 1))
        normals = self._random().standard_normal((64 * self._size, len(root)))
        points = mode.point + normals @ root.T
        points = points[self.log.space.is_inside(points)][: 2 * self._size // 3]
        runs = self.log.run(points, "first round")
        heights = self.log.heights[runs]
        self._kept.update(runs[heights >= np.quantile(heights, 0.3, method="lower")].tolist())

    def refit(self) -> Local:
        log = self.log
        heights = log.heights
        best = int(heights.argmax())
        is_used = heights > heights[best] - 2 * self.search.white_depth
        is_used[np.argsort(-heights)[: self.search.size + 2]] = True
        is_used[list(self._kept)] = True
        near = log.points[is_used & log.has_worked]
        is_near = ((log.points >= near.min(axis=0)) & (log.points <= near.max(axis=0))).all(axis=1)
        runs = np.flatnonzero(is_used | (is_near & ~log.has_worked))
        scatter = np.zeros(len(log.outputs[best])) if self._scatter is None else self._scatter
        self.local = Local.of(log, runs, best, scatter, self._gradient, self.local)
        self._best = best
        return self.local

    def descents(self, starts: Floats) -> list[Mode]:
        """By least squares, on the emulator."""
        assert self.local is not None
        misfit = misfit_of(self.problem, self.plan, self.local.code, Workspace())
        return descend(misfit, starts, STEP, tolerance=1e-3)

    def assembly(self, plan: Plan, workspace: Workspace) -> Assembly:
        assert self.local is not None
        code = self.local.code
        starts = np.array([self.log.points[self._best], *(fit.point for fit in self.fits)])
        self.fits = self.descents(starts) or self.fits
        misfit = misfit_of(self.problem, plan, code, workspace)
        precision = Precision(step=STEP)
        return assembled_about(self.problem, plan, code, misfit, self.fits, precision, workspace)

    def solve(self, plan: Plan) -> Solution:
        """The whole posterior under the present emulator, with its own warnings and notes."""
        workspace = self.log.workspace.draft()
        assembly = in_group_coordinates(self.assembly(plan, workspace), workspace)
        solution = solved(assembly, modes_of(assembly, workspace, self._at_guess))
        posterior = solution.found.posterior
        theta = self.log.space
        self._posterior = posterior.in_space(
            Space(posterior.space.unknowns, theta.ties, theta.region)
        )
        self._hyper = np.median(solution.points, axis=(0, 1))[: posterior.target.shared]
        return solution

    def _conditional(self) -> tuple[Target, list[Mode]]:
        assert self.local is not None
        if self._posterior is None:
            workspace = self.log.workspace.draft()
            found = modes_of(self.assembly(self.plan, workspace), workspace, self._at_guess)
            self._posterior = found.posterior
            self._hyper = found.modes[0].point[: found.posterior.target.shared]
        starts = np.array([self.log.points[self._best], *(fit.point for fit in self.fits)])
        self.fits = distinct(self.descents(starts)) or self.fits
        point = np.append(self._hyper, self.fits[0].point)
        target, self._gradient = self.local.conditional(self._posterior, point)
        return target, self.fits

    def _log_likelihoods(self, points: Floats, outputs: Floats) -> Floats:
        assert self._posterior is not None
        hyper = self._posterior.separate(self._posterior.space.values(points))[0]
        values = self._posterior.likelihood(hyper, {"outputs": outputs})
        return np.where(np.isfinite(values), values, -np.inf)

    def _errors(self, points: Floats, runs: Indices) -> tuple[Floats, Floats]:
        """The code's log-likelihood less the emulator's, and the emulator's log-density."""
        assert self.local is not None and self._posterior is not None
        response = self.local.response
        thetas = points[:, self._posterior.target.shared :]
        theta = theta_of(self.problem, thetas)
        unwalled = replace(response, wall=no_wall(theta.shape[1]))
        outputs = self.log.outputs_of(runs)
        with np.errstate(all="ignore"):
            emulated = self._log_likelihoods(points, unwalled.outputs(theta))
            exact = self._log_likelihoods(points, self.local.without_scatter(thetas, outputs))
            errors = exact - emulated
        has_failed = np.isnan(outputs[:, 0])
        is_beyond = response.fails(theta)
        has_wall = response.wall[:-1].any()
        errors[has_failed] = -np.inf if has_wall else np.nan
        errors[is_beyond & ~has_failed] += _BEYOND_WALL
        return errors, emulated + self._posterior.space.log_prior(points)

    def _draws(self, solution: Solution | None, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """From the posterior, and from a flattened one."""
        assert self.local is not None
        target, modes = self._conditional()
        assert self._posterior is not None
        plausible = Plausible(target, modes, rng)

        def with_hyper(thetas: Floats) -> Floats:
            return np.hstack([np.tile(self._hyper, (len(thetas), 1)), thetas])

        tails = with_hyper(plausible.tails)
        if solution:
            return solution.draws_in(self._posterior.space), tails
        thetas = plausible.bulk()
        fails = self.local.response.fails(theta_of(self.problem, thetas))
        return with_hyper(thetas if fails.all() else thetas[~fails]), tails

    def _farthest(self, tails: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Half at random, and half at the ends of the parameters' ranges."""
        assert self._posterior is not None
        theta = theta_of(self.problem, tails[:, self._posterior.target.shared :])
        order = np.argsort(theta, axis=0)
        margin = len(tails) // 50
        ends = rng.permutation(np.append(order[margin], order[-1 - margin]))[: count // 2]
        chosen = np.append(ends, rng.choice(len(tails), count - len(ends), replace=False))
        return np.unique(tails[chosen], axis=0)

    def _round(self, plan: Plan | None) -> Solution | None:
        """It samples the whole posterior by the `plan`; with none, it is a quick round."""
        local = self.refit()
        solution = self.solve(plan) if plan else None
        rng = self._random()
        draws, tails = self._draws(solution, rng)
        assert self._posterior is not None
        space = self._posterior.space
        shared = self._posterior.target.shared
        # Draws that share a θ would repeat a run.
        sample = telling_sample(space.free_values(draws), 2 * self._size // 3, rng)
        count = len(sample.numbers)
        points = np.vstack([draws[sample.numbers], self._farthest(tails, self._size // 3, rng)])
        thetas, repeats = np.unique(points[:, shared:], axis=0, return_inverse=True)
        order = rng.permutation(len(thetas))  # so that a wave that is cut short is a fair one
        first = len(self.log)
        try:
            runs = self.log.run(thetas[order], "round")[np.argsort(order)][repeats]
        finally:
            self._kept.update(range(first, len(self.log)))
        errors, heights = self._errors(points, runs)
        depths = heights[np.isfinite(heights)].max(initial=-1e300) - heights
        check = check_of(sample, errors[:count], errors[count:], depths[count:])
        check = check.blurred(local.blur)
        level = np.median(np.nan_to_num(errors[:count], posinf=0, neginf=0))
        wave = len(self.log.purposes) - 1
        self.done.append(Round(wave, check, plan is self.plan, runs, errors - level, depths))
        return solution

    def until_checked(self) -> Solution:
        """Raises BudgetSpentError if the runs end first."""
        quick_rounds = 0
        plan = None
        while True:
            solution = self._round(plan)
            last = self.done[-1]
            if solution and last.is_whole and last.check.holds:
                return solution
            quick_rounds = 0 if plan else quick_rounds + 1
            if last.check.excess < _NEARLY:
                plan = self.plan
                self._size = int(_GROWTH * self._size) if last.is_whole else self._size
            else:
                plan = self.brief_plan if quick_rounds == _MOST_QUICK else None
