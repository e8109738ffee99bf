"""Choose a few of a posterior's draws to stand for them all."""

from collections.abc import Callable

import numpy as np

from jaxcal.arrays import Floats, Indices, spread_indices

_POOL = 2000
_MOST_PAIRED = 20  # a few hundred draws cannot match more covariances than these have
_DIRECTIONS = 64
_LEVELS = np.array([0.05, 0.2, 0.5, 0.8, 0.95])


def _products(z: Floats) -> Floats:
    first, second = np.triu_indices(min(z.shape[1], _MOST_PAIRED))
    return z[:, first] * z[:, second]


def moments(z: Floats) -> Floats:
    """For averages over the draws, as predictions are."""
    return np.hstack([2 * z, _products(z), np.tanh(2 * z), z**4 / 10])


def shape(z: Floats) -> Floats:
    """For draws whose own spread and quantiles are the answer. Those of a curved function of θ
    depend on the skew along its direction, which may be any."""
    along = z @ np.random.default_rng(0).standard_normal((z.shape[1], _DIRECTIONS))
    along /= along.std(axis=0)
    is_below = along[..., None] < np.quantile(along, _LEVELS, axis=0).T
    shares = (is_below / np.sqrt(_LEVELS * (1 - _LEVELS))).reshape(len(z), -1)
    weight = np.sqrt(min(z.shape[1], _MOST_PAIRED) / _DIRECTIONS)
    return np.hstack([4 * z, 2 * _products(z), weight * (along**3 - 3 * along), weight * shares])


def representative(
    draws: Floats, count: int, matched: Callable[[Floats], Floats] = moments, sweeps: int = 2
) -> Indices:
    """Indices of draws that have the whole sample's averages of the `matched` features, which are
    of the whitened draws. In each of the `sweeps`, every one gives way to any that does better."""
    pool = spread_indices(len(draws), _POOL)
    if len(pool) <= count:
        return pool
    varying = draws[pool][:, np.ptp(draws[pool], axis=0) > 0]
    if not varying.size:
        return pool[:1]
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(varying.T)))
    z = (varying - varying.mean(axis=0)) / varying.std(axis=0) @ axes / np.sqrt(spreads + 1e-9)
    features = matched(z)
    features -= features.mean(axis=0)
    lengths, chosen = (features**2).sum(axis=1), spread_indices(len(pool), count)
    for slot in list(range(count)) * sweeps:
        others = np.delete(chosen, slot)
        mismatch = lengths + 2 * (features @ features[others].sum(axis=0))
        mismatch[others] = np.inf
        chosen[slot] = mismatch.argmin()
    return pool[chosen]
