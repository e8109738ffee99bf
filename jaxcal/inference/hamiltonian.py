"""Run a Hamiltonian kernel in coordinates whitened at the mode, in blocks that can be resumed."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target

BLOCK = 25  # steps between one stored state and the next
_WARMUP = 200  # short, since the metric starts from the curvature at the mode
_APART = 3.0  # sd between the chains' means: a longer run will not bring them together
_DIVERGENT_SHARE = 0.002  # of the draws; a stray one or two leave the estimates as they are


class Block(NamedTuple):
    """Each is chain × step."""

    positions: Floats
    divergent: Floats
    gradients: Floats


class Frame(NamedTuple):
    """The point at a whitened position is `centre + root @ position`."""

    centre: Floats
    root: Floats


class Kernel(Protocol):
    """Its state is a list of arrays, so that it can be stored."""

    name: str

    def __init__(self, target: Target, frame: Frame, warmup: int) -> None: ...

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]: ...

    def advance(self, state: list[Floats]) -> tuple[Block, list[Floats]]: ...


def sample_hamiltonian(
    kind: type[Kernel],
    target: Target,
    modes: Sequence[Mode],
    goal: Goal,
    rng: np.random.Generator,
    spread: Floats | None = None,
) -> Draws:
    """The chains start from among the points `spread`, or else near the modes."""
    centre, root = frame = Frame(modes[0].point, np.linalg.cholesky(modes[0].covariance))
    warmup = -(-(goal.warmup or _WARMUP) // BLOCK) * BLOCK
    kernel = kind(target, frame, warmup)
    # One chain starts at each mode, so that R-hat shows it if they cannot reach one another.
    centres = Proposal.at_modes(modes).centres
    offsets = np.linalg.solve(root, (centres - centre).T).T[np.arange(CHAINS) % len(centres)]
    starts = offsets + 0.5 * rng.standard_normal(offsets.shape)
    if spread is not None:
        starts = np.linalg.solve(root, (rng.choice(spread, CHAINS) - centre).T).T
    is_outside = ~np.isfinite(target.log_density(centre + starts @ root.T))
    starts[is_outside] = offsets[is_outside]
    state, blocks = kernel.begin(starts, rng), list[Block]()

    def advanced() -> list[Floats]:
        block, after = kernel.advance(state)
        return [*block, *after]

    def run_block() -> None:
        positions, divergent, gradients, *state[:] = goal.remember(
            f"{kernel.name} {len(blocks)}", advanced
        )
        blocks.append(Block(positions, divergent, gradients))

    for done in range(0, warmup, BLOCK):
        goal.report(0.0, f"warming up, step {done} of {warmup}")
        run_block()

    def extend(length: int) -> Floats:
        count = -(-length // BLOCK)
        for _ in range(count):
            run_block()
        return centre + np.hstack([block.positions for block in blocks[-count:]]) @ root.T

    def are_apart() -> bool:
        """Whether chains that began at different modes show no sign of meeting."""
        drawn = np.hstack([block.positions for block in blocks[warmup // BLOCK :]])
        between, within = drawn.mean(axis=1).std(axis=0), drawn.std(axis=1).mean(axis=0)
        return len(centres) > 1 and bool((between > _APART * within).any())

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 3, 50), are_apart)
    divergences = sum(int(block.divergent.sum()) for block in blocks[warmup // BLOCK :])
    gradients, doubts = sum(int(block.gradients.sum()) for block in blocks), []
    if are_apart():
        doubts.append(
            f"Not converged: the posterior has {len(centres)} separate modes, and "
            f"{kernel.name.upper()} cannot weigh them. If parameters can swap roles, bound their "
            "priors to one order."
        )
    elif divergences > _DIVERGENT_SHARE * CHAINS * chains.shape[1]:
        doubts.append(
            f"{kernel.name.upper()} diverged {divergences} times, so it may miss part of the "
            "posterior. Use smc."
        )
    evidence = evidence_near(target, chains.reshape(-1, target.dimension), rng)
    statistics: dict[str, float] = {"divergences": divergences, "gradients": gradients}
    return Draws(chains, kernel.name, evidence, statistics, doubts)
