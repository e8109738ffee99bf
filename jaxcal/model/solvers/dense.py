"""The exact likelihood and prediction, by Cholesky factors of n × n matrices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Values, pytree
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.laplace import Fitter, NormalFit, Normals
from jaxcal.model.latent import LatentField
from jaxcal.model.solvers.base import Deletion, Parts, Prediction, Solver, Sums, delete_blocks
from jaxcal.model.terms.base import Covariance, LowRankTerm, SumMoments
from jaxcal.runtime.schedule import map_over

# Inverting a larger factor for each point takes longer than calibrating again.
_MOST_DELETION_ROWS = 5000


def dense_bytes(rows: int) -> float:
    return 6 * 8.0 * rows * rows


def covariances(
    field: LatentField, hyper: Values, theta: Values, terms: Sequence[LowRankTerm]
) -> dict[str, Covariance]:
    return {term.name: term.covariance(hyper, theta, field.rows.sites[term.name]) for term in terms}


def with_noise(field: LatentField, hyper: Values, matrices: Sequence[Array]) -> Array:
    """The sum of `matrices` and the noise's covariance."""
    drift, sites = field.drift(hyper, field.rows.sites), field.rows.sites
    total = jnp.asarray(sum(matrices) + (0.0 if drift is None else markov.covariance(drift)))
    return add_diagonal(total, field.white_variance(hyper, sites))


def _factorised(field: LatentField, hyper: Values, code: Evaluation) -> tuple[Factor, Array]:
    """The factor of the whole covariance, and the residuals whitened by it."""
    terms = covariances(field, hyper, code.arguments, field.low_rank).values()
    factor = Factor.of(with_noise(field, hyper, [term.matrix for term in terms]))
    residuals = field.residuals(hyper, code.outputs) - sum(term.mean for term in terms)
    return factor, factor.whiten(residuals)


def _log_density(field: LatentField, hyper: Values, factor: Factor, white: Array) -> Array:
    density = gaussian_log_density(white @ white, factor.log_determinant(), len(white))
    return density + sum(term.own_log_density(hyper) for term in field.low_rank)


@pytree
class Dense(Solver):
    @staticmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        return is_small

    def thetas_a_factorisation(self, field: LatentField) -> int:
        return 1 if field.varies else 16

    def makes_theta_cheap(self, field: LatentField) -> bool:
        return not field.varies

    def factorise(self, field: LatentField, hyper: Values) -> Any:
        if field.varies:
            return None  # the emulator's covariance changes with θ
        matrices = [term.matrix for term in covariances(field, hyper, {}, field.low_rank).values()]
        return Factor.of(with_noise(field, hyper, matrices))

    def gram(self, field: LatentField, hyper: Values, columns: Array) -> tuple[Array, Array]:
        white = (factor := self.factorise(field, hyper)).whiten(columns)
        return white.T @ white, factor.log_determinant()

    def densities(self, field: LatentField, hyper: Values, factor: Any, code: Evaluation) -> Array:
        if factor is not None:
            return factor.log_density(field.residuals(hyper, code.outputs))

        def at(theta: Values) -> Array:
            emulated = Evaluation(code.outputs[0], theta)
            return _log_density(field, hyper, *_factorised(field, hyper, emulated))

        return map_over(at, code.arguments)

    def fitter(self, field: LatentField, hyper: Values, code: Evaluation) -> Fitter:
        """The covariance is built once, and the factor inverted: a third of the work of the
        derivatives."""
        noiseless = field.with_pseudo(Normals(*np.zeros((2, len(field.observed)))))
        terms = covariances(field, hyper, code.arguments, field.low_rank).values()
        latent = with_noise(noiseless, hyper, [term.matrix for term in terms])
        offsets = noiseless.residuals(hyper, code.outputs) - sum(term.mean for term in terms)

        def fit(pseudo: Normals) -> NormalFit:
            factor = Factor.of(add_diagonal(latent, pseudo.variances))
            white = factor.whiten(pseudo.means + offsets)
            root = factor.inverse()
            log_density = _log_density(field, hyper, factor, white)
            return NormalFit(log_density, white @ root, (root**2).sum(axis=0))

        return fit

    def predict(
        self,
        field: LatentField,
        hyper: Values,
        code: Evaluation,
        sums: Sums,
        parts: Parts,
        batch: int,
    ) -> Prediction:
        """With K = L Lᵀ, and c a sum's covariance with the observed rows, its mean gains
        (L⁻¹c)ᵀ L⁻¹r and its variance loses |L⁻¹c|² (Rasmussen and Williams 2006, algorithm 2.1)."""
        factor, white_residuals = _factorised(field, hyper, code)
        terms = covariances(field, hyper, code.arguments, field.low_rank)
        observed_drift, nothing = (
            field.drift(hyper, field.rows.sites),
            jnp.zeros(len(white_residuals)),
        )

        def of_sum(new: Sums) -> Prediction:
            found = [
                (term.source, terms[term.name].of_sum(new[term.name])) for term in field.low_rank
            ]
            found.append(
                ("noise", SumMoments(0.0, nothing, field.white_variance(hyper, new).sum()))
            )
            if observed_drift is not None and (drift := field.drift(hyper, new)) is not None:
                found.append(
                    ("noise", SumMoments(0.0, *markov.weighted_sum(drift, observed_drift)))
                )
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
        self, field: LatentField, hyper: Values, code: Evaluation, folds: Array, real: Array
    ) -> Deletion:
        factor, white = _factorised(field, hyper, code)
        roots = factor.inverse().T
        return delete_blocks(
            lambda index: (roots[index] @ roots[index].T, roots[index] @ white),
            _log_density(field, hyper, factor, white),
            folds,
            real,
        )

    def deletion_bytes(self, field: LatentField, longest_fold: int) -> float:
        return self.working_bytes(field) if len(field.observed) <= _MOST_DELETION_ROWS else np.inf

    def working_bytes(self, field: LatentField) -> float:
        return dense_bytes(len(field.observed))
