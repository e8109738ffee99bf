"""Joint draws of an output at new rows, given the observations.

Each Gaussian process is carried by weights at inducing points among the observed rows, as in the
linear-time solver. The weights are drawn given the observations, and what they miss is drawn from
the prior as a function (Wilson et al. 2020). So a path is one function at whatever rows it is read,
and two scenarios share it. A drift is simulated, and then corrected by the smoothed difference
between the residuals and their simulation (Durbin and Koopman 2002).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Values, length, pad_rows, spread_indices
from jaxcal.errors import JaxcalError
from jaxcal.gp import markov
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.latent import LatentField
from jaxcal.model.output import Output
from jaxcal.model.predictor import Predictor
from jaxcal.model.rows import Rows, Sites
from jaxcal.model.solvers.low_rank import MISSED_GOAL, Basis, LowRank, joined, take
from jaxcal.model.terms.base import DiagonalTerm, NoiseTerm, SmoothTerm
from jaxcal.runtime.compute import across_cores, jit

# From a purpose to a stream of random numbers, which is the same whenever it is asked for.
Streams = Callable[[str], np.random.Generator]

_CHUNK = 512  # rows at a time, so that their covariances with the inducing points stay in the cache
_INDUCING_COUNTS = (128, 320, 768, 2000)
_TRIED_DRAWS = 8


class _Normals(NamedTuple):
    """All that is random in the paths of one posterior draw. Each last axis is the paths'."""

    weights: Array
    cosines: dict[str, Cosines]  # by the name of each term
    states: Array | None  # of the drift, at the observed rows and then at the new ones
    noise: Array | None  # at the observed rows


def _carrier(predictor: Predictor) -> LowRank:
    """The output's own solver if that has inducing points, and else one with as few as will do."""
    output = predictor.output
    if isinstance(output.solver, LowRank):
        return LowRank(output.solver.inducing)

    def with_points(count: int) -> LowRank:
        sites = output.rows.sites
        return LowRank(
            {t.name: t.inducing_points(sites[t.name], count, True) for t in output.low_rank}
        )

    tried = [
        {name: values[draw] for name, values in predictor.hyper.items()}
        for draw in spread_indices(length(predictor.theta), _TRIED_DRAWS)
    ]
    rows = len(output.observed)
    for count in (count for count in _INDUCING_COUNTS if count < rows):
        solver = with_points(count)
        if all((solver.missed_share(output, hyper) or 0.0) < MISSED_GOAL for hyper in tried):
            return solver
    return with_points(rows)


def _drift(
    field: LatentField,
    hyper: Values,
    new: dict[str, Sites],
    residuals: Array,
    missed: Array,
    normals: _Normals,
) -> Array:
    """At the `new` rows, given `residuals` that hold only the drift and white errors."""
    observed, wanted = field.drift(hyper, field.rows.sites), field.drift(hyper, new)
    assert observed and wanted and normals.states is not None and normals.noise is not None
    variances = field.white_variance(hyper, field.rows.sites) + missed
    simulated = markov.simulated(observed.followed_by(wanted), normals.states)
    at_observed, at_new = jnp.split(simulated, [len(residuals)])
    differences = residuals - at_observed - jnp.sqrt(variances)[:, None] * normals.noise
    rows = jnp.arange(len(at_new))
    return at_new + markov.smooth_sums(observed, variances, differences, wanted, rows, len(rows))[0]


@jit
def _terms_at(
    output: Output,
    carrier: LowRank,
    hyper: Values,
    argument: Values,
    chunks: dict[str, Sites],
    drifting: dict[str, Sites],
    normals: _Normals,
) -> tuple[Array | float, Array | float]:
    """Row × path: the sum of the smooth terms at their `chunks` of rows, and the drift."""
    code = output.code.at_one(output.rows, argument)
    field = output.normal_at(hyper, code)
    residuals = field.residuals(hyper, code.outputs)[:, None]
    mean, spread = carrier.weights_given(field, hyper, code.arguments, residuals)
    weights = mean[:, None] + spread @ normals.weights[: len(mean)]

    basis = Basis(field, hyper, carrier.inducing)
    first_row = basis.of_each(take(field.rows.sites, np.zeros(1, int)))
    ends = np.cumsum([features.carried.shape[1] for features in first_row.values()], dtype=int)
    by_term = dict(zip(first_row, jnp.split(weights, ends[:-1]), strict=False))
    smooth: Array | float = 0.0
    for term in (term for term in field.having(SmoothTerm) if term.name in chunks):
        name = term.name
        paths = term.paths(hyper, carrier.inducing[name], by_term[name], normals.cosines[name])
        values = chunks[name].weights[..., None] * jax.lax.map(paths, chunks[name].points)
        smooth += values.reshape(-1, values.shape[-1])
    if not drifting:
        return smooth, 0.0
    features, missed = joined(basis.of_each(field.rows.sites), residuals[:, :0])
    return smooth, _drift(field, hyper, drifting, residuals - features @ weights, missed, normals)


def _in_chunks(values: Array) -> Floats:
    chunks = -(-len(values) // _CHUNK)
    size = -(-len(values) // chunks)
    return pad_rows(values, chunks * size).reshape(chunks, size, *values.shape[1:])


def _conditioned(
    predictor: Predictor, rows: Rows, repeats: int, noise: bool, streams: Streams
) -> Floats | float:
    """Repeat × draw × row: the sum of the terms that tie rows together."""
    output = predictor.output
    smooth = output.having(SmoothTerm)
    drifts = output.markov if noise else []
    if not (smooth or drifts):
        return 0.0
    output = output.for_likelihood() if output.is_iterated else output
    carrier = _carrier(predictor)
    chunks = {term.name: jax.tree.map(_in_chunks, rows.sites[term.name]) for term in smooth}
    drifting = {term.name: rows.sites[term.name] for term in drifts}
    on_device = jax.device_put((output, carrier))
    sites = jax.device_put((chunks, drifting))
    values = (predictor.hyper, predictor.arguments)
    observed = len(output.observed)
    # A trend has a weight for each input, and one more; and a drift has at most two states.
    most_weights = sum(sum(points.shape) + 1 for points in carrier.inducing.values())
    states = (observed + len(rows), 2 * len(drifts), repeats)

    def paths_of(draw: int) -> Floats:
        rng = streams(f"draw {draw}")
        normals = _Normals(
            rng.standard_normal((most_weights, repeats)),
            {t.name: Cosines.drawn(t.kernel, len(t.variables), repeats, rng) for t in smooth},
            rng.standard_normal(states) if drifts else None,
            rng.standard_normal((observed, repeats)) if drifts else None,
        )
        hyper, argument = jax.tree.map(lambda column: column[draw], values)
        parts = jax.device_get(_terms_at(*on_device, hyper, argument, *sites, normals))
        return np.transpose(sum(part[: len(rows)] for part in parts if np.ndim(part)))

    needed = max(output.working_bytes, carrier.working_bytes(output)) * (10 if drifts else 1)
    draws = range(length(predictor.theta))
    found = np.stack(across_cores(paths_of, draws, needed, output.code.is_thread_safe), axis=1)
    if not np.isfinite(found).all():
        raise JaxcalError("A prediction is not finite. Check the new inputs for wild values.")
    return found


def _independent_variance(predictor: Predictor, rows: Rows, noise: bool) -> Floats | float:
    """Of the terms that add to each new row's latent value by itself, as what an emulator's
    components leave out does. The family's own noise is not among them."""
    output = predictor.output
    terms = [term for term in output.code.terms if isinstance(term, DiagonalTerm)]
    known = [term for term in output.low_rank if isinstance(term, NoiseTerm) and noise]
    hyper = predictor.hyper_by_draw
    return sum(np.asarray(term.variance(hyper, rows.sites[term.name])) for term in [*terms, *known])


def draw_paths(
    predictor: Predictor, rows: Rows, repeats: int, noise: bool, streams: Streams
) -> Floats:
    """Path × row, on the data's scale, with NaN where the code failed. The paths go through the
    predictor's draws in turn, `repeats` times. With `noise` they are of measurements."""
    output = predictor.output
    observation = output.observation
    code = np.hstack(list(predictor.code(rows)))
    is_sound = np.tile(np.isfinite(code), (repeats, 1))
    code = np.where(np.isfinite(code), code, observation.centre())
    latent = output.code.exact_part(code) + _conditioned(predictor, rows, repeats, noise, streams)
    latent = np.broadcast_to(latent, (repeats, *code.shape)).reshape(-1, len(rows))

    hyper = {name: np.tile(values, repeats) for name, values in predictor.hyper.items()}
    by_path = replace(predictor, hyper=hyper)
    if np.any(variance := _independent_variance(by_path, rows, noise)):
        latent = latent + np.sqrt(variance) * streams("rows").standard_normal(latent.shape)
    if not noise:
        return np.where(is_sound, observation.scale.to_data(latent), np.nan)
    white = replace(rows, sites={name: rows.sites[name] for name in output.noise_names})
    variances = by_path.white_variance(white, latent)
    measured = observation.draw(latent, variances, hyper, rows.inputs, streams("noise"))
    return np.where(is_sound, measured, np.nan)
