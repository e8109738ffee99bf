"""Joint draws of an output at new rows, over a set of posterior draws."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxcal.arrays import Array, Floats, Indices, Values, pad_rows
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.conditioning import NoiseNormals, Normals, inducing_points, terms_at
from jaxcal.model.output import Output
from jaxcal.model.predictor import Predictor
from jaxcal.model.rows import Rows
from jaxcal.model.solvers import LowRank
from jaxcal.model.terms.base import DiagonalTerm, NoiseTerm, SmoothTerm

# From a purpose to a stream of random numbers, which is the same whenever it is asked for.
Streams = Callable[[str], np.random.Generator]

_CHUNK = 256  # rows at a time, so that their covariances with the observed ones stay in the cache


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
    inducing = jax.device_put(inducing_points(output))
    chunks = {term.name: jax.tree.map(_in_chunks, rows.sites[term.name]) for term in smooth}
    drifting = {term.name: rows.sites[term.name] for term in drifts}
    sites = jax.device_put((chunks, drifting))
    observed = len(output.observed)
    # A trend has a weight for each input, and one more; and a drift has at most two states.
    most_weights = sum(sum(points.shape) + 1 for points in inducing.values())
    most_states = 2 * len(output.markov)

    def normals_of(draw: int) -> Normals:
        rng = streams(f"draw {draw}")

        def noise_normals(count: int) -> NoiseNormals:
            states = rng.standard_normal((count, most_states, repeats))
            return NoiseNormals(states, rng.standard_normal((observed, repeats)))

        return Normals(
            rng.standard_normal((most_weights, repeats)),
            {t.name: Cosines.drawn(t.kernel, len(t.variables), repeats, rng) for t in smooth},
            None if isinstance(output.solver, LowRank) else noise_normals(observed),
            noise_normals(observed + len(rows)) if drifts else None,
        )

    def paths_of(draws: Indices, on_device: Output, hypers: Values, arguments: Values) -> Floats:
        normals = jax.tree.map(lambda *own: np.stack(own), *map(normals_of, draws.tolist()))
        parts = jax.device_get(terms_at(on_device, inducing, *sites, (hypers, arguments, normals)))
        return np.sum([part[:, : len(rows)] for part in parts], axis=0).mT

    return predictor.at_each_draw(paths_of, bool(drifts)).swapaxes(0, 1)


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
