"""NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), in coordinates whitened at the mode."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import InputError
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.runtime.compute import across_cores, jit

_BLOCK = 25  # steps between one stored state and the next
_WARMUP = 200  # short, since the metric starts from the curvature at the mode
_ACCEPTANCE = 0.9  # above the usual 0.8, for fewer divergences where the curvature changes
_APART = 3.0  # sd between the chains' means: a longer run will not bring them together
_DIVERGENT_SHARE = 0.002  # of the draws; a stray one or two leave the estimates as they are


def sample_nuts(
    target: Target,
    modes: Sequence[Mode],
    goal: Goal,
    rng: np.random.Generator,
    spread: Floats | None = None,
) -> Draws:
    """The chains start from among the points `spread`, or else near the modes."""
    from numpyro.infer.hmc import hmc

    if (traced := target.traced()) is None:
        raise InputError(
            "inference.method: nuts needs gradients, but JAX cannot trace or differentiate this "
            "simulator. Use method auto, or an emulator (m2, m4)."
        )
    centre, root = modes[0].point, np.linalg.cholesky(modes[0].covariance)
    initialise, kernel = hmc(
        potential_fn_gen=lambda data: (
            lambda white: -traced.log_density(centre + root @ white, data)
        ),
        algo="NUTS",
    )
    warmup = -(-(goal.warmup or _WARMUP) // _BLOCK) * _BLOCK
    # One chain starts at each mode, so that R-hat shows it if they cannot reach one another.
    centres = Proposal.at_modes(modes).centres
    offsets = np.linalg.solve(root, (centres - centre).T).T[np.arange(CHAINS) % len(centres)]
    starts = offsets + 0.5 * rng.standard_normal(offsets.shape)
    if spread is not None:
        starts = np.linalg.solve(root, (rng.choice(spread, CHAINS) - centre).T).T
    is_outside = ~np.isfinite(target.log_density(centre + starts @ root.T))
    starts[is_outside] = offsets[is_outside]

    @jit
    def begin(start: Floats, seed: Floats, data: object) -> Any:
        key = jax.random.PRNGKey(seed)
        options = {"step_size": 0.5, "target_accept_prob": _ACCEPTANCE, "trajectory_length": None}
        return initialise(start, warmup, model_args=(data,), rng_key=key, **options)

    @jit
    def advance(state: Any, data: object) -> list[Floats]:
        def step(state: Any, _: None) -> tuple[Any, tuple[Floats, ...]]:
            state = kernel(state, model_args=(data,))
            return state, (state.z, state.diverging, state.num_steps)

        state, trace = jax.lax.scan(step, state, length=_BLOCK)
        return [*trace, *jax.tree.leaves(state)]

    states = [begin(start, rng.integers(2**31), traced.data) for start in starts]
    structure = jax.tree.structure(states[0])
    states = [jax.tree.map(np.asarray, state) for state in states]
    blocks: list[list[Floats]] = []

    def run_block() -> None:
        def compute() -> list[Floats]:
            chains = across_cores(lambda state: jax.device_get(advance(state, traced.data)), states)
            return [np.stack(parts) for parts in zip(*chains, strict=True)]

        arrays = goal.remember(f"nuts {len(blocks)}", compute)
        for chain in range(CHAINS):
            states[chain] = jax.tree.unflatten(structure, [leaf[chain] for leaf in arrays[3:]])
        blocks.append(arrays[:3])

    for done in range(0, warmup, _BLOCK):
        goal.report(0.0, f"warming up, step {done} of {warmup}")
        run_block()

    def extend(length: int) -> Floats:
        count = -(-length // _BLOCK)
        for _ in range(count):
            run_block()
        return centre + np.concatenate([block[0] for block in blocks[-count:]], axis=1) @ root.T

    def are_apart() -> bool:
        """Whether chains that began at different modes show no sign of meeting."""
        drawn = np.concatenate([block[0] for block in blocks[warmup // _BLOCK :]], axis=1)
        between, within = drawn.mean(axis=1).std(axis=0), drawn.std(axis=1).mean(axis=0)
        return len(centres) > 1 and bool((between > _APART * within).any())

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 3, 50), are_apart)
    divergences = sum(int(block[1].sum()) for block in blocks[warmup // _BLOCK :])
    statistics = {"divergences": divergences, "gradients": sum(int(b[2].sum()) for b in blocks)}
    doubt = f"NUTS diverged {divergences} times, so it may miss part of the posterior. Use smc."
    serious = divergences > _DIVERGENT_SHARE * CHAINS * chains.shape[1]
    if are_apart():
        serious, doubt = (
            True,
            (
                f"Not converged: the posterior has {len(centres)} separate modes, and NUTS cannot "
                "weigh them. If parameters can swap roles, bound their priors to one order."
            ),
        )
    evidence = evidence_near(target, chains.reshape(-1, target.dimension), rng)
    return Draws(chains, "nuts", evidence, dict(statistics), [doubt] if serious else [])
