"""The exact likelihood and prediction, by Cholesky factors of n × n matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.arrays import Array, Columns
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density, integrate_trend
from jaxcal.gp.kernels import correlation
from jaxcal.model.model import Model, noise_process, rho, white_variance
from jaxcal.model.probe import Probe, Weighted
from jaxcal.runtime.compute import map_skipping_repeats


class _Discrepancy(NamedTuple):
    matrix: Array
    # For a weighted sum of new rows: its covariance with the field rows, and its variance.
    of_sum: Callable[[Weighted], tuple[Array, Array]]


def _discrepancy(model: Model, hyper: Columns) -> _Discrepancy:
    kernel, x = model.form.discrepancy_kernel, model.rows.discrepancy_x
    assert kernel is not None
    lengthscales, variance = model.discrepancy_lengthscales(hyper), hyper["discrepancy_sd"] ** 2
    plain = correlation(kernel, x, x, lengthscales)
    # Either constraint conditions δ on made-up observations, and so removes removed(a)ᵀ removed(b).
    removed: Callable[[Array], Array] | None = None
    if model.form.constraint == "orthogonal":
        along = Factor.of(add_diagonal(model.slopes.T @ plain @ model.slopes, 1e-10))
        removed = lambda cross: along.whiten(model.slopes.T @ cross)  # noqa: E731
    elif model.form.constraint == "scaled":
        removed = Factor.of(add_diagonal(plain, len(x) / model.scaling)).whiten
    field_removed = jnp.zeros((0, len(x))) if removed is None else removed(plain)
    trend = model.trend_features(x)
    matrix = variance * (plain if removed is None else plain - field_removed.T @ field_removed)
    if model.trend_sd is not None:
        matrix += trend @ trend.T

    def of_sum(new: Weighted) -> tuple[Array, Array]:
        cross = _weighted(new.weights, correlation(kernel, new.points, x, lengthscales))
        own = new.weights @ correlation(kernel, new.points, new.points, lengthscales) @ new.weights
        if removed is not None:
            lost = removed(cross)
            cross, own = cross - lost @ field_removed, own - lost @ lost
        new_trend = new.weights @ model.trend_features(new.points)
        return variance * cross + trend @ new_trend, variance * own + new_trend @ new_trend

    return _Discrepancy(matrix, of_sum)


def _weighted(weights: Array, matrix: Array) -> Array:
    return (weights[:, None] * matrix).sum(axis=0)


def _with_errors(model: Model, hyper: Columns, matrix: Array) -> Array:
    """`matrix` plus the covariance of discrepancy and noise."""
    rows = model.rows
    if model.form.discrepancy_kernel is not None:
        matrix += _discrepancy(model, hyper).matrix
    if model.form.correlated:
        matrix += markov.covariance(noise_process(hyper, rows.days, rows.level))
    size = len(model.observed)
    return add_diagonal(jnp.broadcast_to(matrix, (size, size)), white_variance(hyper, rows))


def moments(model: Model, hyper: Columns, theta: Columns, outputs: Array) -> tuple[Array, Array]:
    """The residuals at one θ and their covariance; with an emulator, given the runs."""
    if model.emulator is None:
        thetas, outputs = jax.tree.map(lambda value: value[None], (theta, outputs))
        return model.residuals(hyper, thetas, outputs)[:, 0], _with_errors(model, hyper, 0.0)
    scale = rho(hyper) * model.rows.emulator_scale
    emulator = model.emulator_at(hyper)
    mean, covariance = emulator.covariance(model.rows.emulator_x, model.unit_theta(theta))
    covariance = _with_errors(model, hyper, jnp.outer(scale, scale) * covariance)
    return model.observed - scale * mean, covariance


def _full_log_likelihood(model: Model, hyper: Columns, thetas: Columns) -> Array:
    """Of field data and runs together, with the trend integrated out.

    The field block comes first because it does not depend on θ. Each θ then needs only the
    N × N Schur complement, which finishes the factorisation of the (n + N) matrix.
    """
    emulator, x = model.emulator_at(hyper), model.rows.emulator_x
    scale = rho(hyper) * model.rows.emulator_scale
    block = model.emulator_block
    block = emulator.prior_covariance(x, x) if block is None else block
    field = Factor.of(_with_errors(model, hyper, jnp.outer(scale, scale) * block))
    runs = jnp.column_stack([emulator.outputs, emulator.run_basis()])
    run_covariance, count = emulator.run_covariance(), len(runs)
    # Taken here because, inside the loop over θ, it costs a transposed copy of the factor.
    field_determinant = field.log_determinant()
    units = model.unit_theta(thetas)

    def inner_products(cross: Array) -> Array:
        scaled = scale[:, None] * jnp.hstack([emulator.input_basis(x), cross])
        white = field.whiten(jnp.column_stack([model.observed, scaled]))
        return white.T @ white

    # With a product kernel these do not depend on θ.
    shared = inner_products(emulator.cross_covariance(x, units[0])[0])

    def at(theta: Array) -> Array:
        cross, weights = emulator.cross_covariance(x, theta)
        gram = inner_products(cross) if emulator.isotropic else shared
        mix = jax.scipy.linalg.block_diag(jnp.ones((1, 1)), emulator.trend_map(theta))
        rest = Factor.of(run_covariance - jnp.outer(weights, weights) * gram[-count:, -count:])
        tail = rest.whiten(runs - weights[:, None] * (gram[-count:, :-count] @ mix))
        squares, extra = integrate_trend(mix.T @ gram[:-count, :-count] @ mix + tail.T @ tail)
        log_determinant = field_determinant + rest.log_determinant() + extra
        return gaussian_log_density(squares, log_determinant, len(x) + count - runs.shape[1] + 1)

    return map_skipping_repeats(at, units)


def log_likelihood(model: Model, hyper: Columns, thetas: Columns, outputs: Array) -> Array:
    """For several θ that share their hyperparameters."""
    if model.emulator is None:
        factor = Factor.of(_with_errors(model, hyper, 0.0))
        return factor.log_density(model.residuals(hyper, thetas, outputs))
    if model.form.likelihood == "full":
        return _full_log_likelihood(model, hyper, thetas)

    def conditional(theta: Columns) -> Array:
        residuals, covariance = moments(model, hyper, theta, None)
        return Factor.of(covariance).log_density(residuals)

    return jax.lax.map(conditional, thetas)


def _emulator_of_sum(
    model: Model, hyper: Columns, theta: Columns
) -> Callable[[Weighted], tuple[Array, Array, Array]]:
    emulator, x, unit = model.emulator_at(hyper), model.rows.emulator_x, model.unit_theta(theta)
    field, scale = emulator.at(x, unit), rho(hyper) * model.rows.emulator_scale

    def of_sum(new: Weighted) -> tuple[Array, Array, Array]:
        weights = rho(hyper) * new.weights
        mean, minus, plus = (weights @ part for part in emulator.at(new.points, unit))
        cross = _weighted(weights, emulator.prior_covariance(new.points, x))
        own = weights @ emulator.prior_covariance(new.points, new.points) @ weights
        cross = scale * (cross - field.minus @ minus + field.plus @ plus)
        return mean, cross, own - minus @ minus + plus @ plus

    return of_sum


def predict(
    model: Model,
    hyper: Columns,
    theta: Columns,
    outputs: Array,
    probe: Probe,
    split: bool,
    batch: int,
) -> tuple[Array, Array]:
    """For each sum: its mean, less the code's own output unless emulated, and its covariance.

    The covariance is 1 × 1, or with `split` 3 × 3 over emulator, discrepancy and noise.
    """
    residuals, covariance = moments(model, hyper, theta, outputs)
    factor, rows = Factor.of(covariance), model.rows
    white_residuals = factor.whiten(residuals)

    def of_sum(probe: Probe) -> tuple[Array, Array]:
        mean, nothing = 0.0, jnp.zeros(len(residuals))
        crosses, variances = [nothing] * 3, [0.0, 0.0, probe.white_variance(hyper)]
        if probe.emulator is not None:
            mean, crosses[0], variances[0] = emulator_of_sum(probe.emulator)
        if probe.discrepancy is not None:
            crosses[1], variances[1] = discrepancy_of_sum(probe.discrepancy)
        if probe.noise is not None:
            field = noise_process(hyper, rows.days, rows.level)
            crosses[2], own = markov.weighted_sum(noise_process(hyper, *probe.noise), field)
            variances[2] += own
        if not split:
            crosses, variances = [crosses[0] + crosses[1] + crosses[2]], [sum(variances)]
        white = factor.whiten(jnp.column_stack(crosses))
        explained = (white[:, :, None] * white[:, None, :]).sum(axis=0)
        return mean + white_residuals @ white.sum(axis=1), jnp.diag(
            jnp.array(variances)
        ) - explained

    if probe.emulator is not None:
        emulator_of_sum = _emulator_of_sum(model, hyper, theta)
    if probe.discrepancy is not None:
        discrepancy_of_sum = _discrepancy(model, hyper).of_sum
    return jax.lax.map(of_sum, probe, batch_size=batch)
