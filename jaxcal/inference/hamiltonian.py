"""Run a Hamiltonian kernel in coordinates whitened at the mode, in blocks that can be resumed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.jumps import after_jumps, jumps_between
from jaxcal.inference.mode import MINOR_MASS, Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target

BLOCK = 25  # steps between one stored state and the next
ACCEPTANCE = 0.9  # above the usual 0.8, for fewer divergences where the curvature changes
_WARMUP = 200  # short, since the metric starts from the curvature at the mode
_SETTLING = 2 * BLOCK  # the warm-up's last steps, which adapt the step size but not the metric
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

    def points(self, positions: Floats) -> Floats:
        return self.centre + positions @ self.root.T

    def positions(self, points: Floats) -> Floats:
        return solve_triangular(self.root, (points - self.centre).T, lower=True).T


class Kernel(Protocol):
    """Its state is a list of arrays, so that it can be stored."""

    name: str

    def __init__(self, target: Target, frame: Frame, warmup: int) -> None: ...

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]: ...

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        """By up to `BLOCK` steps."""

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        """The `state`, with its chains moved to these `positions`."""


def _with_jumps(
    kernel: Kernel, state: list[Floats], jump: Callable[[Floats], Floats]
) -> tuple[Block, list[Floats]]:
    """A block in which every step is followed by a `jump`, from positions to positions."""
    steps = []
    for _ in range(BLOCK):
        step, state = kernel.advance(state, 1)
        positions = jump(step.positions[:, 0])
        state = kernel.placed(state, positions)
        steps.append(step._replace(positions=positions[:, None]))
    return Block(*map(np.hstack, zip(*steps, strict=True))), state


def sample_hamiltonian(
    kind: type[Kernel],
    target: Target,
    modes: Sequence[Mode],
    goal: Goal,
    rng: np.random.Generator,
    spread: Floats | None = None,
) -> Draws:
    """The chains start from among the points `spread`, or else near the modes."""
    frame = Frame(modes[0].point, np.linalg.cholesky(modes[0].covariance))
    warmup = -(-(goal.warmup or _WARMUP) // BLOCK) * BLOCK
    kernel = kind(target, frame, warmup)
    # One chain starts at each mode, so that R-hat shows it if they cannot reach one another.
    centres = Proposal.at_modes(modes).centres
    offsets = frame.positions(centres)[np.arange(CHAINS) % len(centres)]
    starts: Floats = offsets + 0.5 * rng.standard_normal(offsets.shape)
    if spread is not None:
        starts = frame.positions(rng.choice(spread, CHAINS))
    is_outside = ~np.isfinite(target.log_density(frame.points(starts)))
    starts[is_outside] = offsets[is_outside]
    state, blocks = kernel.begin(starts, rng), list[Block]()
    jumps = jumps_between(modes)
    jump_seed = int(rng.integers(2**31)) if jumps else 0
    # A metric that spanned the modes would suit none of them.
    first_jump = warmup - _SETTLING if warmup >= _WARMUP else warmup

    def advanced() -> list[Floats]:
        own_rng = np.random.default_rng([jump_seed, len(blocks)])  # a replayed block draws nothing

        def jump(positions: Floats) -> Floats:
            points = after_jumps(jumps, target.log_density, frame.points(positions), own_rng)
            return frame.positions(points)

        if jumps and BLOCK * len(blocks) >= first_jump:
            block, after = _with_jumps(kernel, state, jump)
        else:
            block, after = kernel.advance(state, BLOCK)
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
        return frame.points(np.hstack([block.positions for block in blocks[-count:]]))

    def are_apart() -> bool:
        """Whether chains that began at different modes show no sign of meeting."""
        drawn = np.hstack([block.positions for block in blocks[warmup // BLOCK :]])
        between, within = drawn.mean(axis=1).std(axis=0), drawn.std(axis=1).mean(axis=0)
        return len(centres) > 1 and bool((between > _APART * within).any())

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 3, 50), are_apart)
    divergences = sum(int(block.divergent.sum()) for block in blocks[warmup // BLOCK :])
    gradients, doubts = sum(int(block.gradients.sum()) for block in blocks), []
    flat = chains.reshape(-1, target.dimension)
    if are_apart() or any(own.share > MINOR_MASS and not own.sees_both(flat) for own in jumps):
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
    evidence = evidence_near(target, flat, rng)
    statistics: dict[str, float] = {"divergences": divergences, "gradients": gradients}
    return Draws(chains, kernel.name, evidence, statistics, doubts)
