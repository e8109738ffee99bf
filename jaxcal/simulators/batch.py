"""Rows as a code must be called on them: any few if they are independent, else whole series."""

from collections import defaultdict
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Indices, Values, length, pad_rows, pytree
from jaxcal.runtime.compute import jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator, TracedFunction


def at_each(function: TracedFunction, columns: Values, thetas: Values) -> Array:
    """θ × row."""
    return jax.vmap(lambda theta: jnp.broadcast_to(function(columns, theta), length(columns)))(
        thetas
    )


@pytree
class Independent:
    columns: Columns

    def __len__(self) -> int:
        return length(self.columns)

    def take(self, index: Indices | slice) -> "Independent":
        return Independent({name: column[index] for name, column in self.columns.items()})

    def piece(self, rows: int) -> int:
        """How many rows to simulate at a time, when `rows` are wanted at a time."""
        return rows

    def traced(self, function: TracedFunction, thetas: Values) -> Array:
        return at_each(function, self.columns, thetas)

    def untraced(self, simulator: Simulator, thetas: Columns, workspace: Workspace) -> Floats:
        return simulator.evaluate(self.columns, thetas, workspace)


@pytree
class Series:
    """Every series is simulated whole and in order, and the wanted rows are then selected."""

    stacks: list[Columns]  # series × row, for each length that series have
    wanted: Indices  # positions among the outputs of all stacks, end to end

    @classmethod
    def of(cls, columns: Columns, series: Iterable[Indices], wanted: Indices) -> "Series":
        """`series` holds each one's row numbers in `columns`, and `wanted` those to give."""
        by_length = defaultdict(list)
        for rows in series:
            by_length[len(rows)].append(rows)
        stacks = [np.array(rows) for rows in by_length.values()]
        positions = np.argsort(np.concatenate([rows.ravel() for rows in stacks]))
        return cls(
            [{name: column[rows] for name, column in columns.items()} for rows in stacks],
            positions[wanted],
        )

    def __len__(self) -> int:
        return len(self.wanted)

    def take(self, index: Indices | slice) -> "Series":
        return Series(self.stacks, self.wanted[index])

    def piece(self, rows: int) -> int:
        return len(self)

    def traced(self, function: TracedFunction, thetas: Values) -> Array:
        each = jax.vmap(lambda columns: at_each(function, columns, thetas), out_axes=1)
        outputs = [each(stack).reshape(length(thetas), -1) for stack in self.stacks]
        return jnp.hstack(outputs)[:, self.wanted]

    def untraced(self, simulator: Simulator, thetas: Columns, workspace: Workspace) -> Floats:
        outputs = [
            simulator.evaluate({name: stack[name][i] for name in stack}, thetas, workspace)
            for stack in self.stacks
            for i in range(length(stack))
        ]
        return np.hstack(outputs)[:, self.wanted]


Batch = Independent | Series

_traced = jit(lambda batch, function, thetas: batch.traced(function, thetas), static_argnums=1)


def evaluate_compiled(function: TracedFunction, batch: Batch, thetas: Columns) -> Floats:
    """θ × row, in steps of one size so that one compiled shape serves any number of θ."""
    step, batch = int(np.clip(2**20 // len(batch), 1, 16)), jax.device_put(batch)
    parts = [
        _traced(batch, function, {name: pad_rows(thetas[name][start:], step) for name in thetas})
        for start in range(0, length(thetas), step)
    ]
    return np.concatenate(parts, dtype=float)[: length(thetas)]
