"""A cheap stand-in for the posterior of θ, in which every error is white noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.data import place_of
from jaxcal.model.families import Family
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space

# From values of θ to an array of θ × observation.
Outputs = Callable[[Columns], Floats]

_OUTPUTS_AT_ONCE = 2**21  # 16 MB
_FINEST = 1e-7  # of the observations' size: a floor on the noise, so a perfect fit stays finite


class Gauge(NamedTuple):
    """How the residuals of one output are measured."""

    span: slice = slice(None)
    family: Family = Family()
    weights: Floats | float = 1.0  # that bring them to one size; a matrix also decorrelates them
    least: float = 0.0  # their variance, as far as it is known beforehand
    most: float = np.inf

    def weighted(self, misses: Floats) -> Floats:
        if np.ndim(self.weights) == 2:
            return misses @ np.transpose(self.weights)
        return misses * self.weights


def _gauge(part: Problem, span: slice) -> Gauge:
    noise, data, count = part.noise, part.data, len(part.data.observed)
    if part.family.is_count:
        return Gauge(span, part.family, least=1.0)
    if noise.kind == "white" and noise.relative_sd:
        sizes = abs(data.observed)
        return Gauge(span, part.family, 1 / (sizes + (np.quantile(sizes, 0.1) or part.spread)))
    fixed = noise.sd**2 if isinstance(noise.sd, float) else noise.variance
    known = np.full(count, fixed if isinstance(fixed, float) else 0.0)
    if noise.sd_column:
        known += data.table[noise.sd_column].to_numpy() ** 2
    if noise.covariance is not None:
        places = data.inputs[place_of(data.name)].to_numpy()[data.rows].astype(int)
        known += np.diag(noise.covariance)[places]
    if known.all():
        return Gauge(span, part.family, known**-0.5, 1.0)
    return Gauge(span, part.family)


def gauges_of(problem: Problem, observations: Indices | slice = slice(None)) -> tuple[Gauge, ...]:
    some = problem.on_rows(observations)
    return tuple(map(_gauge, some.parts, some.data.spans.values()))


@dataclass(frozen=True)
class Misfit:
    """The log-posterior with each output's noise at its best size. `prior` weighs the prior in."""

    space: Space
    outputs: Outputs
    observed: Floats
    prior: float = 1.0
    gauges: tuple[Gauge, ...] = (Gauge(),)

    def misses(self, outputs: Floats) -> Floats:
        parts = [
            own.weighted(own.family.misses(self.observed[own.span], outputs[..., own.span]))
            for own in self.gauges
        ]
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]

    def residuals(self, points: Floats) -> Floats:
        return self.misses(self.outputs(self.space.values(points)))

    @cached_property
    def counts(self) -> Indices:
        return np.array([len(self.observed[own.span]) for own in self.gauges])

    @cached_property
    def sizes(self) -> Floats:
        """The observations, in the residuals' units."""
        return self.misses(np.zeros(len(self.observed)))

    def mean_squares(self, residuals: Floats) -> Floats:
        """For each output, along the last axis."""
        return np.stack([(residuals[..., own.span] ** 2).mean(axis=-1) for own in self.gauges], -1)

    @cached_property
    def _floors(self) -> Floats:
        least = np.array([own.least for own in self.gauges])
        return np.maximum(least, _FINEST**2 * self.mean_squares(self.sizes) + 1e-300)

    def _bounded(self, squares: Floats) -> Floats:
        return np.clip(squares, self._floors, [own.most for own in self.gauges])

    def variances(self, residuals: Floats) -> Floats:
        """The best for each output, along the last axis."""
        return self._bounded(self.mean_squares(residuals))

    def with_least(self, variances: Sequence[float]) -> "Misfit":
        pairs = zip(self.gauges, variances, strict=True)
        return replace(self, gauges=tuple(g._replace(least=max(v, g.least)) for g, v in pairs))

    def standardised(self, point: Floats) -> "Misfit":
        """In units of each output's noise at this `point`."""
        pairs = zip(self.gauges, self.variances(self.residuals(point[None])[0]), strict=True)
        gauges = (g._replace(weights=g.weights / v**0.5, least=g.least / v) for g, v in pairs)
        return replace(self, gauges=tuple(gauges))

    def of_outputs(self, outputs: Floats) -> Floats:
        """The log-likelihood of each row of `outputs`."""
        squares = self.mean_squares(self.misses(outputs))
        variances = self._bounded(squares)
        return -0.5 * (np.log(variances) + squares / variances) @ self.counts

    def __call__(self, points: Floats) -> Floats:
        pieces = np.array_split(points, 1 + len(points) * len(self.observed) // _OUTPUTS_AT_ONCE)
        with np.errstate(all="ignore"):
            outputs = (self.outputs(self.space.values(own)) for own in pieces if len(own))
            value = np.concatenate(list(map(self.of_outputs, outputs)))
            value += self.prior * self.space.log_prior(points)
        return np.where(np.isfinite(value), value, -np.inf)

    def linearised(self, points: Floats, step: float) -> tuple[Floats, Floats]:
        """The log-likelihood's gradient at each point, and Gauss and Newton's curvature."""
        count, size = points.shape
        around = (points[:, None] + step * np.eye(size + 1, size, -1)).reshape(-1, size)
        with np.errstate(all="ignore"):
            residuals = self.residuals(around).reshape(count, size + 1, -1)
            residuals /= np.repeat(self.variances(residuals[:, :1]) ** 0.5, self.counts, axis=-1)
            slopes = np.nan_to_num((residuals[:, :1] - residuals[:, 1:]) / step, posinf=0, neginf=0)
            slopes = slopes.clip(-1e100, 1e100)
            return (slopes @ residuals[:, 0, :, None])[..., 0], slopes @ slopes.mT
