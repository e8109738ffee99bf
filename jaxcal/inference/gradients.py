"""Find a mode with gradients, where finite differences would take too many points.

Optax's L-BFGS (Liu and Nocedal 1989) climbs in coordinates whitened by a guess of the covariance.
Differences of gradients then give the curvature, which is also NUTS's first metric.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats
from jaxcal.inference.mode import WIDEST, Mode
from jaxcal.inference.target import Traced
from jaxcal.runtime.compute import jit

_STEPS, _ROUNDS = 200, 3  # each round starts from the curvature that the last one found
_SLOPE = 0.05  # per posterior sd: a step would then gain about 0.001
_DIFFERENCE = 1e-3  # in posterior sd


def climber(traced: Traced) -> Callable[[Floats, Floats], Mode]:
    """A function from a point and a guess of the covariance to the mode above it."""
    import optax

    @jit
    def climb(centre: Array, root: Array, data: object) -> tuple[Array, ...]:
        def loss(white: Array) -> Array:
            value = traced.log_density(centre + root @ white, data)
            return jnp.where(jnp.isfinite(value), -value, jnp.inf)

        search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.4, increase_factor=4)
        optimiser, both = optax.lbfgs(memory_size=20, linesearch=search), jax.value_and_grad(loss)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            white, state, count, _ = carry
            value, slope = both(white)
            change, state = optimiser.update(
                slope, state, white, value=value, grad=slope, value_fn=loss
            )
            moved = jnp.where(loss(white + change) <= value, white + change, white)
            return (
                moved,
                state,
                count + 1,
                (jnp.linalg.norm(slope) > _SLOPE) & (moved != white).any(),
            )

        start = jnp.zeros(len(centre))
        white = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[2] < _STEPS),
            step,
            (start, optimiser.init(start), 0, True),
        )[0]
        steps = jnp.vstack([start, _DIFFERENCE * jnp.eye(len(start))])
        values, slopes = jax.lax.map(both, white + steps)
        return centre + root @ white, -values[0], slopes[0], (slopes[1:] - slopes[0]) / _DIFFERENCE

    def find_mode(point: Floats, covariance: Floats) -> Mode:
        mode, root = Mode(point, -np.inf, covariance, False), np.linalg.cholesky(covariance)
        for _ in range(_ROUNDS):
            point, value, slope, curvature = jax.device_get(climb(mode.point, root, traced.data))
            if not np.isfinite(curvature).all():
                break
            sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
            axes /= np.sqrt(np.maximum(np.abs(sizes), 1e-12))
            directions, spreads, _ = np.linalg.svd(root @ axes)
            root = directions * np.minimum(spreads, WIDEST)
            is_level = np.linalg.norm(slope @ axes) < 10 * _SLOPE
            mode = Mode(point, float(value), root @ root.T, bool(is_level and sizes.min() > -1e-3))
            if is_level:
                break
        return mode

    return find_mode
