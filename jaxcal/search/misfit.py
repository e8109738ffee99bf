"""A cheap stand-in for the posterior of θ, in which every error is white noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, spans_of
from jaxcal.model.observation import WeightedResiduals
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space

# From values of θ to the code's latent outputs, θ × observation.
Outputs = Callable[[Columns], Floats]

_FINEST = 1e-7  # of the observations' size: a floor on the noise, so a perfect fit stays finite


def residuals_of(problem: Problem) -> tuple[WeightedResiduals, ...]:
    return tuple(output.weighted_residuals() for output in problem.outputs)


@dataclass(frozen=True)
class Misfit:
    """The log-posterior with each output's noise at its best size."""

    space: Space
    outputs: Outputs
    observations: tuple[WeightedResiduals, ...]  # for each output
    prior_weight: float = 1.0

    @cached_property
    def spans(self) -> list[slice]:
        return spans_of(each.observation for each in self.observations)

    @cached_property
    def counts(self) -> Indices:
        return np.array([len(each.observation) for each in self.observations])

    def misses(self, outputs: Floats) -> Floats:
        pairs = zip(self.observations, self.spans, strict=True)
        parts = [observation.at(outputs[..., span]) for observation, span in pairs]
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]

    def residuals(self, points: Floats) -> Floats:
        return self.misses(self.outputs(self.space.values(points)))

    @cached_property
    def sizes(self) -> Floats:
        """The observations, in the residuals' units."""
        return self.misses(np.zeros(self.counts.sum()))

    def mean_squares(self, residuals: Floats) -> Floats:
        """For each output, along the last axis."""
        return np.stack([(residuals[..., span] ** 2).mean(axis=-1) for span in self.spans], -1)

    @cached_property
    def _variance_bounds(self) -> tuple[Floats, Floats]:
        least, most = np.transpose([(o.least_variance, o.most_variance) for o in self.observations])
        return np.maximum(least, _FINEST**2 * self.mean_squares(self.sizes) + 1e-300), most

    def variances(self, residuals: Floats) -> Floats:
        """The best for each output, along the last axis."""
        return np.clip(self.mean_squares(residuals), *self._variance_bounds)

    def sds(self, residuals: Floats) -> Floats:
        """The same as an sd for each of one set of `residuals`."""
        return np.repeat(self.variances(residuals) ** 0.5, self.counts)

    def with_least(self, variances: Sequence[float]) -> "Misfit":
        observations = (
            each._replace(least_variance=max(variance, each.least_variance))
            for each, variance in zip(self.observations, variances, strict=True)
        )
        return replace(self, observations=tuple(observations))

    def standardised(self, point: Floats) -> "Misfit":
        """In units of each output's noise at this `point`."""
        variances = self.variances(self.residuals(point[None])[0])
        observations = (
            each._replace(
                weights=each.weights / variance**0.5, least_variance=each.least_variance / variance
            )
            for each, variance in zip(self.observations, variances, strict=True)
        )
        return replace(self, observations=tuple(observations))

    def of_outputs(self, outputs: Floats) -> Floats:
        """The log-likelihood of each row of `outputs`."""
        return self.of_residuals(self.misses(outputs))

    def of_residuals(self, residuals: Floats) -> Floats:
        squares = self.mean_squares(residuals)
        variances = np.clip(squares, *self._variance_bounds)
        return -0.5 * (np.log(variances) + squares / variances) @ self.counts

    def __call__(self, points: Floats) -> Floats:
        pieces = np.array_split(points, 1 + len(points) * self.counts.sum() // 2**21)  # of 16 MB
        with np.errstate(all="ignore"):
            outputs = (self.outputs(self.space.values(piece)) for piece in pieces if len(piece))
            value = np.concatenate(list(map(self.of_outputs, outputs)))
            value += self.prior_weight * (
                self.space.log_prior(points) + self.space.log_barrier(points)
            )
        return np.where(np.isfinite(value), value, -np.inf)

    def linearised(self, points: Floats, step: float) -> tuple[Floats, Floats]:
        """The log-likelihood's gradient at each point, and Gauss and Newton's curvature."""
        count, size = points.shape
        steps = np.full((count, size, 1), step)
        if self.space.region:
            steps[~self.space.is_inside(points[:, None] + step * np.eye(size))] *= -1
        offsets = np.pad(steps * np.eye(size), ((0, 0), (1, 0), (0, 0)))
        around = (points[:, None] + offsets).reshape(-1, size)
        with np.errstate(all="ignore"):
            residuals = self.residuals(around).reshape(count, size + 1, -1)
            residuals /= np.repeat(self.variances(residuals[:, :1]) ** 0.5, self.counts, axis=-1)
            slopes = np.nan_to_num(
                (residuals[:, :1] - residuals[:, 1:]) / steps, posinf=0, neginf=0
            )
            slopes = slopes.clip(-1e100, 1e100)
            return (slopes @ residuals[:, 0, :, None])[..., 0], slopes @ slopes.mT
