"""The likelihood and prediction in time and memory that grow linearly with the rows.

The noise is exact, by a Kalman filter. The emulator and the discrepancy are each carried by
their values at a few anchors; the variance that those miss joins the white noise (FITC, Snelson
and Ghahramani 2006). With neither, nothing here is approximate. For a rough discrepancy, the
likelihood also conditions each block of rows on its neighbours (Vecchia 1988).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxcal.arrays import Array, Columns
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.gp.kernels import correlation
from jaxcal.gp.vecchia import PADDING
from jaxcal.model.model import Model, Rows, noise_process, rho, white_variance
from jaxcal.model.probe import Probe, Weighted
from jaxcal.runtime.compute import jit, map_skipping_repeats

_CHUNK = 2048
_JITTER = 1e-9
_LONG_RANGE_ANCHORS = 128

# From inputs to their features, and to the variance that the features miss.
Features = Callable[[Array], tuple[Array, Array]]


def _anchored(kernel: str, anchors: Array, lengthscales: Array) -> Features:
    factor = Factor.of(add_diagonal(correlation(kernel, anchors, anchors, lengthscales), _JITTER))

    # Multiplying by the inverse is several times faster than a triangular solve for each chunk.
    whitening = factor.whiten(jnp.eye(len(anchors))).T

    def features(x: Array) -> tuple[Array, Array]:
        carried = correlation(kernel, x, anchors, lengthscales) @ whitening
        return carried, jnp.maximum(1 - (carried**2).sum(axis=1), 0.0)

    return features


def _discrepancy_features(model: Model, hyper: Columns) -> Features:
    kernel, sd = model.form.discrepancy_kernel, hyper["discrepancy_sd"]
    assert kernel is not None
    anchored = _anchored(kernel, model.discrepancy_anchors, model.discrepancy_lengthscales(hyper))

    def features(x: Array) -> tuple[Array, Array]:
        carried, missed = anchored(x)
        return jnp.hstack([sd * carried, model.trend_features(x)]), sd**2 * missed

    return features


def _emulator_features(model: Model, hyper: Columns) -> Features:
    emulator = model.emulator_at(hyper)
    anchored = _anchored(emulator.kernel, model.emulator_anchors, emulator.x_lengthscales)
    sd = rho(hyper) * jnp.sqrt(emulator.variance)

    def features(x: Array) -> tuple[Array, Array]:
        carried, missed = anchored(x)
        return sd * jnp.hstack([carried, emulator.input_basis(x)]), sd**2 * missed

    return features


def _emulator_weights(model: Model, hyper: Columns, theta: Array) -> tuple[Array, Array]:
    """The mean of the features' weights given the runs, and a root of their covariance."""
    emulator, anchors = model.emulator_at(hyper), model.emulator_anchors
    prior = add_diagonal(emulator.prior_covariance(anchors, anchors), _JITTER * emulator.variance)
    matrix, weights = emulator.cross_covariance(anchors, theta)
    trend = emulator.trend_map(theta) / jnp.sqrt(emulator.variance)
    cross = jnp.pad(Factor.of(prior).whiten(matrix) * weights, ((0, len(trend)), (0, 0)))
    mean, minus, plus = emulator.condition(cross, jnp.pad(trend, ((len(anchors), 0), (0, 0))))
    own = (jnp.arange(len(mean)) < len(anchors)) + _JITTER
    return mean, Factor.of(add_diagonal(plus @ plus.T - minus @ minus.T, own)).lower


class _Blocks(NamedTuple):
    discrepancy: Features | None
    emulator: Features | None

    @classmethod
    def of(cls, model: Model, hyper: Columns) -> "_Blocks":
        return cls(
            _discrepancy_features(model, hyper) if model.form.discrepancy_kernel else None,
            _emulator_features(model, hyper) if model.emulator else None,
        )

    def at(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The discrepancy's features, the emulator's, and the variance that both miss."""
        missed = jnp.zeros(len(rows.known_variance))
        of_discrepancy = of_emulator = jnp.zeros((len(missed), 0))
        if self.discrepancy is not None:
            of_discrepancy, missed = self.discrepancy(rows.discrepancy_x)
        if self.emulator is not None:
            of_emulator, more = self.emulator(rows.emulator_x)
            of_emulator *= rows.emulator_scale[:, None]
            missed += rows.emulator_scale**2 * more
        return of_discrepancy, of_emulator, missed


class _Summary(NamedTuple):
    """All that the rows have to say."""

    gram: Array  # of the whitened [discrepancy features, emulator features, data]
    log_determinant: Array
    discrepancy_root: Array  # of the prior covariance of its weights; None for the identity
    discrepancy_size: int


def _summarise(model: Model, hyper: Columns, blocks: _Blocks, data: Array) -> _Summary:
    count, constraint = len(data), model.form.constraint
    chunks = -(-count // _CHUNK)
    length = -(-count // chunks)
    shapes = jax.eval_shape(blocks.at, model.rows)
    size, width = shapes[0].shape[1], shapes[0].shape[1] + shapes[1].shape[1] + data.shape[1]

    def step(carry: tuple, start: Array) -> tuple[tuple, None]:
        gram, log_determinant, moments, kalman = carry
        index = start + jnp.arange(length)
        real, index = index < count, jnp.minimum(index, count - 1)
        rows = model.rows.take(index)
        of_discrepancy, of_emulator, missed = blocks.at(rows)
        columns = jnp.hstack([of_discrepancy, of_emulator, data[index]])
        variance = white_variance(hyper, rows) + missed
        if model.form.correlated:
            process = noise_process(hyper, rows.days, rows.level)
            white, variance, kalman = markov.whiten(process, variance, columns, kalman)
        else:
            white = columns * jax.lax.rsqrt(variance)[:, None]
        white *= real[:, None]
        if constraint != "none":
            other = model.slopes[index] if constraint == "orthogonal" else of_discrepancy
            moments += of_discrepancy.T @ (other * real[:, None])
        log_determinant += (real * jnp.log(variance)).sum()
        return (gram + white.T @ white, log_determinant, moments, kalman), None

    others = {"none": 0, "scaled": size}.get(constraint)
    start = (
        jnp.zeros((width, width)),
        jnp.zeros(()),
        jnp.zeros((size, model.slopes.shape[1] if others is None else others)),
        markov.Filter.before(model.rows.days[0], 2, width) if model.form.correlated else None,
    )
    gram, log_determinant, moments, _ = jax.lax.scan(step, start, length * jnp.arange(chunks))[0]
    root = None
    if constraint == "orthogonal":
        directions = jnp.linalg.qr(moments)[0]
        root = jnp.eye(size) - directions @ directions.T
    elif constraint == "scaled":
        strength = model.scaling / (count * hyper["discrepancy_sd"] ** 2 + 1e-300)
        root = Factor.of(add_diagonal(strength * moments, 1.0)).whiten(jnp.eye(size)).T
    return _Summary(gram, log_determinant, root, size)


def _summarise_by_neighbourhood(model: Model, hyper: Columns, data: Array) -> _Summary:
    """For white noise. The anchors carry the long range of δ, and the neighbours the rest."""
    half, kernel = model.neighbourhoods.shape[1] // 2, model.form.discrepancy_kernel
    assert kernel is not None
    anchors = model.discrepancy_anchors[: min(half, _LONG_RANGE_ANCHORS)]
    blocks = _Blocks.of(replace(model, discrepancy_anchors=anchors), hyper)
    shapes = jax.eval_shape(blocks.at, model.rows)
    size, width = shapes[0].shape[1], shapes[0].shape[1] + shapes[1].shape[1] + data.shape[1]

    def step(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        rows, real = model.rows.take(index), index != PADDING
        of_discrepancy, of_emulator, missed = blocks.at(rows)
        x, carried = rows.discrepancy_x, of_discrepancy[:, : len(anchors)]
        whole = correlation(kernel, x, x, model.discrepancy_lengthscales(hyper))
        rest = hyper["discrepancy_sd"] ** 2 * whole - carried @ carried.T
        variance = jnp.where(real, white_variance(hyper, rows) + missed, 1.0)
        covariance = jnp.where(
            jnp.eye(2 * half, dtype=bool), variance, rest * jnp.outer(real, real)
        )
        factor = Factor.of(covariance)
        columns = jnp.hstack([of_discrepancy, of_emulator, data[index]]) * real[:, None]
        white = factor.whiten(columns)[half:]
        own = Factor(factor.lower[half:, half:])
        return (carry[0] + white.T @ white, carry[1] + own.log_determinant()), None

    start = (jnp.zeros((width, width)), jnp.zeros(()))
    return _Summary(*jax.lax.scan(step, start, model.neighbourhoods)[0], None, size)


def _integrate(gram: Array, size: int, root: Array) -> tuple[Array, Array]:
    """Integrate out the weights of the first `size` columns; also gives the log-determinant."""
    if size == 0:
        return gram, jnp.zeros(())
    own, shared = gram[:size, :size], gram[:size, size:]
    if root is not None:
        own, shared = root.T @ own @ root, root.T @ shared
    factor = Factor.of(add_diagonal(own, 1.0))
    explained = factor.whiten(shared)
    return gram[size:, size:] - explained.T @ explained, factor.log_determinant()


def log_likelihood(model: Model, hyper: Columns, thetas: Columns, outputs: Array) -> Array:
    """For several θ that share their hyperparameters."""
    count = len(model.observed)
    data = model.observed[:, None] if model.emulator else model.residuals(hyper, thetas, outputs)
    if model.is_diagonal:
        variance = white_variance(hyper, model.rows)
        squares = (data**2 / variance[:, None]).sum(axis=0)
        return gaussian_log_density(squares, jnp.log(variance).sum(), count)
    if model.neighbourhoods is None:
        summary = _summarise(model, hyper, _Blocks.of(model, hyper), data)
    else:
        summary = _summarise_by_neighbourhood(model, hyper, data)
    gram, extra = _integrate(summary.gram, summary.discrepancy_size, summary.discrepancy_root)
    log_determinant = summary.log_determinant + extra
    if model.emulator is None:
        return gaussian_log_density(jnp.diagonal(gram), log_determinant, count)

    def at(theta: Array) -> Array:
        mean, root = _emulator_weights(model, hyper, theta)
        centring = jnp.eye(len(gram)).at[:-1, -1].set(-mean)
        squares, more = _integrate(centring.T @ gram @ centring, len(mean), root)
        return gaussian_log_density(squares[0, 0], log_determinant + more, count)

    of_runs = model.emulator_at(hyper).log_marginal() if model.form.likelihood == "full" else 0.0
    return map_skipping_repeats(at, model.unit_theta(thetas)) + of_runs


@jit
def missed_share(model: Model, hyper: Columns, sample: Rows) -> Array:
    """The variance that the likelihood takes for white noise, as a share of the real one."""
    blocks = _Blocks.of(model, hyper)
    if model.neighbourhoods is not None:
        blocks = blocks._replace(discrepancy=None)
    return blocks.at(sample)[2].mean() / white_variance(hyper, sample).mean()


def _of_sums(features: Features | None, new: Weighted | None, sums: int) -> tuple[Array, Array]:
    if features is None or new is None:
        return jnp.zeros((sums, 0)), jnp.zeros(sums)
    carried, missed = features(new.points.reshape(new.weights.size, -1))
    return (
        (new.weights[:, :, None] * carried.reshape(*new.weights.shape, -1)).sum(axis=1),
        (new.weights**2 * missed.reshape(new.weights.shape)).sum(axis=1),
    )


def predict(
    model: Model, hyper: Columns, theta: Columns, outputs: Array, probe: Probe, split: bool
) -> tuple[Array, Array]:
    """As `dense.predict`."""
    blocks, rows, sums = _Blocks.of(model, hyper), model.rows, len(probe.squares)
    of_discrepancy, discrepancy_missed = _of_sums(blocks.discrepancy, probe.discrepancy, sums)
    of_emulator, emulator_missed = _of_sums(blocks.emulator, probe.emulator, sums)
    own = [emulator_missed, discrepancy_missed, probe.white_variance(hyper)]
    size, width = of_discrepancy.shape[1], of_discrepancy.shape[1] + of_emulator.shape[1]
    data, mean = _data(model, hyper, theta, outputs), jnp.zeros(sums)

    # Each part of the prediction is linear in the weights, with these loadings.
    loadings = [
        jnp.pad(of_emulator, ((0, 0), (size, 0))),
        jnp.pad(of_discrepancy, ((0, 0), (0, width - size))),
        jnp.zeros((sums, width)),
    ]
    if probe.noise is not None:
        *features, missed = blocks.at(rows)
        smoothed, variance = markov.smooth_sums(
            noise_process(hyper, rows.days, rows.level),
            white_variance(hyper, rows) + missed,
            jnp.hstack([*features, data]),
            noise_process(hyper, probe.noise.points.ravel(), probe.noise.weights.ravel()),
            jnp.repeat(jnp.arange(sums), probe.noise.weights.shape[1]),
            sums,
        )
        mean, loadings[2], own[2] = smoothed[:, -1], -smoothed[:, :-1], own[2] + variance
    total = loadings[0] + loadings[1] + loadings[2]
    if not split:
        loadings, own = [total], [own[0] + own[1] + own[2]]
    covariance = jnp.stack(own, axis=1)[:, :, None] * jnp.eye(len(own))
    if not model.has_process:
        return mean, covariance

    weights, spread = _weights_given_data(model, hyper, theta, blocks, data)
    parts = jnp.stack(loadings, axis=1) @ spread
    return mean + total @ weights, covariance + (parts[:, :, None] * parts[:, None]).sum(axis=3)


def _data(model: Model, hyper: Columns, theta: Columns, outputs: Array) -> Array:
    """The one column that features and noise have to explain."""
    if model.emulator is not None:
        return model.observed[:, None]
    thetas, outputs = jax.tree.map(lambda value: value[None], (theta, outputs))
    return model.residuals(hyper, thetas, outputs)


def _weights_given_data(
    model: Model, hyper: Columns, theta: Columns, blocks: _Blocks, data: Array
) -> tuple[Array, Array]:
    """The mean of the features' weights, and a root of their covariance."""
    summary = _summarise(model, hyper, blocks, data)
    size, root = summary.discrepancy_size, summary.discrepancy_root
    prior_mean, root = jnp.zeros(size), jnp.eye(size) if root is None else root
    if model.emulator is not None:
        emulator_mean, emulator_root = _emulator_weights(model, hyper, model.unit_theta(theta))
        prior_mean, root = jnp.append(prior_mean, emulator_mean), block_diag(root, emulator_root)
    gram, projected = summary.gram[:-1, :-1], summary.gram[:-1, -1]
    spread = Factor.of(add_diagonal(root.T @ gram @ root, 1.0)).whiten(root.T).T
    return prior_mean + spread @ (spread.T @ (projected - gram @ prior_mean)), spread


def precision_blocks(
    model: Model, hyper: Columns, theta: Columns, outputs: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """For white noise: from some rows to their block of the precision, and of it times the data."""
    blocks, data = _Blocks.of(model, hyper), _data(model, hyper, theta, outputs)
    weights, spread = _weights_given_data(model, hyper, theta, blocks, data)

    def block(index: Array) -> tuple[Array, Array]:
        rows = model.rows.take(index)
        *parts, missed = blocks.at(rows)
        features, variance = jnp.hstack(parts), white_variance(hyper, rows) + missed
        lost = features @ spread / variance[:, None]
        scores = (data[index, 0] - features @ weights) / variance
        return add_diagonal(-lost @ lost.T, 1 / variance), scores

    return block
