"""Each fold's posterior by importance weights on one shared cloud of points.

A point's weight for a fold is its posterior density without that fold's rows, over the density
it was drawn from. The cloud is wider than the posterior, because leaving rows out widens it.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxcal.arrays import Array, Floats, Indices, Values, normalised, pad_rows
from jaxcal.fit import Fit
from jaxcal.inference import importance
from jaxcal.inference.proposal import Proposal
from jaxcal.model.mixture import Mixture
from jaxcal.model.model import Model
from jaxcal.model.solvers.base import Deletion
from jaxcal.posterior import Posterior
from jaxcal.runtime.compute import across_cores, jit
from jaxcal.runtime.schedule import map_over
from jaxcal.runtime.workspace import Workspace

_LEAST_EFFECTIVE = 25
_COMPONENTS = 64
_BENT_COMPONENTS = 10
_BENT_GAIN = 0.25  # in mean log-density: one part would then waste half the points
_ROUNDS = 3
_MOST_DIMENSIONS = 30  # beyond these, or in a population's funnel, weights are too uneven to try
_POINTS_A_CALL = 8


def can_reweight(fit: Fit, folds: Sequence[Indices]) -> bool:
    if len(fit.draws) > _MOST_DIMENSIONS or fit.problem.layout.has_population:
        return False
    return fit.model.deletion_bytes(max(map(len, folds))) < np.inf


@jit
def delete(model: Model, hyper: Values, theta: Values, folds: Array, real: Array) -> Deletion:
    """At each of several points."""
    at_one = partial(model.delete, folds=folds, real=real)
    return map_over(lambda own: at_one(*own), (hyper, theta), model.deletion_bytes(folds.shape[1]))


class _Cloud:
    def __init__(self, posterior: Posterior, folds: Sequence[Indices]) -> None:
        self.posterior, self.folds = posterior, folds
        self.points = np.zeros((0, posterior.target.dimension))
        self._proposals: list[tuple[Proposal, int]] = []
        self._parts: list[Deletion] = []
        length = max(map(len, folds))
        self._padded = np.array([pad_rows(fold, length) for fold in folds])
        self._real = np.arange(length) < np.array([len(fold) for fold in folds])[:, None]

    def _deletions(self, points: Floats, rng: np.random.Generator) -> list[Deletion]:
        model = self.posterior.likelihood.model
        hyper, arguments = self.posterior.arguments(self.posterior.space.values(points))
        values = (hyper, model.coupling.with_prior_errors(arguments, rng))

        def some(start: int) -> Deletion:
            own = jax.tree.map(lambda column: column[start : start + _POINTS_A_CALL], values)
            found = jax.device_get(delete(model, *own, self._padded, self._real))
            by_row = ("errors", "variances", "blurs")
            return found._replace(**{key: np.float32(getattr(found, key)) for key in by_row})

        needed = model.deletion_bytes(self._padded.shape[1])
        starts = range(0, len(points), _POINTS_A_CALL)
        return across_cores(some, starts, needed, model.code.is_thread_safe)

    def add(self, proposal: Proposal, count: int, rng: np.random.Generator) -> None:
        points = proposal.sample(rng, count)
        for start in range(0, count, 32):
            self._parts += self._deletions(points[start : start + 32], rng)
            self.posterior.workspace.progress.update(start / count, f"{len(self.folds)} folds")
        self._parts = [jax.tree.map(lambda *a: np.concatenate(a), *self._parts)]
        self.points = np.vstack([self.points, points])
        self._proposals.append((proposal, count))

    def log_weights(self) -> Floats:
        """Fold × point."""
        pooled = [np.log(count) + q.log_density(self.points) for q, count in self._proposals]
        ratio = self.posterior.space.log_prior(self.points) - np.logaddexp.reduce(pooled)
        values = ratio + self._parts[0].log_likelihood - self._parts[0].held_out.T
        return np.where(np.isfinite(values), values, -np.inf)

    def predictions(self, number: int, log_weights: Floats) -> list[Mixture]:
        """For each output in a fold. Points are resampled systematically, by their mean error."""
        fold, found = self.folds[number], self._parts[0]
        errors = found.errors[:, number, : len(fold)]
        order = np.argsort(errors.sum(axis=1))
        places = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
        chosen = order[np.searchsorted(np.cumsum(normalised(log_weights[order])), places)]
        variances = np.asarray(found.variances[chosen, number, : len(fold)], float)
        blurs = np.asarray(found.blurs)[chosen, number, : len(fold)].astype(float)
        values, mixtures = self.posterior.space.values(self.points[chosen]), []
        for held_out in self.posterior.problem.on_rows(fold).outputs:
            observation, span = held_out.observation, held_out.span
            hyper = self.posterior.model.outputs[held_out.number].select(values)
            means = observation.suggested - errors[chosen, span]
            inputs = held_out.family.inputs(held_out.prepared)
            moments = (means, blurs[:, span], variances[:, span])
            mixtures.append(observation.predictive(*moments, hyper, inputs))
        return mixtures


def _is_trusted(log_weights: Floats) -> bool:
    enough = importance.effective_size(log_weights) >= _LEAST_EFFECTIVE
    return enough and not importance.are_unreliable(log_weights)


def _is_bent(draws: Floats, rng: np.random.Generator) -> bool:
    """Whether a mixture, fitted to half the draws, suits the others far better than one part."""
    first, second = np.array_split(draws, 2)
    one, many = (Proposal.around(first, count, rng) for count in (1, _BENT_COMPONENTS))
    return bool(np.mean(many.log_density(second) - one.log_density(second)) > _BENT_GAIN)


def reweighted(
    fit: Fit, folds: Sequence[Indices], workspace: Workspace
) -> tuple[dict[int, list[Mixture]], list[float]]:
    """The predictions of the folds whose weights can be trusted, and every fold's Pareto k."""
    posterior, rng = fit.posterior(workspace), fit.problem.random("validation")
    draws = posterior.space.points({name: values.ravel() for name, values in fit.draws.items()})
    is_quick = fit.model.code.is_traceable and not posterior.plan.is_costly
    cheap = is_quick and sum(map(len, folds)) < 20_000
    count = (2000 if fit.model.is_diagonal else 1000) if cheap else 256
    cloud, spread = _Cloud(posterior, folds), np.atleast_2d(np.cov(draws.T))
    is_bent = _is_bent(draws, rng)
    shape = Proposal.around(draws, _BENT_COMPONENTS if is_bent else 3 if cheap else 1, rng)
    proposal = shape.widened(1.1)
    for _ in range(_ROUNDS):
        cloud.add(proposal, count, rng)
        log_weights = cloud.log_weights()
        doubted = [row for row in log_weights if not _is_trusted(row) and np.isfinite(row).any()]
        if not doubted:
            break
        # More points where the doubted folds' posteriors seem to lie: far cheaper than refits.
        centres = np.array([normalised(row) @ cloud.points for row in doubted])
        proposal = Proposal.evenly(centres, 1.2 * spread)
        proposal = proposal.joined(shape.widened(1.1), 0.7) if is_bent else proposal
        count = count if cheap else min(count, 64 + 32 * len(doubted))
    trusted = {
        n: cloud.predictions(n, row) for n, row in enumerate(log_weights) if _is_trusted(row)
    }
    return trusted, [importance.pareto_k(row) for row in log_weights]
