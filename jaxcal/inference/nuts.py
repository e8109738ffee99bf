"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), compiled.

The narrow schedule gives a chain to a core, and in the wide one the chains advance together.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Indices
from jaxcal.inference.hamiltonian import ACCEPTANCE, BLOCK, Block, Whitening
from jaxcal.inference.target import Target
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import Batches, map_over


def _for_chains(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled. Its first argument then has an axis of chains, and they share the others."""
    return jit(lambda chains, *shared: map_over(lambda own: function(own, *shared), chains))


class Nuts:
    name = "nuts"

    def __init__(self, target: Target, whitening: Whitening, warmup: int) -> None:
        from numpyro.infer.hmc import hmc

        traced = target.traced()
        assert traced is not None

        def potential(position: Array, data: object) -> Array:
            return -traced.log_density(whitening.centre + whitening.root @ position, data)

        initialise, kernel = hmc(
            potential_fn_gen=lambda data: partial(potential, data=data), algo="NUTS"
        )

        def begin(chain: tuple[Array, Array], data: object) -> Any:
            start, seed = chain
            key = jax.random.PRNGKey(seed)
            steps = {"step_size": 0.5, "target_accept_prob": ACCEPTANCE, "trajectory_length": None}
            return initialise(start, warmup, model_args=(data,), rng_key=key, **steps)

        def advance(state: Any, data: object, steps: Array) -> tuple[Any, Any]:
            def step(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                state = kernel(carry[0], model_args=(data,))
                new = Block(state.z, state.diverging, state.num_steps)
                return state, jax.tree.map(
                    lambda trace, value: trace.at[number].set(value), carry[1], new
                )

            positions = jnp.zeros((BLOCK, len(state.z)))
            empty = (positions, jnp.zeros(BLOCK, bool), jnp.zeros(BLOCK, int))
            return jax.lax.fori_loop(0, steps, step, (state, Block._make(empty)))

        def place(chain: tuple[Any, Array], data: object) -> Any:
            state, position = chain
            energy, gradient = jax.value_and_grad(potential)(position, data)
            return state._replace(z=position, potential_energy=energy, z_grad=gradient)

        self._begin = _for_chains(begin)
        self._advance = _for_chains(advance)
        self._place = _for_chains(place)
        self._data = traced.data
        self._batches = Batches(1, is_thread_safe=traced.is_thread_safe)

    def _each(self, program: Callable[..., Any], chains: Any, *shared: Any) -> Any:
        def of(numbers: Indices) -> Any:
            return program(jax.tree.map(lambda part: part[numbers], chains), self._data, *shared)

        return self._batches.map(of, len(jax.tree.leaves(chains)[0]))

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]:
        seeds = np.array([rng.integers(2**31) for _ in starts])
        state, self._structure = jax.tree.flatten(self._each(self._begin, (starts, seeds)))
        return state

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        chains = jax.tree.unflatten(self._structure, state)
        return jax.tree.leaves(self._each(self._place, (chains, positions)))

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        chains, block = self._each(self._advance, jax.tree.unflatten(self._structure, state), steps)
        return Block(*(part[:, :steps] for part in block)), jax.tree.leaves(chains)
