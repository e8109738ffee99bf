"""Measurement errors whose covariance is known."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree, static
from jaxcal.data import place_of
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Level, Prepared, Sites
from jaxcal.model.terms import base
from jaxcal.model.terms.base import Features, Reference, SumMoments, Weights


@pytree
class KnownCovariance(base.LowRankTerm, base.NoiseTerm):
    """A site's point is its row of the matrix. A new row has none: its error is independent, and
    of the typical size. The matrix's root carries the term whole, so every solver is exact."""

    column: str = static()
    matrix: Array
    root: Array

    name = "noise_covariance"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return problem.noise.covariance is not None

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        matrix = np.asarray(problem.noise.covariance)
        return cls(place_of(problem.data.name), matrix, np.linalg.cholesky(matrix))

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        places = prepared.table.reindex(columns=[self.column]).fillna(-1).to_numpy(float)
        return Sites(places, np.ones(len(places)))

    def _places(self, points: Array) -> tuple[Array, Array, Array]:
        """The rows of the matrix, whether each site has one, and its variance if not."""
        places = points[..., 0].astype(int)
        return places, places >= 0, (places < 0) * self.matrix.diagonal().mean()

    def variance(self, hyper: Values, sites: Sites) -> Array:
        places, is_known, typical = self._places(sites.points)
        return sites.weights**2 * (self.matrix.diagonal()[places] * is_known + typical)

    def covariance(self, hyper: Values, theta: Values, sites: Sites) -> base.Covariance:
        matrix, own = jnp.asarray(self.matrix), self._places(sites.points)[0]

        def of_sum(new: Sites) -> SumMoments:
            places, is_known, typical = self._places(new.points)
            weights = jnp.zeros(len(matrix)).at[places].add(new.weights * is_known)
            cross = matrix @ weights
            return SumMoments(0.0, cross[own], weights @ cross + new.weights**2 @ typical)

        return base.Covariance(0.0, matrix[own][:, own], of_sum)

    def merged(self, sites: Sites) -> Sites:
        return sites

    def inducing_points(self, sites: Sites, count: int, is_chosen: bool) -> Floats:
        return np.arange(len(self.matrix), dtype=float)[:, None]

    def features(self, hyper: Values, inducing: Array) -> Callable[[Array], Features]:
        def features(points: Array) -> Features:
            places, is_known, typical = self._places(points)
            return Features(jnp.asarray(self.root)[places] * is_known[:, None], typical)

        return features

    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        return Weights(jnp.zeros(len(moments)), None)
