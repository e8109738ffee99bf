"""The states of a filter at all its rows, with no loop over them, for the wide schedule.

Each step is a map of the state, and such maps compose associatively. So a parallel prefix scan
gives every state in about 2 log₂ n rounds (Särkkä and García-Fernández 2021). The first axis of
every array is the row, and the matrices have a few columns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcal.arrays import Array
from jaxcal.runtime.compute import is_wide


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    rows: Any,
    states: Callable[[], Any],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """As `lax.scan`. The wide schedule instead asks for the `states` after all rows, and then takes
    all the steps at once."""
    if not is_wide():
        return lax.scan(step, start, rows, reverse=reverse)
    after = states()
    first, last = (-1, 0) if reverse else (0, -1)

    def before(initial: Array, each: Array) -> Array:
        return jnp.roll(each, -1 if reverse else 1, axis=0).at[first].set(initial)

    outputs = jax.vmap(step)(jax.tree.map(before, start, after), rows)[1]
    return jax.tree.map(lambda each: each[last], after), outputs


def product(left: Array, right: Array) -> Array:
    """Of small matrices. Unlike `@`, it is fused with its neighbours."""
    terms = (left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return jnp.asarray(sum(terms))


def inverse(matrices: Array) -> Array:
    """Gauss-Jordan with pivoting; a batched LAPACK call can deadlock."""
    size = matrices.shape[-1]
    both = jnp.concatenate([matrices, jnp.broadcast_to(jnp.eye(size), matrices.shape)], axis=-1)
    rows = [both[..., number, :] for number in range(size)]
    for pivot in range(size):
        for other in range(pivot + 1, size):
            upper, lower = rows[pivot], rows[other]
            is_larger = abs(lower[..., pivot, None]) > abs(upper[..., pivot, None])
            rows[pivot] = jnp.where(is_larger, lower, upper)
            rows[other] = jnp.where(is_larger, upper, lower)
        unit = rows[pivot] / rows[pivot][..., pivot, None]
        rows = [row - row[..., pivot, None] * unit for row in rows]
        rows[pivot] = unit
    return jnp.stack(rows, axis=-2)[..., size:]


def _affine(
    apply: Callable[[Array, Array], Array],
    compose: Callable[[Array, Array], Array],
    links: Array,
    inputs: Array,
    reverse: bool,
) -> Array:
    def joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return compose(later[0], earlier[0]), apply(later[0], earlier[1]) + later[1]

    return lax.associative_scan(joined, (links, inputs), reverse=reverse)[1]


def linear(links: Array, inputs: Array, reverse: bool = False) -> Array:
    """x ← link x + input, from zero."""
    return _affine(product, product, links, inputs, reverse)


def spreading(links: Array, inputs: Array, reverse: bool = False) -> Array:
    """P ← link P linkᵀ + input, from zero."""

    def apply(link: Array, spread: Array) -> Array:
        return product(product(link, spread), link.mT)

    return _affine(apply, product, links, inputs, reverse)


def decaying_sums(decay: Array, inputs: Array, reverse: bool = False) -> Array:
    """x ← decay × x + input, from zero and element by element. It serves both schedules."""
    if is_wide():
        return _affine(jnp.multiply, jnp.multiply, decay, inputs, reverse)

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] * total + row[1]
        return total, total

    start: Array = jnp.zeros(inputs.shape[1:])
    return lax.scan(step, start, (decay, inputs), reverse=reverse)[1]


def riccati(links: Array, spreads: Array, informations: Array) -> Array:
    """P ← link (I + P information)⁻¹ P linkᵀ + spread, from zero."""

    def joined(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, ...]:
        link, spread, information = earlier
        next_link, next_spread, next_information = later
        shrinkage = inverse(jnp.eye(link.shape[-1]) + product(spread, next_information))
        onward = product(next_link, shrinkage)
        backward = product(shrinkage, link).mT
        return (
            product(onward, link),
            product(product(onward, spread), next_link.mT) + next_spread,
            product(product(backward, next_information), link) + information,
        )

    return lax.associative_scan(joined, (links, spreads, informations))[1]
