"""The posterior's mode for a code with many parameters, and the linear model about it.

Coordinates are normal scores, in which the prior is a standard normal. Gauss and Newton's steps
take a Jacobian from differences: along every coordinate if the budget allows, and otherwise along
as many random directions as it does allow, in which an ensemble from the prior would spread.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, orth
from scipy.special import ndtr

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.waves.climb import step_within
from jaxcal.calibration.waves.expansion import Expansion, expand, positive_part
from jaxcal.calibration.waves.local import precisions_at, theta_of
from jaxcal.calibration.waves.log import RunLog
from jaxcal.inference.curvature import find_mode
from jaxcal.inference.mode import LOOSE_TOLERANCE, Mode
from jaxcal.model.codes.stand_in import Members, StandIn, observation_numbers
from jaxcal.model.solvers.vecchia import Vecchia
from jaxcal.model.space import Space
from jaxcal.model.terms import wanted_terms
from jaxcal.model.terms.base import Reference
from jaxcal.model.ties import Correlated
from jaxcal.plan import Plan
from jaxcal.posterior import Posterior, Precision, space_of
from jaxcal.search.assembly import Assembly, first_model
from jaxcal.search.refinement import rising_ranks, with_neighbours

_FARTHEST = 7.0  # a normal score: beyond it a probability rounds to one
_DIFFERENCE = 0.02  # in normal scores, unless the code's scatter needs longer ones
_OVER_SCATTER = 10.0  # a difference must be so many times the scatter, in units of the noise
_SHORTER = np.array([1.0, 0.5, 0.2, 0.05])  # the radii that one wave tries, as shares
_STEPS_A_JACOBIAN = 8
_UNSEEN = 0.01  # of the noise: a direction that moves the outputs less keeps its prior
_STARTS = ({"lengthscale": 0.01, "timescale": 0.1}, {"lengthscale": 0.9, "timescale": 0.9})


def points_at(space: Space, scores: Floats) -> Floats:
    return space.at_probabilities(ndtr(scores.clip(-_FARTHEST, _FARTHEST)))


def random_directions(space: Space, count: int, rng: np.random.Generator) -> Floats:
    """Orthonormal rows. Under a spatial prior they lean to its largest patterns."""
    directions = rng.standard_normal((count, len(space.names)))
    for tie in space.ties:
        if isinstance(tie, Correlated):
            own = space.span(tie.members)
            leaning = directions[:, own] @ tie.root.T @ tie.root
            directions[:, own] = leaning / leaning.std()
    return np.linalg.qr(directions.T).Q.T


class Given(NamedTuple):
    """The log-likelihood at one set of hyperparameters, as a quadratic along the `axes`."""

    expansion: Expansion
    gradient: Floats
    curvature: Floats


class Linear:
    """The code about one run."""

    def __init__(self, log: RunLog, plan: Plan, run: int, scores: Floats) -> None:
        self.log = log
        self.plan = plan
        self.problem = log.problem
        self._move_to(run, scores)
        self.axes: Floats = np.zeros((0, len(scores)))  # orthonormal: those that the data see
        self.slopes: Floats = np.zeros((0, len(self.outputs)))  # of the outputs along them
        self.hyper: Mode | None = None
        self.assembly: Assembly
        self.posterior: Posterior

    def _move_to(self, run: int, scores: Floats) -> None:
        self.run = run
        self.scores = scores
        self.outputs = self.log.outputs[run]
        self.precisions = precisions_at(self.log.misfit, self.outputs)

    def _run(self, scores: Floats, purpose: str) -> Indices:
        return self.log.run(points_at(self.log.space, scores), purpose)

    def difference_step(self, rng: np.random.Generator) -> float:
        direction = rng.standard_normal(len(self.scores))
        direction *= 3 * _DIFFERENCE / np.linalg.norm(direction)
        scatter = self.log.scatter_along(
            self.run,
            lambda places: points_at(self.log.space, self.scores + np.outer(places, direction)),
        )
        misfit = self.log.misfit
        total = np.linalg.norm(scatter / misfit.sds(misfit.misses(self.outputs)))
        return float(np.clip(_OVER_SCATTER * total, _DIFFERENCE, 1.0))

    def take_differences(self, directions: Floats, step: float) -> None:
        slopes = np.zeros((len(directions), len(self.outputs)))
        missing = np.arange(len(directions))
        # Signs alternate, so that the code's curvature does not bias every slope alike.
        steps = step * (-1.0) ** missing[:, None]
        for side in (1, -1):  # where one side fails, or breaks a constraint, the other is tried
            runs = self._run(self.scores + side * (steps * directions)[missing], "slopes")
            changes = self.log.outputs_of(runs)
            self.log.forget(runs)
            changes -= self.outputs
            changes /= side * steps[missing]
            has_worked = np.isfinite(changes[:, 0])
            slopes[missing[has_worked]] = changes[has_worked]
            if not len(missing := missing[~has_worked]):
                break
        white = slopes * self.precisions
        sizes, turns = np.linalg.eigh(white @ white.T)
        # The noise may turn out far smaller than the residuals that `precisions` come from.
        turns = turns[:, sizes >= min(_UNSEEN**2, 1e-10 * sizes[-1])].T[-len(self.outputs) :]
        self.axes = turns @ directions
        self.slopes = turns @ slopes

    def _assembled(self) -> Assembly:
        problem = self.problem
        point = self.log.points[self.run]
        theta = {name: float(value) for name, value in self.log.space.values(point).items()}
        slopes: Floats = np.zeros((len(self.outputs), 0))
        if any(kind.needs_slopes for output in problem.outputs for kind in wanted_terms(output)):
            slopes = orth(self.slopes.T, rcond=1e-6)
        reference = Reference(theta, self.outputs, slopes)
        response = Members(theta_of(problem, point[None]), self.outputs[None])
        code = StandIn(problem.code_parameters, observation_numbers(problem.data), response)
        model = first_model(problem, self.plan, code, reference)
        rank = problem.inference.rank
        for number, solver in enumerate(self.plan.solvers.values()):
            output = model.outputs[number]
            if solver.name == "linear" and Vecchia.suits(output, False):
                model = model.with_output(number, with_neighbours(output, rank))
            elif solver.name == "linear":
                model = model.with_output(number, [*rising_ranks(output, rank)][-1])
        space = space_of(problem, model, self.log.space)
        fits = [Mode(point, 0.0, np.eye(len(point)), True)]
        misfit = self.log.misfit
        return Assembly(problem, self.plan, model, space, reference, misfit, fits, Precision())

    @property
    def hyper_columns(self) -> list[int]:
        """In the posterior's space. The unknowns of a user's family count among them."""
        space = self.posterior.space
        family = [
            space.columns[name]
            for name in self.posterior.model.family_parameters
            if name in space.columns
        ]
        return [*range(len(space.names) - len(self.scores)), *family]

    def whole(self, hypers: Floats, points: Floats) -> Floats:
        """Points of the posterior's space, from hyperparameters and points of θ's."""
        whole = np.pad(points, ((0, 0), (len(self.posterior.space.names) - len(self.scores), 0)))
        whole[:, self.hyper_columns] = hypers
        return whole

    def _whole(self, hyper: Floats) -> Floats:
        return self.whole(hyper[None], self.log.points[[self.run]])[0]

    def given(self, hyper: Floats) -> Given:
        posterior = self.posterior
        values = posterior.separate(posterior.space.values(self._whole(hyper)))[0]
        model = posterior.likelihood.lean_model
        expansion = expand(model, values, self.outputs, self.slopes, self.precisions)
        curvature = positive_part(expansion.pulls @ self.slopes.T)
        return Given(expansion, self.slopes @ expansion.gradient, curvature)

    def _log_marginal(self, hyper: Floats) -> float:
        """With θ integrated out of the linear model."""
        given = self.given(hyper)
        if not np.isfinite(given.expansion.log_likelihood):
            return -np.inf
        factor = cho_factor(given.curvature + np.eye(len(self.axes)))
        pull = given.gradient - self.axes @ self.scores
        gain = pull @ cho_solve(factor, pull) / 2 - np.log(np.diag(factor[0])).sum()
        prior = self.posterior.space.log_prior(self._whole(hyper)[None])[0]
        return float(given.expansion.log_likelihood + gain + prior)

    def log_marginals(self, hypers: Floats) -> Floats:
        return np.array(list(map(self._log_marginal, hypers)))

    def fit_hyperparameters(self) -> None:
        earlier = self.hyper
        assembly = self.assembly = self._assembled()
        self.posterior = Posterior(
            self.problem, self.plan, assembly.model, assembly.space, self.log.workspace
        )
        if not (columns := self.hyper_columns):
            self.hyper = Mode(np.zeros(0), 0.0, np.zeros((0, 0)), True)
            return
        usual = [assembly.start(assembly.fits[0], quantiles)[0][columns] for quantiles in _STARTS]
        starts = np.unique([*usual, *([earlier.point] if earlier else [])], axis=0)
        start = starts[self.log_marginals(starts).argmax()]
        covariance = earlier.covariance if earlier else None
        self.hyper = find_mode(
            self.log_marginals, start, covariance=covariance, tolerance=LOOSE_TOLERANCE
        )

    def _log_likelihoods(self, hypers: Floats, points: Floats, outputs: Floats) -> Floats:
        posterior = self.posterior
        hyper = posterior.separate(posterior.space.values(self.whole(hypers, points)))[0]
        values = posterior.likelihood(hyper, {"outputs": outputs})
        return np.where(np.isfinite(values), values, -np.inf)

    def log_likelihoods(self, hypers: Floats, runs: Indices) -> Floats:
        return self._log_likelihoods(hypers, self.log.points[runs], self.log.outputs_of(runs))

    def log_likelihoods_if_linear(self, hypers: Floats, scores: Floats) -> Floats:
        outputs = self.outputs + (scores - self.scores) @ self.axes.T @ self.slopes
        return self._log_likelihoods(hypers, points_at(self.log.space, scores), outputs)

    def heights(self, scores: Floats, runs: Indices) -> Floats:
        assert self.hyper is not None
        hypers = np.tile(self.hyper.point, (len(runs), 1))
        return self.log_likelihoods(hypers, runs) - (scores**2).sum(axis=1) / 2

    def step_on(self, reserve: int) -> float:
        """Move as far up as this Jacobian leads, while more than `reserve` runs are left. Returns
        the gain."""
        assert self.hyper is not None
        given = self.given(self.hyper.point)
        curvature = given.curvature + np.eye(len(self.axes))
        run = self.run
        scores = self.scores
        first = height = self.heights(scores[None], np.array([run]))[0]
        radius = len(scores) ** 0.5
        for _ in range(_STEPS_A_JACOBIAN):
            changes = self.log.outputs[run] - self.outputs
            along = self.axes @ scores
            pull = given.gradient - given.expansion.pulls @ changes - along
            longest = np.linalg.norm(step_within(pull, curvature, radius)) + 1e-12
            steps = np.array([step_within(pull, curvature, share * longest) for share in _SHORTER])
            unseen = scores - along @ self.axes  # which only the prior acts on
            trials = scores + steps @ self.axes - _SHORTER[:, None] * unseen
            runs = self._run(trials, "climb")
            heights = self.heights(trials, runs)
            best = heights.argmax()
            gain = heights[best] - height
            radius = longest * (2 * _SHORTER[best] if gain > 0 else _SHORTER[-1] / 2)
            if gain > 0:
                run, scores, height = int(runs[best]), trials[best], heights[best]
            has_stalled = run != self.run and gain < max(0.01 * (height - first), 0.1)
            if has_stalled or self.log.runs_left < reserve + len(_SHORTER):
                break
        self._move_to(run, scores)
        return float(height - first)

    def gain_left(self) -> float:
        """That the linear model expects."""
        assert self.hyper is not None
        given = self.given(self.hyper.point)
        along = self.axes @ self.scores
        pull = given.gradient - along
        seen = pull @ np.linalg.solve(given.curvature + np.eye(len(pull)), pull)
        return float(seen + self.scores @ self.scores - along @ along) / 2


class Top(NamedTuple):
    """Where the search for the best fit ended."""

    linear: Linear
    is_reached: bool
    directions: int  # of its Jacobian
    group_optima: int = 0  # other values that fit one group about as well
