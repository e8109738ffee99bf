"""Independent rows, which need no factorisation."""

import jax.numpy as jnp

from jaxcal.arrays import Array, Values, pytree
from jaxcal.model.model import Model
from jaxcal.model.solvers.base import Deletion, Solver


def _row_densities(model: Model, hyper: Values, thetas: Values) -> tuple[Array, Array, Array]:
    """θ × row, with the means and the variances."""
    means = model.code.outputs(model.rows, thetas)
    variances = model.white_variance(hyper, model.rows.sites, means)
    return model.family.log_density(model.observed, means, variances, hyper), means, variances


@pytree
class Diagonal(Solver):
    @staticmethod
    def suits(model: Model, is_small: bool) -> bool:
        return model.is_diagonal

    def gram(self, model: Model, hyper: Values, columns: Array) -> tuple[Array, Array]:
        variances = model.white_variance(hyper, model.rows.sites)
        return columns.T @ (columns / variances[:, None]), jnp.log(variances).sum()

    def densities(self, model: Model, hyper: Values, factor: None, thetas: Values) -> Array:
        return _row_densities(model, hyper, thetas)[0].sum(axis=1)

    def delete(
        self, model: Model, hyper: Values, theta: Values, folds: Array, real: Array
    ) -> Deletion:
        thetas = {name: value[None] for name, value in theta.items()}
        parts = jnp.broadcast_arrays(*_row_densities(model, hyper, thetas))
        densities, means, variances = (part[0] for part in parts)
        held_out = (densities[folds] * real).sum(axis=1)
        return Deletion(
            densities.sum(), held_out, (model.observed - means)[folds], variances[folds]
        )

    def deletion_bytes(self, model: Model, longest_fold: int) -> float:
        return self.working_bytes(model)

    def working_bytes(self, model: Model) -> float:
        return 8.0 * (48 * len(model.observed) + 100_000)

    def shared(self, model: Model) -> int:
        return 1
