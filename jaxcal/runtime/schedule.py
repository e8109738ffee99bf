"""The two ways to work through many items, which give the same numbers.

The narrow schedule suits a CPU: one item after another, in small calls that the cores share. It
must not factorise in batches, since those deadlock XLA's pool when several threads call them.

The wide one suits a GPU, where each call and each step of a loop waits for the host: as many items
at once as the free memory holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcal.arrays import Indices
from jaxcal.errors import JaxcalError
from jaxcal.runtime import compute

Value = TypeVar("Value")

_MEMORY_SHARE = 0.4  # of what is free, since the needs of an item are only estimated
_MOST_ITEMS = 4096  # these fill any GPU
_GROWTH = 4  # from one size of batch to the next, since each is compiled


def _fitting(bytes_each: float) -> int:
    """A power of two, so that it does not follow every change in the free memory."""
    count = _MEMORY_SHARE * compute.memory_bytes() / max(bytes_each, 1)
    return 2 ** int(math.log2(np.clip(count, 1, _MOST_ITEMS)))


def map_over(function: Callable[[Any], Any], items: Any, bytes_each: float = 0) -> Any:
    """In compiled code, along the first axis of the `items`."""
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        found = function(jax.tree.map(lambda part: part[0], items))
        return jax.tree.map(lambda part: jnp.asarray(part)[None], found)
    if not compute.is_wide():
        return jax.lax.map(function, items)
    if bytes_each and _fitting(bytes_each) < count:
        return jax.lax.map(function, items, batch_size=_fitting(bytes_each))
    return jax.vmap(function)(items)


def map_skipping_repeats(function: Callable[[Any], Any], rows: Any) -> Any:
    """One number for each row. In turn, a row that repeats the last, as padding does, is free."""
    if len(rows) == 1 or compute.is_wide():
        return map_over(function, rows)

    def step(last: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
        value = jax.lax.cond(pair[0], function, lambda _: last, pair[1])
        return value, value

    is_new = jnp.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    return jax.lax.scan(step, jnp.zeros(()), (is_new, rows))[1]


def as_one_kernel(function: Callable[..., Value]) -> Callable[..., Value]:
    """For a long loop of tiny steps. On a CPU, XLA otherwise launches each operation of each step
    apart once the loop's state passes a few hundred bytes, which takes most of the time."""
    compiled = jax.jit(function)

    def call(*arguments: Any) -> Value:
        found = compiled(*arguments)
        if compute.is_wide() or not compute.on_cpu():
            return found
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    return call


@dataclass
class Batches:
    """Calls from the host. The last is padded, so that a few compiled shapes serve any count."""

    usual: int  # items in a narrow call, and the fewest in a wide one that memory allows
    bytes_each: float = 0
    is_thread_safe: bool = True
    shards: int = 1  # the devices that a wide call is divided among
    most: int = _MOST_ITEMS  # for each of them; it falls when memory runs out

    def map(self, call: Callable[[Indices], Any], count: int) -> Any:
        """Its arrays for `count` items, end to end. The `call` takes the numbers of some items."""

        def fetched(start: int, size: int) -> Any:
            return jax.device_get(call(np.minimum(start + np.arange(size), count - 1)))

        if compute.is_wide():
            parts = self._wide(fetched, count)
        else:
            parts = compute.across_cores(
                lambda start: fetched(start, self.usual),
                range(0, count, self.usual),
                self.bytes_each,
                self.is_thread_safe,
            )
        return jax.tree.map(lambda *own: np.concatenate(own)[:count], *parts)

    def size(self, count: int) -> int:
        """Of the next wide call, when `count` items are left."""
        size = 1
        while size < self.usual or size * self.shards < count:
            size *= _GROWTH
        return self.shards * min(size, self.most, _fitting(self.bytes_each))

    def _wide(self, fetched: Callable[[int, int], Any], count: int) -> list[Any]:
        parts = []
        done = 0
        while done < count:
            size = self.size(count - done)
            try:
                parts.append(fetched(done, size))
                done += size
            except (RuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if size == self.shards:
                    raise JaxcalError(
                        "The device ran out of memory, even for one value of the parameters. Stop "
                        "other work on it, or use --device cpu."
                    ) from error
                self.most = size // self.shards // 2
        return parts
