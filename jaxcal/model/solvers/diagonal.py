"""Independent rows, which need no factorisation."""

import jax.numpy as jnp

from jaxcal.arrays import Array, Values, pytree
from jaxcal.gp.dense import gaussian_log_density
from jaxcal.model.model import Model
from jaxcal.model.solvers.base import Deletion, Parts, Prediction, Solver, Sums


@pytree
class Diagonal(Solver):
    @staticmethod
    def suits(model: Model, is_small: bool) -> bool:
        return model.is_diagonal

    def densities(self, model: Model, hyper: Values, factor: None, thetas: Values) -> Array:
        variance = model.white_variance(hyper, model.rows.sites)
        squares = (model.residuals(hyper, thetas) ** 2 / variance[:, None]).sum(axis=0)
        return gaussian_log_density(squares, jnp.log(variance).sum(), len(variance))

    def predict(
        self, model: Model, hyper: Values, theta: Values, sums: Sums, parts: Parts, batch: int
    ) -> Prediction:
        variance = model.white_variance(hyper, sums).sum(axis=1)
        return Prediction(0 * variance, {part: ("noise" in of) * variance for part, of in parts})

    def delete(
        self, model: Model, hyper: Values, theta: Values, folds: Array, real: Array
    ) -> Deletion:
        errors = model.residuals_at(hyper, theta)
        variances = model.white_variance(hyper, model.rows.sites)
        densities = gaussian_log_density(errors**2 / variances, jnp.log(variances), 1)
        held_out = (densities[folds] * real).sum(axis=1)
        return Deletion(densities.sum(), held_out, errors[folds], variances[folds])

    def deletion_bytes(self, model: Model, longest_fold: int) -> float:
        return self.working_bytes(model)

    def working_bytes(self, model: Model) -> float:
        return 8.0 * (48 * len(model.observed) + 100_000)

    def shared(self, model: Model) -> int:
        return 1
