"""Independent rows, which need no factorisation."""

import jax.numpy as jnp

from jaxcal.arrays import Array, Values, pytree
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.latent import LatentField
from jaxcal.model.solvers.base import Deletion, Solver


def _row_densities(field: LatentField, hyper: Values, outputs: Array) -> tuple[Array, Array]:
    """With the variances of the white noise."""
    variances = field.white_variance(hyper, field.rows.sites, outputs)
    return field.observation.log_density(outputs, variances, hyper), variances


@pytree
class Diagonal(Solver):
    @staticmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        return field.is_diagonal

    def gram(self, field: LatentField, hyper: Values, columns: Array) -> tuple[Array, Array]:
        variances = field.white_variance(hyper, field.rows.sites)
        return columns.T @ (columns / variances[:, None]), jnp.log(variances).sum()

    def densities(self, field: LatentField, hyper: Values, factor: None, code: Evaluation) -> Array:
        return _row_densities(field, hyper, code.outputs)[0].sum(axis=1)

    def delete(
        self, field: LatentField, hyper: Values, code: Evaluation, folds: Array, real: Array
    ) -> Deletion:
        densities, variances = jnp.broadcast_arrays(*_row_densities(field, hyper, code.outputs))
        held_out = (densities[folds] * real).sum(axis=1)
        errors = field.residuals(hyper, code.outputs)
        return Deletion(densities.sum(), held_out, errors[folds], variances[folds])

    def deletion_bytes(self, field: LatentField, longest_fold: int) -> float:
        return self.working_bytes(field)

    def working_bytes(self, field: LatentField) -> float:
        return 8.0 * (48 * len(field.observed) + 100_000)

    def thetas_a_factorisation(self, field: LatentField) -> int:
        return 1
