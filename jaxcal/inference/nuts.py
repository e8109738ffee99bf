"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), compiled, with a chain to a core."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats
from jaxcal.inference.hamiltonian import ACCEPTANCE, BLOCK, Block, Whitening
from jaxcal.inference.target import Target
from jaxcal.runtime.compute import across_cores, jit


def _stacked(chains: list[Any]) -> list[Floats]:
    return [np.stack(leaves) for leaves in zip(*map(jax.tree.leaves, chains), strict=True)]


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

        def begin(start: Floats, seed: Floats, data: object) -> Any:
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

        def place(state: Any, position: Array, data: object) -> Any:
            energy, gradient = jax.value_and_grad(potential)(position, data)
            return state._replace(z=position, potential_energy=energy, z_grad=gradient)

        self._begin = jit(begin)
        self._advance = jit(advance)
        self._place = jit(place)
        self._data = traced.data
        self._is_thread_safe = traced.is_thread_safe

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]:
        states = [self._begin(start, rng.integers(2**31), self._data) for start in starts]
        self._structure = jax.tree.structure(states[0])
        return _stacked(states)

    def _chains(self, state: list[Floats]) -> list[Any]:
        return [jax.tree.unflatten(self._structure, leaves) for leaves in zip(*state, strict=True)]

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        pairs = zip(self._chains(state), positions, strict=True)
        return _stacked([jax.device_get(self._place(*pair, self._data)) for pair in pairs])

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        def of_chain(chain: Any) -> Any:
            return jax.device_get(self._advance(chain, self._data, steps))

        chains = across_cores(of_chain, self._chains(state), 0, self._is_thread_safe)
        states, blocks = map(list, zip(*chains, strict=True))
        return Block(*(part[:, :steps] for part in _stacked(blocks))), _stacked(states)
