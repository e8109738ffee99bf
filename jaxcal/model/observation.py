"""From the latent value of an output to its measurements."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxcal.arrays import Array, Floats, Indices, Values, namespace, pytree, static
from jaxcal.model.families.base import Family
from jaxcal.model.laplace import Normals, at_peaks
from jaxcal.model.mixture import Mixture, crps_of_sample
from jaxcal.model.scales import Scale


def one_sided(misses: Floats, sides: Floats) -> Floats:
    """Of measurements less predictions. One beyond the limit of a censored row is no miss."""
    return np.where(sides * misses < 0, 0.0, misses)


@pytree
class Observation:
    """In its methods, `latent` and `variances` have a value for each measurement along their last
    axis. The variances are those of the white noise."""

    family: Family = static()
    measured: Floats
    suggested: Floats  # the latent value that each measurement points to by itself
    sides: Floats  # −1 if the truth is at most what was measured, 1 if at least, and otherwise 0
    censored: Indices  # where the side is not zero

    @classmethod
    def of(cls, family: Family, measured: Floats, sides: Floats | None = None) -> "Observation":
        sides = np.zeros(len(measured)) if sides is None else sides
        suggested = family.suggested_latent(measured)
        return Observation(family, measured, suggested, sides, np.flatnonzero(sides))

    def __len__(self) -> int:
        return len(self.measured)

    def take(self, index: Indices | slice) -> Self:
        sides = self.sides[index]
        return replace(
            self,
            measured=self.measured[index],
            suggested=self.suggested[index],
            sides=sides,
            censored=np.flatnonzero(sides),
        )

    @property
    def scale(self) -> Scale:
        return self.family.scale

    @property
    def is_normal(self) -> bool:
        """Whether solvers take it exactly."""
        return self.family.is_normal and not len(self.censored)

    def log_density(self, latent: Array, variances: Array, hyper: Values) -> Array:
        """Of a censored measurement, the log of the chance to be so."""
        densities = self.family.log_density(self.measured, latent, variances, hyper)
        if not len(rows := self.censored):
            return densities
        xp = namespace(densities)
        latent, variances = (xp.broadcast_to(part, densities.shape) for part in (latent, variances))
        tails = self.family.log_tail(
            self.measured[rows], self.sides[rows], latent[..., rows], variances[..., rows], hyper
        )
        if xp is np:
            np.asarray(densities)[..., rows] = tails
            return densities
        return jnp.asarray(densities).at[..., rows].set(tails)

    def each_alone(self, variances: Array, hyper: Values) -> Normals:
        """Roughly, the likelihood of each measurement's latent value."""
        return at_peaks(lambda latent: self.log_density(latent, variances, hyper), self.suggested)

    def log_jacobians(self) -> Floats:
        """What `log_density` lacks of being a density of the measured values themselves."""
        return self.family.log_jacobians(self.measured) * (self.sides == 0)

    def predictive(
        self, latent: Floats, blur: Floats, variances: Floats, hyper: Values, inputs: Floats | None
    ) -> Mixture:
        """Of new measurements at any rows, uncensored. Arrays are draw × row.

        `blur` is the variance of the latent values, `hyper` has a value for each draw, and
        `inputs` are what the family reads of those rows.
        """
        shapes = np.reshape(self.family.shape(hyper), (-1, 1))
        return self.family.mixture.of(latent, variances, shapes).blurred(blur)

    def draw(
        self,
        latent: Floats,
        variances: Floats,
        hyper: Values,
        inputs: Floats | None,
        rng: np.random.Generator,
    ) -> Floats:
        """One new measurement of each of the `latent` values."""
        return self.predictive(latent, np.zeros(()), variances, hyper, inputs).draw(rng)

    def expected(self, latent: Floats, values: Values) -> Floats:
        """Draw × row: the value that measurements scatter about. `values` holds each draw's θ."""
        return self.scale.to_data(latent)

    def residuals(self, latent: Floats, values: Values) -> Floats:
        """For a figure. They are zero for a count at its mean, though that suggests a bit more."""
        return self.suggested - self.family.suggested_latent(self.expected(latent[None], values)[0])

    def probabilities(self, predicted: Mixture, rng: np.random.Generator) -> Floats:
        """For each component, uniform between 0 and 1 if the measurements follow it.

        That of a censored one lies at random within its side of the limit.
        """
        at_limit = predicted.each_probability(self.measured, rng)
        if not len(self.censored):
            return at_limit
        end = np.select([self.sides < 0, self.sides > 0], [0.0, 1.0], at_limit)
        return at_limit + rng.random(len(self)) * (end - at_limit)

    def normal_scores(self, predicted: Mixture, rng: np.random.Generator) -> Floats:
        """The same, but standard normal."""
        scores = predicted.normal_scores(self.measured, rng)
        if not len(self.censored):
            return scores
        drawn = ndtri(self.probabilities(predicted, rng).clip(1e-15, 1 - 1e-15))
        return np.where(self.sides == 0, scores, drawn)

    def crps(self, predicted: Mixture) -> Floats:
        """A prediction of a censored measurement is censored alike, and so is scored only on what
        is known (Gneiting and Ranjan 2011)."""
        scores = predicted.crps(self.measured)
        if len(rows := self.censored):
            limited = self.take(rows)
            sample = limited.as_reported(predicted.take(rows).sample())
            scores[rows] = crps_of_sample(sample, limited.measured)
        return scores

    def as_reported(self, values: Floats) -> Floats:
        """The `values`, with each that lies beyond the limit of a censored row put at the limit."""
        return np.where(self.sides * (values - self.measured) > 0, self.measured, values)

    def one_sided(self, misses: Floats) -> Floats:
        return one_sided(misses, self.sides) if len(self.censored) else misses

    def misses(self, latent: Floats) -> Floats:
        """Residuals of about one size, whose least squares lie near the best fit."""
        return self.one_sided(self.family.misses(self.measured, latent))

    def miss_size(self, latent: Floats | float) -> float:
        """The typical size of the `misses`."""
        return self.family.size(self.misses(np.asarray(latent)))

    def centre(self) -> float:
        """The one latent value that fits all measurements best."""
        return self.family.centre(self.measured)

    def latent_error(self, latent: Floats) -> float:
        """The typical size, on the latent scale, of what the errors have to explain."""
        return self.family.size(self.one_sided(self.suggested - latent))


class WeightedResiduals(NamedTuple):
    """An observation as least squares sees it."""

    observation: Observation
    weights: Floats | float = 1.0  # that bring them to one size; a matrix also decorrelates them
    # Bounds on their variance, as far as it is known beforehand.
    least_variance: float = 0.0
    most_variance: float = np.inf

    def at(self, latent: Floats) -> Floats:
        misses = self.observation.misses(latent)
        if np.ndim(self.weights) == 2:
            return misses @ np.transpose(self.weights)
        return misses * self.weights
