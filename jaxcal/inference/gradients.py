"""Find a mode with gradients, where finite differences would take too many points.

Optax's L-BFGS (Liu and Nocedal 1989) climbs in coordinates whitened by a guess of the covariance.
For a code that cannot be traced, SciPy's does. Differences of gradients then give the curvature,
which is also the sampler's first metric.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from jaxcal.arrays import Array, Floats
from jaxcal.inference.mode import WIDEST, Mode
from jaxcal.inference.target import Differenced, Traced
from jaxcal.runtime.compute import jit

_STEPS, _ROUNDS = 200, 3  # each round starts from the curvature that the last one found
_SLOPE = 0.05  # per posterior sd: a step would then gain about 0.001
_DIFFERENCE = 1e-3  # in posterior sd
_ROUGH_DIFFERENCE = 0.1  # the same, for gradients that are themselves differences

# From a centre and the root of a covariance to the top: its point, height, slope and curvature.
Climb = Callable[[Floats, Floats], tuple[Any, ...]]


def compiled_climb(traced: Traced) -> Climb:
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

    return lambda centre, root: jax.device_get(climb(centre, root, traced.data))


def host_climb(differenced: Differenced) -> Climb:
    def climb(centre: Floats, root: Floats) -> tuple[Any, ...]:
        def loss(white: Floats) -> tuple[float, Floats]:
            (value,), (slope,) = differenced(centre + white[None] @ root.T)
            return (-value, -slope @ root) if np.isfinite(value) else (1e100, 0 * white)

        start, options = np.zeros(len(centre)), {"maxiter": _STEPS, "gtol": _SLOPE / 5}
        white = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
        steps = np.vstack([start, _ROUGH_DIFFERENCE * np.eye(len(start))])
        values, slopes = (np.array(own) for own in zip(*map(loss, white + steps), strict=True))
        curvature = (slopes[1:] - slopes[0]) / _ROUGH_DIFFERENCE
        return centre + root @ white, -values[0], slopes[0], curvature

    return climb


def find_mode(climb: Climb, point: Floats, covariance: Floats) -> Mode:
    """The mode above `point`, given a guess of the `covariance` there."""
    mode, root = Mode(point, -np.inf, covariance, False), np.linalg.cholesky(covariance)
    for _ in range(_ROUNDS):
        point, value, slope, curvature = climb(mode.point, root)
        if not np.isfinite(curvature).all():
            break
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        axes /= np.sqrt(np.maximum(np.abs(sizes), 1e-12))
        directions, spreads, _ = np.linalg.svd(root @ axes)
        # Groups that can all move together make a direction far wider than any one coordinate.
        widest = WIDEST * (len(point) if sizes.min() > 0 else 1)
        root = directions * np.minimum(spreads, widest)
        is_level = np.linalg.norm(slope @ axes) < 10 * _SLOPE
        mode = Mode(point, float(value), root @ root.T, bool(is_level and sizes.min() > -1e-3))
        if is_level:
            break
    return mode
