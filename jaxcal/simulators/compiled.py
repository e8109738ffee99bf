"""Evaluate a JAX function of (rows, θ) for many θ, with few compiled shapes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, pad_rows
from jaxcal.runtime.compute import jit
from jaxcal.simulators.base import TracedFunction


def at_each(function: TracedFunction, prepared: Columns, thetas: Columns) -> Array:
    rows = len(next(iter(prepared.values())))
    return jax.vmap(lambda theta: jnp.broadcast_to(function(prepared, theta), rows))(thetas)


_at_each = partial(jit, static_argnums=0)(at_each)


def evaluate_compiled(function: TracedFunction, prepared: Columns, thetas: Columns) -> Array:
    rows, count = (len(next(iter(columns.values()))) for columns in (prepared, thetas))
    batch = int(np.clip(2**20 // rows, 1, 16))
    prepared = jax.device_put(prepared)
    parts = [
        _at_each(function, prepared, {k: pad_rows(v[start:], batch) for k, v in thetas.items()})
        for start in range(0, count, batch)
    ]
    return np.concatenate(parts, dtype=float)[:count]
