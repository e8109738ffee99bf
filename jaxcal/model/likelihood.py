"""Evaluate the likelihood at many points, as fast as the device allows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcal.arrays import Array, Columns, Floats, Indices, Values, length, pad_rows
from jaxcal.model.model import Model
from jaxcal.runtime import compute
from jaxcal.runtime.compute import jit

# The factorisations of one call reuse its memory, which saves a tenth of their time.
_SHORT_BATCH = 8


def log_likelihood(model: Model, hyper: Values, thetas: Values) -> Array:
    """For several θ, as the model's code takes them, that share their hyperparameters."""
    return model.solver.log_likelihood(model, hyper, thetas)


@jit
def in_sequence(model: Model, groups: tuple, count: Array) -> Array:
    """The first `count` groups, one after another: the fastest way on a CPU."""

    def step(index: Array, values: jax.Array) -> Array:
        group = jax.tree.map(lambda part: part[index], groups)
        return values.at[index].set(log_likelihood(model, *group))

    return jax.lax.fori_loop(0, count, step, jnp.zeros(next(iter(groups[1].values())).shape[:2]))


def _together(model: Model, groups: tuple) -> Array:
    return jax.vmap(log_likelihood, (None, 0, 0))(model, *groups)


@cache
def in_batch(devices: tuple[Any, ...]) -> Callable[[Model, tuple], Array]:
    """All groups at once, as batched factorisations, sharded if there are several devices."""
    if len(devices) == 1:
        return jit(_together)
    mesh, split = Mesh(np.array(devices), ("groups",)), PartitionSpec("groups")
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jit(jax.shard_map(_together, mesh=mesh, check_vma=False, **specs))


class Likelihood:
    """Points whose hyperparameters are equal share one factorisation."""

    def __init__(self, model: Model, batched: bool | None = None) -> None:
        self.group = model.solver.shared(model) if model.code.is_traceable else 1
        self.batched = not compute.on_cpu() if batched is None else batched
        self.factorisations = 0
        self.model = jax.device_put(replace(model, solver=model.solver.for_likelihood(model)))
        self._bytes = model.solver.working_bytes(model)
        if self.batched:
            each = np.clip(0.4 * compute.memory_bytes() // self._bytes, 1, 64)
            # A power of two, so that the batch does not follow every change in free memory.
            self.batch = 2 ** int(np.log2(each)) * len(compute.devices())
        else:
            least = _SHORT_BATCH if len(model.observed) <= 5000 else 1
            self.batch = int(np.clip(1e8 // self._bytes, least, 128))

    def __call__(self, hyper: Columns, arguments: Columns) -> Floats:
        """One value for each point. `arguments` are what the model's code makes of their θ."""
        slots = self._slots(np.column_stack(list(hyper.values())))
        self.factorisations += len(slots)
        groups = (
            {name: column[slots[:, 0]] for name, column in hyper.items()},
            {name: column[slots] for name, column in arguments.items()},
        )
        step = self._step(len(slots))
        starts = range(0, len(slots), step)

        def evaluate(start: int) -> Floats:
            count = min(step, len(slots) - start)
            part = jax.tree.map(lambda a: pad_rows(a[start : start + count], self.batch), groups)
            if self.batched:
                return np.asarray(in_batch(compute.devices())(self.model, part))[:count]
            return np.asarray(in_sequence(self.model, part, count))[:count]

        values = np.empty(length(hyper))
        values[slots] = np.concatenate(compute.across_cores(evaluate, starts, self._bytes))
        return values

    def _step(self, count: int) -> int:
        """Cheap batches are not worth a thread each; costly ones are shared among the cores."""
        if self.batched or self.batch > 2 * _SHORT_BATCH:
            return self.batch
        calls = compute.cores() * math.ceil(count / (self.batch * compute.cores()))
        return math.ceil(count / calls)

    def _slots(self, hyper: Floats) -> Indices:
        """Point numbers, one row for each factorisation."""
        if self.group == 1:
            return np.arange(len(hyper))[:, None]
        members: dict[bytes, list[int]] = {}
        for index, row in enumerate(hyper):
            members.setdefault(row.tobytes(), []).append(index)
        return np.array(
            [
                (same[start:] + same[-1:] * self.group)[: self.group]
                for same in members.values()
                for start in range(0, len(same), self.group)
            ]
        )
