"""Draws of an output's terms at new rows, given the observations, for one posterior draw.

A Gaussian process is drawn as a function: its features times some weights, and what they miss of a
sum of cosines (Wilson et al. 2020). So a path is the same at whatever rows it is read. Under the
linear-time solver the weights are drawn given the observations. Under an exact one they come from
the prior, and the path is corrected by the prediction from its own misses. A drift is corrected in
the same way, by a smoother (Durbin and Koopman 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Values
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.latent import LatentField
from jaxcal.model.output import Output
from jaxcal.model.rows import Sites
from jaxcal.model.solvers.dense import covariances, with_noise
from jaxcal.model.solvers.low_rank import Basis, LowRank, joined
from jaxcal.model.terms.base import SmoothTerm
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_over

_PRIOR_POINTS = 32  # the cosines give the rest of a prior exactly, unless it is constrained


class NoiseNormals(NamedTuple):
    states: Array  # of any drift: row × state × path
    white: Array  # observed row × path


class Normals(NamedTuple):
    """All that is random in the paths of one posterior draw. Each last axis is the paths'."""

    weights: Array
    cosines: dict[str, Cosines]  # by the name of each term
    observed: NoiseNormals | None  # for an exact solver's misses
    drift: NoiseNormals | None  # its states are at the observed rows, and then at the new ones


class _Drawn(NamedTuple):
    """The terms of low rank, given the observations."""

    at_new: dict[str, Callable[[Sites], Array]]  # for each smooth one: row × path
    at_observed: Array  # their sum
    missed: Array | float  # the variance at the observed rows that is left as white noise


def inducing_points(output: Output) -> dict[str, Array]:
    if isinstance(output.solver, LowRank):
        return output.solver.inducing
    sites, rows = output.rows.sites, len(output.observed)
    return {
        term.name: term.inducing_points(
            sites[term.name], rows if term.is_constrained else _PRIOR_POINTS, True
        )
        for term in output.low_rank
    }


def _by_term(features: dict[str, Array], values: Array) -> dict[str, Array]:
    ends = np.cumsum([own.shape[1] for own in features.values()], dtype=int)
    return dict(zip(features, jnp.split(values, ends), strict=False))


def _functions(
    field: LatentField, hyper: Values, inducing: Values, weights: Values, normals: Normals
) -> dict[str, Callable[[Sites], Array]]:
    def function(term: SmoothTerm) -> Callable[[Sites], Array]:
        name = term.name
        paths = term.paths(hyper, inducing[name], weights[name], normals.cosines[name])
        return lambda sites: sites.weights[:, None] * paths(sites.points)

    return {term.name: function(term) for term in field.having(SmoothTerm)}


def _by_weights(
    field: LatentField,
    hyper: Values,
    theta: Values,
    inducing: dict[str, Array],
    residuals: Array,
    normals: Normals,
) -> _Drawn:
    mean, spread = LowRank(inducing).weights_given(field, hyper, theta, residuals)
    weights = mean[:, None] + spread @ normals.weights[: len(mean)]
    features = Basis(field, hyper, inducing).of_each(field.rows.sites)
    by_term = _by_term({name: own.carried for name, own in features.items()}, weights)
    carried, missed = joined(features, residuals[:, :0])
    return _Drawn(_functions(field, hyper, inducing, by_term, normals), carried @ weights, missed)


def _simulated_noise(field: LatentField, hyper: Values, normals: NoiseNormals) -> Array:
    white = jnp.sqrt(field.white_variance(hyper, field.rows.sites))[:, None] * normals.white
    drift = field.drift(hyper, field.rows.sites)
    return white if drift is None else white + markov.simulated(drift, normals.states)


def _by_correction(
    field: LatentField,
    hyper: Values,
    theta: Values,
    inducing: dict[str, Array],
    residuals: Array,
    normals: Normals,
) -> _Drawn:
    assert normals.observed is not None
    sites = field.rows.sites
    features = {k: own.carried for k, own in Basis(field, hyper, inducing).of_each(sites).items()}
    weights = _by_term(features, normals.weights)
    for term in field.low_rank:
        name = term.name
        moments = features[name].T @ term.constrained_against(
            features[name], np.arange(len(residuals))
        )
        mean, root = term.weights(hyper, theta, inducing[name], moments)
        weights[name] = mean[:, None] + (weights[name] if root is None else root @ weights[name])
    priors = _functions(field, hyper, inducing, weights, normals)
    simulated = sum(
        priors[name](sites[name]) if name in priors else features[name] @ weights[name]
        for name in features
    )

    terms = covariances(field, hyper, theta, field.low_rank)
    matrices = [term.matrix for term in terms.values()]
    misses = residuals - simulated - _simulated_noise(field, hyper, normals.observed)
    scores = Factor.of(with_noise(field, hyper, matrices)).solve(misses)

    def corrected(name: str) -> Callable[[Sites], Array]:
        def cross(row: Sites) -> Array:
            return terms[name].of_sum(Sites(row.points[None], row.weights[None])).cross

        return lambda new: priors[name](new) + jax.vmap(cross)(new) @ scores

    at_observed = simulated + sum(matrix @ scores for matrix in matrices)
    return _Drawn({name: corrected(name) for name in priors}, jnp.asarray(at_observed), 0.0)


def _drift(
    field: LatentField,
    hyper: Values,
    new: dict[str, Sites],
    residuals: Array,
    missed: Array | float,
    normals: NoiseNormals,
) -> Array:
    """At the `new` rows, given `residuals` that hold only the drift and white errors."""
    observed, wanted = field.drift(hyper, field.rows.sites), field.drift(hyper, new)
    assert observed and wanted
    variances = field.white_variance(hyper, field.rows.sites) + missed
    simulated = markov.simulated(observed.followed_by(wanted), normals.states)
    at_observed, at_new = jnp.split(simulated, [len(residuals)])
    misses = residuals - at_observed - jnp.sqrt(variances)[:, None] * normals.white
    rows = jnp.arange(len(at_new))
    return at_new + markov.smooth_sums(observed, variances, misses, wanted, rows, len(rows))[0]


def _terms_at(
    output: Output,
    inducing: dict[str, Array],
    hyper: Values,
    argument: Values,
    chunks: dict[str, Sites],
    drifting: dict[str, Sites],
    normals: Normals,
) -> list[Array]:
    """Row × path, for each smooth term at its `chunks` of rows, and for any drift."""
    code = output.code.at_one(output.rows, argument)
    field = output.normal_at(hyper, code)
    residuals = field.residuals(hyper, code.outputs)[:, None]
    draw = _by_weights if isinstance(output.solver, LowRank) else _by_correction
    drawn = draw(field, hyper, code.arguments, inducing, residuals, normals)
    paths = normals.weights.shape[-1]
    parts = [
        jax.lax.map(drawn.at_new[name], own).reshape(-1, paths) for name, own in chunks.items()
    ]
    if normals.drift is not None:
        rest = residuals - drawn.at_observed
        parts.append(_drift(field, hyper, drifting, rest, drawn.missed, normals.drift))
    return parts


@jit
def terms_at(
    output: Output,
    inducing: dict[str, Array],
    chunks: dict[str, Sites],
    drifting: dict[str, Sites],
    draws: tuple[Values, Values, Normals],
) -> list[Array]:
    """The same, along a first axis of `draws`: their hyperparameters, arguments and normals."""

    def at(draw: tuple[Values, Values, Normals]) -> list[Array]:
        hyper, argument, normals = draw
        return _terms_at(output, inducing, hyper, argument, chunks, drifting, normals)

    return map_over(at, draws)
