"""Predict held-out rows from all the others in closed form, from blocks of the precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.arrays import Array, Columns
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model import dense, linear
from jaxcal.model.model import Model
from jaxcal.runtime.compute import jit


class Deletion(NamedTuple):
    log_likelihood: Array  # of all rows, up to a constant
    held_out: Array  # fold: the log-density of its rows given the others
    errors: Array  # fold × row: observed minus predicted
    variances: Array


def is_low_rank(model: Model) -> bool:
    return model.form.solver == "linear" and not model.form.correlated


@jit
def delete(
    model: Model, hyper: Columns, theta: Columns, outputs: Array, folds: Array, real: Array
) -> Deletion:
    """`folds` holds row numbers, padded to one length; `real` is false on the padding."""
    if is_low_rank(model):
        block = linear.precision_blocks(model, hyper, theta, outputs)
        one = jax.tree.map(lambda value: value[None], (theta, outputs))
        log_likelihood = linear.log_likelihood(model, hyper, *one)[0]
    else:
        residuals, covariance = dense.moments(model, hyper, theta, outputs)
        factor = Factor.of(covariance)
        roots, white = factor.inverse().T, factor.whiten(residuals)
        log_likelihood = gaussian_log_density(white @ white, factor.log_determinant(), len(white))
        if model.form.emulator_lengthscales:
            log_likelihood += model.emulator_at(hyper).log_marginal()

        def block(index: Array) -> tuple[Array, Array]:
            return roots[index] @ roots[index].T, roots[index] @ white

    def of_fold(fold: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        index, kept = fold
        precision, scores = block(index)
        own = Factor.of(add_diagonal(precision * jnp.outer(kept, kept), 1.0 * ~kept))
        root = own.inverse()
        white = root @ (scores * kept)
        density = gaussian_log_density(white @ white, -own.log_determinant(), kept.sum())
        return density, white @ root, (root**2).sum(axis=0)

    return Deletion(log_likelihood, *jax.lax.map(of_fold, (folds, real)))
