"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), compiled, with a chain to a core."""

from typing import Any

import jax
import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import InputError
from jaxcal.inference.hamiltonian import BLOCK, Block, Frame
from jaxcal.inference.target import Target
from jaxcal.runtime.compute import across_cores, jit

_ACCEPTANCE = 0.9  # above the usual 0.8, for fewer divergences where the curvature changes


def _stacked(chains: list[Any]) -> list[Floats]:
    return [np.stack(own) for own in zip(*map(jax.tree.leaves, chains), strict=True)]


class Nuts:
    name = "nuts"

    def __init__(self, target: Target, frame: Frame, warmup: int) -> None:
        from numpyro.infer.hmc import hmc

        if (traced := target.traced()) is None:
            raise InputError(
                "inference.method: nuts needs gradients, but JAX cannot trace or differentiate "
                "this simulator. Use method auto, or an emulator (m2, m4)."
            )
        initialise, kernel = hmc(
            potential_fn_gen=lambda data: (
                lambda white: -traced.log_density(frame.centre + frame.root @ white, data)
            ),
            algo="NUTS",
        )

        def begin(start: Floats, seed: Floats, data: object) -> Any:
            key = jax.random.PRNGKey(seed)
            steps = {"step_size": 0.5, "target_accept_prob": _ACCEPTANCE, "trajectory_length": None}
            return initialise(start, warmup, model_args=(data,), rng_key=key, **steps)

        def advance(state: Any, data: object) -> tuple[Any, Any]:
            def step(state: Any, _: None) -> tuple[Any, Block]:
                state = kernel(state, model_args=(data,))
                return state, Block(state.z, state.diverging, state.num_steps)

            return jax.lax.scan(step, state, length=BLOCK)

        self._begin, self._advance, self._data = jit(begin), jit(advance), traced.data

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]:
        states = [self._begin(start, rng.integers(2**31), self._data) for start in starts]
        self._structure = jax.tree.structure(states[0])
        return _stacked(states)

    def advance(self, state: list[Floats]) -> tuple[Block, list[Floats]]:
        def of_chain(leaves: tuple[Floats, ...]) -> Any:
            own = jax.tree.unflatten(self._structure, leaves)
            return jax.device_get(self._advance(own, self._data))

        states, blocks = zip(*across_cores(of_chain, list(zip(*state, strict=True))), strict=True)
        return Block(*_stacked(list(blocks))), _stacked(list(states))
