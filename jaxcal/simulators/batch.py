"""Rows as a code must be called on them: any few if they are independent, else whole series."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import (
    AnyArray,
    Array,
    Columns,
    Floats,
    Indices,
    Values,
    length,
    pytree,
)
from jaxcal.runtime.compute import jit, on_cpu
from jaxcal.runtime.schedule import Batches
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator, ByRow, TracedFunction
from jaxcal.simulators.operations import Operations

# For each parameter by group, the number of the group that each row, or each series, is in.
Groups = dict[str, Indices]

_BYTES_A_VALUE = 256  # a guess at what a code holds on its way to one output


def operations_in(function: TracedFunction) -> Operations:
    return getattr(function, "operations", Operations())


def _mapped(step: Callable[[Any], Array], arguments: Any, function: TracedFunction) -> Array:
    """Along the first axis of the `arguments`, of a `step` that calls the `function`."""
    if operations_in(function).factorises and on_cpu():
        return jax.lax.map(step, arguments)
    return jax.vmap(step)(arguments)


def at_each(function: TracedFunction, columns: Values, thetas: Values) -> Array:
    """θ × row, or θ × output × row."""

    def at(theta: Values) -> Array:
        outputs = jnp.asarray(function(columns, theta))
        return outputs if outputs.ndim > 1 else jnp.broadcast_to(outputs, length(columns))

    return _mapped(at, thetas, function)


def _for_groups(thetas: Mapping[str, AnyArray], groups: Groups) -> dict[str, AnyArray]:
    return {k: own[:, groups[k]] if k in groups else own for k, own in thetas.items()}  # type: ignore[misc]


def _picked(values: AnyArray, rows: Indices | None, outputs: Indices | None) -> AnyArray:
    if rows is None:
        return values
    return values[:, rows] if outputs is None else values[:, outputs, rows]  # type: ignore[return-value]


def _taken(outputs: Indices | None, index: Indices | slice) -> Indices | None:
    return None if outputs is None else outputs[index]


@pytree
class Independent:
    """With several `outputs`, each value is `wanted` of a row that others may share."""

    columns: Columns
    groups: Groups = field(default_factory=dict)
    wanted: Indices | None = None
    outputs: Indices | None = None

    def __len__(self) -> int:
        return length(self.columns) if self.wanted is None else len(self.wanted)

    def take(self, index: Indices | slice) -> "Independent":
        rows, wanted = index, None
        if self.wanted is not None:
            rows, wanted = np.unique(self.wanted[index], return_inverse=True)
        columns, groups = jax.tree.map(lambda own: own[rows], (self.columns, self.groups))
        return Independent(columns, groups, wanted, _taken(self.outputs, index))

    def piece(self, rows: int) -> int:
        """How many rows to simulate at a time, when `rows` are wanted at a time."""
        return rows

    @property
    def calls(self) -> int:
        """Of the code, at one θ."""
        return 1

    def traced(self, function: TracedFunction, thetas: Values) -> Array:
        values = at_each(function, self.columns, _for_groups(thetas, self.groups))
        return _picked(values, self.wanted, self.outputs)

    def untraced(self, simulator: BaseSimulator, thetas: Columns, workspace: Workspace) -> Floats:
        thetas = _for_groups(thetas, self.groups)
        thetas |= {name: thetas[name].view(ByRow) for name in self.groups}
        values = simulator.evaluate(self.columns, thetas, workspace)
        return _picked(values, self.wanted, self.outputs)


@pytree
class Series:
    """Every series is simulated whole and in order, and the wanted rows are then selected."""

    stacks: list[tuple[Columns, Groups]]  # series × row, for each length that series have
    wanted: Indices  # positions among the rows of all stacks, end to end
    outputs: Indices | None

    @classmethod
    def of(
        cls,
        columns: Columns,
        groups: Groups,
        series: Iterable[Indices],
        wanted: Indices,
        outputs: Indices | None,
    ) -> "Series":
        """`series` holds each one's row numbers in `columns`, and `wanted` those to give."""
        by_length = defaultdict(list)
        for rows in series:
            by_length[len(rows)].append(rows)
        stacks = [np.array(rows) for rows in by_length.values()]
        positions = np.argsort(np.concatenate([rows.ravel() for rows in stacks]))
        parts = [
            ({k: columns[k][rows] for k in columns}, {k: groups[k][rows[:, 0]] for k in groups})
            for rows in stacks
        ]
        return cls(parts, positions[wanted], outputs)

    def __len__(self) -> int:
        return len(self.wanted)

    def take(self, index: Indices | slice) -> "Series":
        return replace(self, wanted=self.wanted[index], outputs=_taken(self.outputs, index))

    def piece(self, rows: int) -> int:
        return len(self)

    @property
    def calls(self) -> int:
        return sum(length(columns) for columns, _ in self.stacks)

    def traced(self, function: TracedFunction, thetas: Values) -> Array:
        def one(series: tuple[Values, Groups]) -> Array:
            columns, groups = series
            return at_each(function, columns, _for_groups(thetas, groups))

        parts = [jnp.moveaxis(_mapped(one, stack, function), 0, -2) for stack in self.stacks]
        values = jnp.concatenate([own.reshape(*own.shape[:-2], -1) for own in parts], axis=-1)
        return _picked(values, self.wanted, self.outputs)

    def untraced(self, simulator: BaseSimulator, thetas: Columns, workspace: Workspace) -> Floats:
        parts = [
            simulator.evaluate(
                {name: own[i] for name, own in columns.items()},
                _for_groups(thetas, {name: own[i] for name, own in groups.items()}),
                workspace,
            )
            for columns, groups in self.stacks
            for i in range(length(columns))
        ]
        return _picked(np.concatenate(parts, axis=-1), self.wanted, self.outputs)


Batch = Independent | Series

_traced = jit(lambda batch, function, thetas: batch.traced(function, thetas), static_argnums=1)


def evaluate_compiled(function: TracedFunction, batch: Batch, thetas: Columns) -> Floats:
    """θ × row."""
    step = int(np.clip(2**20 // len(batch), 1, 16))
    on_device = jax.device_put(batch)

    def outputs(numbers: Indices) -> Array:
        return _traced(on_device, function, {name: own[numbers] for name, own in thetas.items()})

    batches = Batches(step, _BYTES_A_VALUE * len(batch), is_thread_safe=False)
    return np.asarray(batches.map(outputs, length(thetas)), dtype=float)
