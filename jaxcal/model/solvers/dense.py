"""The exact likelihood and prediction, by Cholesky factors of n × n matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Values, pytree
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model.model import Model
from jaxcal.model.solvers.base import Deletion, Parts, Prediction, Solver, Sums, delete_blocks
from jaxcal.model.terms.base import Covariance, LowRankTerm, SumMoments

# Inverting a larger factor for each point takes longer than calibrating again.
_MOST_DELETION_ROWS = 5000


def dense_bytes(rows: int) -> float:
    return 6 * 8.0 * rows * rows


def covariances(
    model: Model, hyper: Values, theta: Values, terms: Sequence[LowRankTerm]
) -> dict[str, Covariance]:
    return {term.name: term.covariance(hyper, theta, model.rows.sites[term.name]) for term in terms}


def with_noise(model: Model, hyper: Values, matrices: Sequence[Array]) -> Array:
    """The sum of `matrices` and the noise's covariance."""
    drift, sites = model.drift(hyper, model.rows.sites), model.rows.sites
    total = jnp.asarray(sum(matrices) + (0.0 if drift is None else markov.covariance(drift)))
    return add_diagonal(total, model.white_variance(hyper, sites))


def _factorised(model: Model, hyper: Values, theta: Values) -> tuple[Factor, Array]:
    """The factor of the whole covariance, and the residuals whitened by it."""
    terms = covariances(model, hyper, theta, model.low_rank).values()
    factor = Factor.of(with_noise(model, hyper, [term.matrix for term in terms]))
    return factor, factor.whiten(model.residuals_at(hyper, theta) - sum(t.mean for t in terms))


def _log_density(model: Model, hyper: Values, factor: Factor, white: Array) -> Array:
    density = gaussian_log_density(white @ white, factor.log_determinant(), len(white))
    return density + sum(term.own_log_density(hyper) for term in model.low_rank)


@pytree
class Dense(Solver):
    @staticmethod
    def suits(model: Model, is_small: bool) -> bool:
        return is_small

    def shared(self, model: Model) -> int:
        return 1 if model.varies else 16

    def makes_theta_cheap(self, model: Model) -> bool:
        return not model.varies

    def factorise(self, model: Model, hyper: Values) -> Any:
        if model.varies:
            return None  # the emulator's covariance changes with θ
        matrices = [term.matrix for term in covariances(model, hyper, {}, model.low_rank).values()]
        return Factor.of(with_noise(model, hyper, matrices))

    def gram(self, model: Model, hyper: Values, columns: Array) -> tuple[Array, Array]:
        white = (factor := self.factorise(model, hyper)).whiten(columns)
        return white.T @ white, factor.log_determinant()

    def densities(self, model: Model, hyper: Values, factor: Any, thetas: Values) -> Array:
        if factor is None:
            return jax.lax.map(
                lambda theta: _log_density(model, hyper, *_factorised(model, hyper, theta)), thetas
            )
        return factor.log_density(model.residuals(hyper, thetas))

    def predict(
        self, model: Model, hyper: Values, theta: Values, sums: Sums, parts: Parts, batch: int
    ) -> Prediction:
        """With K = L Lᵀ, and c a sum's covariance with the observed rows, its mean gains
        (L⁻¹c)ᵀ L⁻¹r and its variance loses |L⁻¹c|² (Rasmussen and Williams 2006, algorithm 2.1)."""
        factor, white_residuals = _factorised(model, hyper, theta)
        terms = covariances(model, hyper, theta, model.low_rank)
        field, nothing = model.drift(hyper, model.rows.sites), jnp.zeros(len(white_residuals))

        def of_sum(new: Sums) -> Prediction:
            found = [
                (term.source, terms[term.name].of_sum(new[term.name])) for term in model.low_rank
            ]
            found.append(
                ("noise", SumMoments(0.0, nothing, model.white_variance(hyper, new).sum()))
            )
            if field is not None and (drift := model.drift(hyper, new)) is not None:
                found.append(("noise", SumMoments(0.0, *markov.weighted_sum(drift, field))))
            members = {part: [own for source, own in found if source in of] for part, of in parts}
            crosses = [sum((own.cross for own in each), nothing) for each in members.values()]
            white = dict(zip(members, factor.whiten(jnp.column_stack(crosses)).T, strict=True))
            return Prediction(
                sum(own.mean for _, own in found) + white_residuals @ white["total"],
                {
                    part: sum(own.variance for own in each) - (white[part] ** 2).sum()
                    for part, each in members.items()
                },
            )

        return jax.lax.map(of_sum, sums, batch_size=batch)

    def delete(
        self, model: Model, hyper: Values, theta: Values, folds: Array, real: Array
    ) -> Deletion:
        factor, white = _factorised(model, hyper, theta)
        roots = factor.inverse().T
        return delete_blocks(
            lambda index: (roots[index] @ roots[index].T, roots[index] @ white),
            _log_density(model, hyper, factor, white),
            folds,
            real,
        )

    def deletion_bytes(self, model: Model, longest_fold: int) -> float:
        return self.working_bytes(model) if len(model.observed) <= _MOST_DELETION_ROWS else np.inf

    def working_bytes(self, model: Model) -> float:
        return dense_bytes(len(model.observed))
