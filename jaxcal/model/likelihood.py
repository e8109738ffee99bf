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
from jaxcal.runtime.schedule import Batches
from jaxcal.runtime.workspace import Effort

# The factorisations of one call reuse its memory, which saves a tenth of their time.
_SHORT_BATCH = 8
_LEAST_WIDE_BATCH = 4  # the trial points of a climb
_WIDE_BATCH = 256
_THETAS_A_CALL = {True: 128, False: 32}  # on one factor, by whether each is cheap
_BYTES_A_CHEAP_THETA = 2e6  # a few vectors of the rows, and matrices of the emulator's runs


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


class Likelihood:
    """If it `shares`, points whose hyperparameters are equal share one factorisation."""

    def __init__(self, model: Model, shares: bool = True, effort: Effort | None = None) -> None:
        self.group = model.thetas_a_factorisation if shares else 1
        self.effort = effort or Effort()
        self.model = jax.device_put(model.for_likelihood())
        self.lean_model = self.model.lean()
        self._bytes = model.working_bytes
        self._bytes_a_theta = _BYTES_A_CHEAP_THETA if model.makes_theta_cheap else self._bytes
        bytes_a_group = self._bytes + self.group * self._bytes_a_theta * model.has_emulator_error
        self._wide = Batches(_LEAST_WIDE_BATCH, bytes_a_group, shards=len(compute.devices()))
        least = _SHORT_BATCH if len(model.rows) <= 5000 else 1
        narrow_batch = int(np.clip(1e8 // self._bytes, least, 128))
        # The factorisations that are worth asking for together.
        self.batch = _WIDE_BATCH if compute.is_wide() else narrow_batch

    def __call__(self, hyper: Columns, arguments: Columns) -> Floats:
        """One value for each point. `arguments` are what the model's code makes of their θ."""
        slots = self._slots(hyper, length(arguments))

        def groups_of(numbers: Indices) -> tuple[Columns, Columns]:
            own = slots[numbers]
            return (
                {name: column[own[:, 0]] for name, column in hyper.items()},
                {name: column[own] for name, column in arguments.items()},
            )

        evaluate = self._in_batches if compute.is_wide() else self._in_sequence
        values = np.empty(length(arguments))
        values[slots] = evaluate(groups_of, len(slots))
        if not self.model.is_diagonal:
            self.effort.factorisations += len(slots)
        return values

    def _in_batches(self, groups_of: Callable[[Indices], tuple], count: int) -> Floats:
        program = in_batch(compute.devices())
        return self._wide.map(lambda numbers: program(self.lean_model, groups_of(numbers)), count)

    def _in_sequence(self, groups_of: Callable[[Indices], tuple], count: int) -> Floats:
        step = self.batch
        # Cheap batches are not worth a thread each; costly ones are shared among the cores.
        if self.batch <= 2 * _SHORT_BATCH:
            calls = compute.cores() * math.ceil(count / (self.batch * compute.cores()))
            step = math.ceil(count / calls)

        def evaluate(start: int) -> Floats:
            numbers = np.arange(start, min(start + step, count))
            groups = groups_of(pad_rows(numbers, self.batch))
            return np.asarray(in_sequence(self.lean_model, groups, len(numbers)))[: len(numbers)]

        starts = range(0, count, step)
        is_thread_safe = self.model.code.is_thread_safe
        return np.concatenate(compute.across_cores(evaluate, starts, self._bytes, is_thread_safe))

    def given(self, hyper: Values) -> Callable[[Columns], Floats]:
        """A function of the code's arguments alone, whose one factor stays on the device."""
        model = self.lean_model.for_many_thetas()
        factor = factorise(model, hyper)
        is_kept = bool(jax.tree.leaves(factor))
        self.effort.factorisations += is_kept
        size = _THETAS_A_CALL[self.model.makes_theta_cheap]
        batches = Batches(size, self._bytes_a_theta, self.model.code.is_thread_safe)

        def densities(arguments: Columns) -> Floats:
            def evaluate(numbers: Indices) -> Array:
                part = {name: column[numbers] for name, column in arguments.items()}
                return on_factor(model, hyper, factor, part)

            self.effort.factorisations += math.ceil(length(arguments) / size) * (not is_kept)
            return batches.map(evaluate, length(arguments))

        return densities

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
