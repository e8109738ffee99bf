"""Evaluate the likelihood at many points, as fast as the device allows."""

import math
from collections.abc import Callable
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
from jaxcal.runtime.workspace import Effort

# The factorisations of one call reuse its memory, which saves a tenth of their time.
_SHORT_BATCH = 8
# On a GPU each size of batch is compiled, so sizes fall by fours, down to this many a device.
_LEAST_BATCH = 4
_MOST_BATCH = {True: 4096, False: 64}  # by whether the covariance is diagonal
_THETAS_A_CALL = {True: 1024, False: 128}  # on one factor, by whether the device takes batches


@jit
def in_sequence(model: Model, groups: tuple, count: Array) -> Array:
    """The first `count` groups, one after another: the fastest way on a CPU."""

    def step(index: Array, values: jax.Array) -> Array:
        group = jax.tree.map(lambda part: part[index], groups)
        return values.at[index].set(model.log_likelihood(*group))

    return jax.lax.fori_loop(0, count, step, jnp.zeros(next(iter(groups[1].values())).shape[:2]))


def _together(model: Model, groups: tuple) -> Array:
    return jax.vmap(model.log_likelihood)(*groups)


@cache
def in_batch(devices: tuple[Any, ...]) -> Callable[[Model, tuple], Array]:
    """All groups at once, as batched factorisations, sharded if there are several devices."""
    if len(devices) == 1:
        return jit(_together)
    mesh, split = Mesh(np.array(devices), ("groups",)), PartitionSpec("groups")
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jit(jax.shard_map(_together, mesh=mesh, check_vma=False, **specs))


@jit
def factorise(model: Model, hyper: Values) -> Any:
    return model.factorise(hyper)


@jit
def on_factor(model: Model, hyper: Values, factor: Any, thetas: Values) -> Array:
    return model.densities(hyper, factor, model.code.at(model.rows, thetas))


def batch_sizes(count: int, most: int, least: int) -> list[int]:
    """Full batches, then smaller ones. None is over a quarter empty, unless it is the smallest."""
    sizes, size = [], most
    while count > 0:
        while count < 0.75 * size and size // 4 >= least:
            size //= 4
        sizes.append(size)
        count -= size
    return sizes


class Likelihood:
    """If it `shares`, points whose hyperparameters are equal share one factorisation."""

    def __init__(
        self,
        model: Model,
        batched: bool | None = None,
        shares: bool = True,
        effort: Effort | None = None,
    ) -> None:
        self.group = model.thetas_a_factorisation if shares else 1
        self.batched = not compute.on_cpu() if batched is None else batched
        self.effort = effort or Effort()
        self.model = jax.device_put(model.for_likelihood())
        self.lean_model = self.model.lean()
        self._bytes = model.working_bytes
        if self.batched:
            fitting = 0.4 * compute.memory_bytes() // self._bytes
            each = np.clip(fitting, 1, _MOST_BATCH[model.is_diagonal])
            # A power of two, so that the batch does not follow every change in free memory.
            self.batch = 2 ** int(np.log2(each)) * len(compute.devices())
        else:
            least = _SHORT_BATCH if len(model.rows) <= 5000 else 1
            self.batch = int(np.clip(1e8 // self._bytes, least, 128))

    def __call__(self, hyper: Columns, arguments: Columns) -> Floats:
        """One value for each point. `arguments` are what the model's code makes of their θ."""
        slots = self._slots(hyper, length(arguments))
        sizes = self._sizes(len(slots))

        def evaluate(call: tuple[int, int]) -> Floats:
            start, size = call
            count = min(size, len(slots) - start)
            own = pad_rows(slots[start : start + count], size if self.batched else self.batch)
            part = (
                {name: column[own[:, 0]] for name, column in hyper.items()},
                {name: column[own] for name, column in arguments.items()},
            )
            if self.batched:
                return np.asarray(in_batch(compute.devices())(self.lean_model, part))[:count]
            # A Python integer and NumPy's would each be compiled.
            return np.asarray(in_sequence(self.lean_model, part, int(count)))[:count]

        self.effort.device_calls += len(sizes)
        if not self.model.is_diagonal:
            self.effort.factorisations += sum(sizes) if self.batched else len(slots)
        calls = zip(np.cumsum(sizes) - sizes, sizes, strict=True)
        values = np.empty(length(arguments))
        parts = compute.across_cores(evaluate, calls, self._bytes, self.model.code.is_thread_safe)
        values[slots] = np.concatenate(parts)
        return values

    def given(self, hyper: Values) -> Callable[[Columns], Floats]:
        """A function of the code's arguments alone, whose one factor stays on the device."""
        factor, size = factorise(self.lean_model, hyper), _THETAS_A_CALL[self.batched]
        size //= 1 if self.model.makes_theta_cheap else 4
        is_kept = bool(jax.tree.leaves(factor))
        self.effort.factorisations += is_kept
        self.effort.device_calls += 1

        def densities(arguments: Columns) -> Floats:
            def evaluate(start: int) -> Floats:
                part = {name: pad_rows(column[start:], size) for name, column in arguments.items()}
                return np.asarray(on_factor(self.lean_model, hyper, factor, part))

            starts = range(0, length(arguments), size)
            self.effort.device_calls += len(starts)
            self.effort.factorisations += len(starts) * (not is_kept)
            parts = compute.across_cores(evaluate, starts, 0, self.model.code.is_thread_safe)
            return np.concatenate(parts)[: length(arguments)]

        return densities

    def _sizes(self, count: int) -> list[int]:
        """How many factorisations each call to the device makes."""
        if self.batched:
            return batch_sizes(count, self.batch, _LEAST_BATCH * len(compute.devices()))
        step = self.batch
        # Cheap batches are not worth a thread each; costly ones are shared among the cores.
        if self.batch <= 2 * _SHORT_BATCH:
            calls = compute.cores() * math.ceil(count / (self.batch * compute.cores()))
            step = math.ceil(count / calls)
        return [step] * math.ceil(count / step)

    def _slots(self, hyper: Columns, count: int) -> Indices:
        """Point numbers, one row for each factorisation."""
        if self.group == 1:
            return np.arange(count)[:, None]
        members: dict[bytes, list[int]] = {}
        for index, row in enumerate(np.column_stack(list(hyper.values()))):
            members.setdefault(row.tobytes(), []).append(index)
        return np.array(
            [
                (same[start:] + same[-1:] * self.group)[: self.group]
                for same in members.values()
                for start in range(0, len(same), self.group)
            ]
        )
