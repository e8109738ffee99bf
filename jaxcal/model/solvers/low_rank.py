"""The likelihood and prediction in time and memory that grow linearly with the rows.

Each Gaussian process is carried by its values at a few inducing points, as Φw with features Φ and
weights w ~ N(m, R Rᵀ). The variance that those miss joins the noise, whose covariance is then Λ
(FITC; Snelson and Ghahramani 2006). So r ~ N(Φm, Φ R Rᵀ Φᵀ + Λ), and by Woodbury's identity, with
G = I + Rᵀ ΦᵀΛ⁻¹Φ R and e = r − Φm,

    log |K| = log |Λ| + log |G|,    eᵀK⁻¹e = eᵀΛ⁻¹e − (RᵀΦᵀΛ⁻¹e)ᵀ G⁻¹ (RᵀΦᵀΛ⁻¹e).

The rows enter only through inner products under Λ⁻¹, which one pass adds up. A Kalman filter
applies Λ⁻¹ exactly, so with no Gaussian process nothing here is approximate.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxcal.arrays import Array, Values, pytree, spread_indices
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.latent import LatentField
from jaxcal.model.rows import Sites
from jaxcal.model.solvers.base import Deletion, Parts, Prediction, Solver, Sums, delete_blocks
from jaxcal.model.solvers.dense import Dense
from jaxcal.model.terms.base import Features, Weights
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_skipping_repeats

_CHUNK = 2048
_SHORT_RECORD, _LONG_RECORD = 10_000, 200_000
_MOST_PADDING = 8  # of the table of moments: with more, one step a row is as quick
_MOST_FOLD_ROWS = 1500  # a fold's block is dense, and beyond this a refit is quicker


class Basis:
    """The features of a field's low-rank terms, at one value of the hyperparameters."""

    def __init__(self, field: LatentField, hyper: Values, inducing: Values) -> None:
        self._functions = {t.name: t.features(hyper, inducing[t.name]) for t in field.low_rank}

    def of_each(self, sites: Mapping[str, Sites]) -> dict[str, Features]:
        """`sites` may have any leading axes."""
        found = {}
        for name, function in self._functions.items():
            points, weights = sites[name]
            carried, missed = function(points.reshape(weights.size, points.shape[-1]))
            carried = weights[..., None] * carried.reshape(*weights.shape, -1)
            found[name] = Features(carried, weights**2 * missed.reshape(weights.shape))
        return found


def joined(features: Mapping[str, Features], data: Array) -> Features:
    """The columns [Φ, `data`], and all the variance that Φ misses."""
    columns = jnp.hstack([*(own.carried for own in features.values()), data])
    return Features(columns, sum((own.missed for own in features.values()), jnp.zeros(len(data))))


def take(sites: Mapping[str, Sites], index: Array) -> dict[str, Sites]:
    return {name: own.take(index) for name, own in sites.items()}


class Products(NamedTuple):
    """All that the likelihood needs of the rows."""

    gram: Array  # [Φ, data]ᵀ Λ⁻¹ [Φ, data]
    log_determinant: Array  # of Λ
    moments: dict[str, Array]  # for each term, what its constraint needs


def _integrate(gram: Array, weights: Weights) -> tuple[Array, Array]:
    """Integrate out the `weights`, taken to have mean zero, of the first columns. Also log |G|."""
    size = len(weights.mean)
    own, shared = gram[:size, :size], gram[:size, size:]
    if weights.root is not None:
        own, shared = weights.root.T @ own @ weights.root, weights.root.T @ shared
    factor = Factor.of(add_diagonal(own, 1.0))
    explained = factor.whiten(shared)
    return gram[size:, size:] - explained.T @ explained, factor.log_determinant()


@pytree
class LowRank(Solver):
    inducing: dict[str, Array] = dataclasses.field(default_factory=dict)  # by the name of each term

    @staticmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        return not (is_small and field.low_rank)

    def state(self) -> dict[str, Any]:
        return {"inducing": self.inducing}

    @property
    def rank(self) -> int:
        return sum(map(len, self.inducing.values()))

    def thetas_a_factorisation(self, field: LatentField) -> int:
        if not field.low_rank and len(field.observed) > _LONG_RECORD:
            return 1  # the code then costs more than the filter
        is_dear = field.low_rank and not field.varies and len(field.observed) < 200_000
        return 16 if is_dear else 4

    def makes_theta_cheap(self, field: LatentField) -> bool:
        return not field.low_rank and len(field.observed) <= _SHORT_RECORD

    def working_bytes(self, field: LatentField) -> float:
        rows, width = len(field.observed), 16 + self.rank
        return 8.0 * (48 * rows + 6 * width * (width + min(rows, _CHUNK)))

    def for_likelihood(self, field: LatentField) -> Solver:
        if field.low_rank or not field.markov:
            return self
        times, series = field.markov[0].days_and_series(field.rows.sites[field.markov[0].name])
        if series is not None:
            return self
        days, first, counts = np.unique(times, return_index=True, return_counts=True)
        places = np.arange(counts.max())
        if len(times) < max(1.5, len(places) / _MOST_PADDING) * len(days):
            return self
        return _Simultaneous({}, days, first[:, None] + places, places < counts[:, None])

    def _by_chunks(self, field: LatentField, hyper: Values, data: Array) -> Products:
        basis, count, all_sites = Basis(field, hyper, self.inducing), len(data), field.rows.sites
        chunks = -(-count // _CHUNK)
        size = -(-count // chunks)
        order = field.markov[0].order if field.markov else None

        def of_chunk(kalman: Any, start: Array) -> tuple[Products, Any]:
            index = start + jnp.arange(size)
            real, index = (index < count)[:, None], jnp.minimum(index, count - 1)
            index = index if order is None else jnp.asarray(order)[index]
            features = basis.of_each(sites := take(all_sites, index))
            columns, missed = joined(features, data[index])
            variance = field.white_variance(hyper, sites) + missed
            if (drift := field.drift(hyper, sites)) is None:
                white = columns * jax.lax.rsqrt(variance)[:, None]
            else:
                kalman = kalman or markov.Filter.before(drift, columns.shape[1])
                white, variance, kalman = markov.whiten(drift, variance, columns, kalman)
            white, moments = white * real, {}
            for term in field.low_rank:
                own = features[term.name].carried
                moments[term.name] = own.T @ (term.constrained_against(own, index) * real)
            return Products(
                white.T @ white, (real[:, 0] * jnp.log(variance)).sum(), moments
            ), kalman

        def step(carry: tuple[Products, Any], start: Array) -> tuple[tuple[Products, Any], None]:
            more, kalman = of_chunk(carry[1], start)
            return (jax.tree.map(jnp.add, carry[0], more), kalman), None

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, None, 0)[0])
        drift = field.drift(hyper, all_sites)
        start = nothing, drift and markov.Filter.before(drift, len(nothing.gram))
        return jax.lax.scan(step, start, size * jnp.arange(chunks))[0][0]

    def products(self, field: LatentField, hyper: Values, data: Array) -> Products:
        """Those that the likelihood uses."""
        return self._by_chunks(field, hyper, data)

    def _given_fixed_terms(self, field: LatentField, hyper: Values, data: Array) -> Products:
        """With the weights of every term that does not vary with θ integrated out."""
        gram, determinant, moments = self.products(field, hyper, data)
        for term in (term for term in field.low_rank if not term.varies):
            weights = term.weights(hyper, {}, self.inducing[term.name], moments[term.name])
            gram, more = _integrate(gram, weights)
            determinant += more
        return Products(gram, determinant, moments)

    def gram(self, field: LatentField, hyper: Values, columns: Array) -> tuple[Array, Array]:
        return self._given_fixed_terms(field, hyper, columns)[:2]

    def densities(self, field: LatentField, hyper: Values, factor: None, code: Evaluation) -> Array:
        residuals = field.residuals(hyper, code.outputs)
        gram, determinant, moments = self._given_fixed_terms(field, hyper, residuals)
        count, names = len(field.observed), list(code.arguments)
        if not field.varies:
            return gaussian_log_density(jnp.diagonal(gram), determinant, count)
        emulator = field.low_rank[-1]

        def at(values: Array) -> Array:
            theta = dict(zip(names, values, strict=True))
            inducing = self.inducing[emulator.name]
            weights = emulator.weights(hyper, theta, inducing, moments[emulator.name])
            centring = jnp.eye(len(gram)).at[:-1, -1].set(-weights.mean)
            squares, more = _integrate(centring.T @ gram @ centring, weights)
            return gaussian_log_density(squares[0, 0], determinant + more, count)

        points = jnp.column_stack([code.arguments[name] for name in names])
        return map_skipping_repeats(at, points) + emulator.own_log_density(hyper)

    def weights_given(
        self, field: LatentField, hyper: Values, theta: Values, data: Array
    ) -> tuple[Array, Array]:
        """The weights' mean given the `data`, and a root of their covariance."""
        if not field.low_rank:
            return jnp.zeros(0), jnp.zeros((0, 0))
        gram, _, moments = self._by_chunks(field, hyper, data)
        priors = [
            term.weights(hyper, theta, self.inducing[term.name], moments[term.name])
            for term in field.low_rank
        ]
        mean = jnp.concatenate([own.mean for own in priors])
        root = block_diag(*(jnp.eye(len(w.mean)) if w.root is None else w.root for w in priors))
        gram, projected = gram[:-1, :-1], gram[:-1, -1]
        spread = Factor.of(add_diagonal(root.T @ gram @ root, 1.0)).whiten(root.T).T
        return mean + spread @ (spread.T @ (projected - gram @ mean)), spread

    def predict(
        self,
        field: LatentField,
        hyper: Values,
        code: Evaluation,
        sums: Sums,
        parts: Parts,
        batch: int,
    ) -> Prediction:
        """Each source's part of a sum is its loadings times the weights, plus errors of its own."""
        basis = Basis(field, hyper, self.inducing)
        data = field.residuals(hyper, code.outputs)[:, None]
        weights, spread = self.weights_given(field, hyper, code.arguments, data)
        own = {"noise": field.white_variance(hyper, sums).sum(axis=1)}
        count, features, at = len(own["noise"]), basis.of_each(sums), 0
        mean: Array = jnp.zeros(count)
        nothing = jnp.zeros((count, len(weights)))
        loadings: dict[str, Array] = {"noise": nothing}
        for term in field.low_rank:
            carried, missed = (part.sum(axis=1) for part in features[term.name])
            before = loadings.get(term.source, nothing)
            loadings[term.source] = before + nothing.at[:, at : at + carried.shape[1]].set(carried)
            own[term.source], at = own.get(term.source, 0.0) + missed, at + carried.shape[1]
        sites = field.rows.sites
        if (new := field.drift(hyper, sums)) and (drift := field.drift(hyper, sites)):
            columns, missed = joined(basis.of_each(sites), data)
            owner = jnp.repeat(jnp.arange(count), len(new.time) // count)
            noise = field.white_variance(hyper, sites) + missed
            smoothed, variance = markov.smooth_sums(drift, noise, columns, new, owner, count)
            mean, own["noise"] = smoothed[:, -1], own["noise"] + variance
            loadings["noise"] -= smoothed[:, :-1]

        def variance_of(sources: tuple[str, ...]) -> Array:
            loading = sum(loadings.get(source, nothing) for source in sources)
            return sum(own.get(s, 0.0) for s in sources) + ((loading @ spread) ** 2).sum(axis=1)

        mean += sum(loadings.values()) @ weights
        return Prediction(mean, {part: variance_of(sources) for part, sources in parts})

    def delete(
        self, field: LatentField, hyper: Values, code: Evaluation, folds: Array, real: Array
    ) -> Deletion:
        if field.markov:
            return Dense().delete(field, hyper, code, folds, real)
        basis = Basis(field, hyper, self.inducing)
        data = field.residuals(hyper, code.outputs)
        weights, spread = self.weights_given(field, hyper, code.arguments, data[:, None])

        def block(index: Array) -> tuple[Array, Array]:
            sites = take(field.rows.sites, index)
            features, missed = joined(basis.of_each(sites), jnp.zeros((len(index), 0)))
            variance = field.white_variance(hyper, sites) + missed
            lost = features @ spread / variance[:, None]
            scores = (data[index] - features @ weights) / variance
            return add_diagonal(-lost @ lost.T, 1 / variance), scores

        log_likelihood = self.densities(field, hyper, None, code.as_several())[0]
        return delete_blocks(block, log_likelihood, folds, real)

    def deletion_bytes(self, field: LatentField, longest_fold: int) -> float:
        if field.markov:
            return Dense().deletion_bytes(field, longest_fold)
        return self.working_bytes(field) if longest_fold <= _MOST_FOLD_ROWS else np.inf

    def is_exact_for(self, term: str) -> bool:
        return False

    def missed_share(self, field: LatentField, hyper: Values) -> float | None:
        sample = take(field.rows.sites, spread_indices(len(field.observed), 3001))
        return float(_missed_share(self, field, hyper, sample)) if field.low_rank else None


@pytree
class _Simultaneous(LowRank):
    """For many series that share each moment's drift. The rows of one moment tell of it
    only through their weighted sum, so the filter takes one step a moment, not one a row."""

    days: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    # Moment × place. Summing along a table is far quicker than scattering rows to their moments.
    members: Array = dataclasses.field(default_factory=lambda: np.zeros((0, 0), int))
    is_real: Array = dataclasses.field(default_factory=lambda: np.zeros((0, 0), bool))

    def for_likelihood(self, field: LatentField) -> Solver:
        return self

    def products(self, field: LatentField, hyper: Values, data: Array) -> Products:
        sites, variance = field.rows.sites, field.white_variance(hyper, field.rows.sites)
        scale = jax.lax.rsqrt(variance)
        weights, columns = sites[field.markov[0].name].weights * scale, data.T * scale
        weights = jnp.take(weights, self.members, mode="clip") * self.is_real
        loading = jnp.sqrt(jnp.einsum("mp,mp->m", weights, weights) + 1e-200)
        table = jnp.take(columns, self.members, axis=1, mode="clip")
        shared = jnp.einsum("cmp,mp->mc", table, weights) / loading[:, None]
        drift = field.drift(hyper, {own.name: Sites(self.days, loading) for own in field.markov})
        assert drift is not None
        start = markov.Filter.before(drift, data.shape[1])
        white, steps, _ = markov.whiten(drift, jnp.ones(len(self.days)), shared, start)
        gram = columns @ columns.T - shared.T @ shared + white.T @ white
        return Products(gram, jnp.log(variance).sum() + jnp.log(steps).sum(), {})


@jit
def _missed_share(
    solver: LowRank, field: LatentField, hyper: Values, sites: dict[str, Sites]
) -> Array:
    features = Basis(field, hyper, solver.inducing).of_each(sites)
    missed = sum(own.missed.mean() for k, own in features.items() if not solver.is_exact_for(k))
    if field.is_iterated:
        return missed / field.each_alone(hyper).variances.mean()
    return missed / field.white_variance(hyper, sites).mean()
