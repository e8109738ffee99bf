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

from jaxcal.arrays import Array, Columns, pad_rows
from jaxcal.model import dense, linear
from jaxcal.model.model import Model
from jaxcal.runtime import compute
from jaxcal.runtime.compute import jit

# For a code that JAX cannot trace: from θ to the outputs on the field rows.
Outside = Callable[[Columns], Array]

_SHORT_BATCH = 8


def log_likelihood(model: Model, hyper: Columns, thetas: Columns, outputs: Array = None) -> Array:
    solver = dense if model.form.solver == "dense" else linear
    return solver.log_likelihood(model, hyper, thetas, outputs)


@jit
def in_sequence(model: Model, groups: tuple, count: Array) -> Array:
    """The first `count` groups, one after another: the fastest way on a CPU."""

    def step(index: Array, values: Array) -> Array:
        group = jax.tree.map(lambda part: part[index], groups)
        return values.at[index].set(log_likelihood(model, *group))

    return jax.lax.fori_loop(0, count, step, jnp.zeros(next(iter(groups[1].values())).shape))


def _together(model: Model, groups: tuple) -> Array:
    return jax.vmap(log_likelihood, (None, 0, 0, 0))(model, *groups)


@cache
def in_batch(devices: tuple[Any, ...]) -> Callable[[Model, tuple], Array]:
    """All groups at once, as batched factorisations, sharded if there are several devices."""
    if len(devices) == 1:
        return jit(_together)
    mesh, split = Mesh(np.array(devices), ("groups",)), PartitionSpec("groups")
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jit(jax.shard_map(_together, mesh=mesh, check_vma=False, **specs))


def dense_bytes(rows: int) -> float:
    return 6 * 8.0 * rows * rows


def working_bytes(model: Model) -> float:
    """A generous estimate of the memory that one factorisation needs."""
    rows = len(model.observed)
    if model.form.solver == "dense":
        return dense_bytes(rows)
    anchors = (model.emulator_anchors, model.discrepancy_anchors)
    width = 16 + sum(len(points) for points in anchors if points is not None)
    return 8.0 * (48 * rows + 6 * width * (width + min(rows, 2048)))


def group_size(model: Model) -> int:
    """How many values of θ are worth evaluating for each factorisation."""
    if model.is_diagonal or (model.emulator is None and model.form.function is None):
        return 1
    if model.emulator is None:
        return 16 if model.has_process and len(model.observed) < 200_000 else 4
    if model.form.solver == "linear" or model.emulator.isotropic:
        return 4
    return 16 if model.form.likelihood == "full" else 1


class Likelihood:
    """Points whose hyperparameters are equal share one factorisation."""

    def __init__(self, model: Model, outside: Outside | None, batched: bool | None = None) -> None:
        self.outside, self.group = outside, group_size(model)
        self.batched = not compute.on_cpu() if batched is None else batched
        self.factorisations = 0
        emulator, form, x = model.emulator, model.form, model.rows.emulator_x
        if emulator and form.solver == "dense" and not form.emulator_lengthscales:
            block = jit(type(emulator).prior_covariance)(emulator, x, x)
            model = replace(model, emulator_block=block)
        self.model = jax.device_put(model)
        self._bytes = working_bytes(model)
        if self.batched:
            each = np.clip(0.4 * compute.memory_bytes() // self._bytes, 1, 64)
            # A power of two, so that the batch does not follow every change in free memory.
            self.batch = 2 ** int(np.log2(each)) * len(compute.devices())
        else:
            # The factorisations of one call reuse its memory, which saves a tenth of their time.
            least = _SHORT_BATCH if form.solver == "dense" else 1
            self.batch = int(np.clip(1e8 // self._bytes, least, 128))

    def __call__(self, hyper: Columns, theta: Columns) -> Array:
        slots = self._slots(np.column_stack(list(hyper.values())))
        self.factorisations += len(slots)
        outputs = None if self.outside is None else self.outside(theta)
        groups = (
            {name: column[slots[:, 0]] for name, column in hyper.items()},
            {name: column[slots] for name, column in theta.items()},
            None if outputs is None else outputs[slots],
        )
        step = self._step(len(slots))
        starts = range(0, len(slots), step)

        def evaluate(start: int) -> Array:
            count = min(step, len(slots) - start)
            part = jax.tree.map(lambda a: pad_rows(a[start : start + count], self.batch), groups)
            if self.batched:
                return np.asarray(in_batch(compute.devices())(self.model, part))[:count]
            return np.asarray(in_sequence(self.model, part, count))[:count]

        values = np.empty(len(next(iter(hyper.values()))))
        values[slots] = np.concatenate(compute.across_cores(evaluate, starts, self._bytes))
        return values

    def _step(self, count: int) -> int:
        """Cheap batches are not worth a thread each; costly ones are shared among the cores."""
        if self.batched or self.batch > 2 * _SHORT_BATCH:
            return self.batch
        calls = compute.cores() * math.ceil(count / (self.batch * compute.cores()))
        return math.ceil(count / calls)

    def _slots(self, hyper: Array) -> Array:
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
