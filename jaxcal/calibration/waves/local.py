"""The emulator of the runs near the posterior, and the posterior that it gives."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.waves.expansion import expand, positive_part
from jaxcal.calibration.waves.failures import wall_of
from jaxcal.calibration.waves.log import RunLog
from jaxcal.gp.patch import Metric, PatchFit, fit_patch
from jaxcal.inference.target import Target
from jaxcal.model.codes.stand_in import Emulated, StandIn, observation_numbers
from jaxcal.model.problem import Problem
from jaxcal.posterior import Posterior
from jaxcal.search.misfit import Misfit

_WILD = 4.0  # times the distance from the best run within which nine in ten lie
_MOST_EXCUSED = 0.1  # a sum of squares in units of the noise
_NUDGE = 1e-6


def theta_of(problem: Problem, points: Floats) -> Floats:
    """The parameters that the code takes, at points of θ's space."""
    space = problem.theta_space
    return space.free_values(points)[:, [space.columns[name] for name in problem.code_parameters]]


def precisions_at(misfit: Misfit, outputs: Floats) -> Floats:
    """One over the size of each observation's noise on the latent scale, about these `outputs`."""
    uncensored = []
    for weighted in misfit.observations:
        observation = replace(weighted.observation, censored=np.zeros(0, int))
        uncensored.append(weighted._replace(observation=observation))
    misses = replace(misfit, observations=tuple(uncensored)).misses
    steps = _NUDGE * (abs(outputs) + abs(outputs).mean() + 1e-300)
    slopes = (misses(outputs - steps) - misses(outputs + steps)) / (2 * steps)
    return abs(slopes) / misfit.sds(misfit.misses(outputs))


@dataclass(frozen=True)
class Local:
    problem: Problem
    runs: Indices  # that it was fitted to
    fit: PatchFit
    response: Emulated
    metric: Metric

    @classmethod
    def of(
        cls,
        log: RunLog,
        runs: Indices,
        best: int,
        scatter: Floats,
        gradient: Floats | None,
        earlier: "Local | None",
    ) -> "Local":
        """`runs` holds the `best` one, and may hold some that failed. The `scatter` is in units of
        the noise. The log-likelihood's `gradient` in the outputs is that of least squares, unless
        it is known."""
        problem = log.problem
        theta = theta_of(problem, log.points[runs])
        has_worked = log.has_worked[runs]
        wall = wall_of(theta, ~has_worked)
        runs = runs[has_worked]
        centre = log.outputs[best]
        precisions = precisions_at(log.misfit, centre)
        changes = log.outputs_of(runs) - centre
        # A wild run must keep the posterior away, but need not be followed all the way.
        distances = np.linalg.norm(changes * precisions, axis=1, keepdims=True)
        changes /= np.maximum(distances / (_WILD * np.quantile(distances, 0.9) + 1e-300), 1)
        focus = int(np.flatnonzero(runs == best)[0])
        shapes = earlier.fit.shapes if earlier else {}
        misses = log.misfit.misses(centre)
        pull = misses / log.misfit.sds(misses)
        if gradient is not None:
            pull = gradient / np.maximum(precisions, 1e-300)
        metric = Metric(precisions, scatter, pull)
        fit = fit_patch(theta[has_worked], centre + changes, metric, focus, shapes)
        measured = np.hstack([output.observation.suggested for output in problem.outputs])
        return cls(problem, runs, fit, Emulated(fit.patch, measured, precisions, wall), metric)

    @property
    def code(self) -> StandIn:
        problem = self.problem
        return StandIn(problem.code_parameters, observation_numbers(problem.data), self.response)

    def means(self, points: Floats) -> Floats:
        patch = self.fit.patch
        return patch.centre + patch.scores(theta_of(self.problem, points))[0] @ patch.basis

    def without_scatter(self, points: Floats, outputs: Floats) -> Floats:
        """The code's `outputs` at these `points`, less what its own scatter explains of the
        emulator's misses. The posterior is that of the code's mean.

        Scatter outside the emulator's components cannot move that posterior. Within them it can
        hide a real error, so only a little is excused there. Along the first, which the likelihood
        feels most, `blur` allows for what is excused.
        """
        precisions, scatter, _ = self.metric
        axes = self.fit.axes
        basis = self.fit.patch.basis
        misses = outputs - self.means(points)
        scores = misses * precisions @ axes.T
        outside = misses - scores @ basis
        variances = axes**2 @ scatter**2

        def share(scatter_squares: float, squares: Floats) -> Floats:
            return np.minimum(scatter_squares / (squares + 1e-300), 1)[..., None]

        excused = min(1.5 * variances[1:].sum(), _MOST_EXCUSED)
        scores[:, 1:] *= share(excused, (scores[:, 1:] ** 2).sum(axis=1))
        scores[:, 0] *= share(1.5 * variances[0], np.nanmean(np.append(scores[:, 0] ** 2, 0)))
        outside *= share(2 * (scatter**2).sum(), outside**2 @ precisions**2)
        return outputs - outside - scores @ basis

    @property
    def blur(self) -> float:
        """The standard error, in sd, that the code's scatter leaves in a mean."""
        _, scatter, pull = self.metric
        return float(np.linalg.norm(scatter * pull) / len(self.runs) ** 0.5)

    def _misses(self, points: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """Its sums of squared errors in units of the noise, and those that it expected."""
        misses = self.without_scatter(points, outputs) - self.means(points)
        doubts = self.fit.patch.scores(theta_of(self.problem, points))[1]
        return misses**2 @ self.response.precisions**2, doubts

    def knows(self, point: Floats, outputs: Floats) -> bool:
        """Whether it gives the code's `outputs` at this `point`, to within the noise."""
        squares, doubts = self._misses(point[None], outputs[None])
        return bool(squares[0] + doubts[0] < 1)

    def surprises(self, points: Floats, outputs: Floats) -> Floats:
        squares, doubts = self._misses(points, outputs)
        return squares / (1 + doubts)

    def conditional(self, posterior: Posterior, point: Floats) -> tuple[Target, Floats]:
        """The posterior of θ at the hyperparameters of this `point`, with the likelihood taken as
        quadratic in the outputs. It costs the same whatever the model. It ignores any wall.

        Also returns the log-likelihood's gradient in the outputs there."""
        problem = self.problem
        space = problem.theta_space
        patch = self.fit.patch
        hyper = posterior.separate(posterior.space.values(point))[0]
        (centre,), _ = patch.scores(theta_of(problem, point[None, posterior.target.shared :]))
        outputs = patch.centre + centre @ patch.basis
        model = posterior.likelihood.lean_model
        expansion = expand(model, hyper, outputs, np.asarray(patch.basis), self.response.precisions)
        gradient = patch.basis @ expansion.gradient
        curvature = positive_part(expansion.pulls @ patch.basis.T)

        def log_likelihood(points: Floats) -> Floats:
            with np.errstate(all="ignore"):
                scores, doubts = patch.scores(theta_of(problem, points))
                changes = scores - centre
                squares = (changes @ curvature * changes).sum(axis=1)
                values = changes @ gradient - (squares + doubts) / 2
            return np.where(np.isfinite(values), values, -np.inf)

        return Target(
            len(space.names), space.log_prior, log_likelihood, space.sample
        ), expansion.gradient
