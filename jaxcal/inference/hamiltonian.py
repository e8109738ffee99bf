"""Run a Hamiltonian kernel in coordinates whitened at the mode, in blocks that can be resumed."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.jumps import after_jumps, jumps_between
from jaxcal.inference.mode import APART, MINOR_MASS, Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target

BLOCK = 25  # steps between one stored state and the next
ACCEPTANCE = 0.9  # above the usual 0.8, for fewer divergences where the curvature changes
_WARMUP = 200  # short, since the metric starts from the curvature at the mode
_DIVERGENT_SHARE = 0.002  # of the draws; a stray one or two leave the estimates as they are


class Block(NamedTuple):
    """Each is chain × step."""

    positions: Floats
    divergent: Floats
    gradients: Floats


class Whitening(NamedTuple):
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

    def __init__(self, target: Target, whitening: Whitening, warmup: int) -> None: ...

    def begin(self, starts: Floats, rng: np.random.Generator) -> list[Floats]: ...

    def advance(self, state: list[Floats], steps: int) -> tuple[Block, list[Floats]]:
        """By up to `BLOCK` steps."""

    def placed(self, state: list[Floats], positions: Floats) -> list[Floats]:
        """The `state`, with its chains moved to these `positions`."""


class _Chains:
    def __init__(
        self,
        kind: type[Kernel],
        target: Target,
        modes: Sequence[Mode],
        goal: Goal,
        rng: np.random.Generator,
        candidates: Floats | None,
    ) -> None:
        self._target = target
        self._goal = goal
        self._whitening = Whitening(modes[0].point, np.linalg.cholesky(modes[0].covariance))
        self._warmup = -(-(goal.warmup or _WARMUP) // BLOCK) * BLOCK
        self.kernel = kind(target, self._whitening, self._warmup)
        self.centres = Proposal.at_modes(modes).centres
        self._state = self.kernel.begin(self._starts(candidates, rng), rng)
        self.jumps = jumps_between(modes)
        self._jump_seed = int(rng.integers(2**31)) if self.jumps else 0
        self.blocks: list[Block] = []

    def _starts(self, candidates: Floats | None, rng: np.random.Generator) -> Floats:
        # One chain starts at each mode, so that R-hat shows it if they cannot reach one another.
        at_modes = self._whitening.positions(self.centres)[np.arange(CHAINS) % len(self.centres)]
        starts: Floats = at_modes + 0.5 * rng.standard_normal(at_modes.shape)
        if candidates is not None:
            starts = self._whitening.positions(rng.choice(candidates, CHAINS))
        is_outside = ~np.isfinite(self._target.log_density(self._whitening.points(starts)))
        starts[is_outside] = at_modes[is_outside]
        return starts

    def _with_jumps(self) -> tuple[Block, list[Floats]]:
        """A block in which every step is followed by a jump to each other mode."""
        # Of its own, since a block that is replayed from storage draws nothing.
        rng = np.random.default_rng([self._jump_seed, len(self.blocks)])
        log_density = self._target.exact_log_density
        state = self._state
        steps = []
        for _ in range(BLOCK):
            step, state = self.kernel.advance(state, 1)
            points = self._whitening.points(step.positions[:, 0])
            points = after_jumps(self.jumps, log_density, points, rng)
            positions = self._whitening.positions(points)
            state = self.kernel.placed(state, positions)
            steps.append(step._replace(positions=positions[:, None]))
        return Block(*map(np.hstack, zip(*steps, strict=True))), state

    def _next_block(self) -> list[Floats]:
        # A metric that spanned the modes would suit none of them. The last two blocks of a full
        # warm-up adapt only the step size.
        first_jump = self._warmup - 2 * BLOCK * (self._warmup >= _WARMUP)
        if self.jumps and BLOCK * len(self.blocks) >= first_jump:
            block, state = self._with_jumps()
        else:
            block, state = self.kernel.advance(self._state, BLOCK)
        return [*block, *state]

    def _run_block(self) -> None:
        # A later route must not replay what was stored for a sketch.
        name = f"{self.kernel.name} on a sketch" if self._target.exact else self.kernel.name
        arrays = self._goal.remember(f"{name} {len(self.blocks)}", self._next_block)
        count = len(Block._fields)
        self.blocks.append(Block(*arrays[:count]))
        self._state = arrays[count:]

    def warm_up(self) -> None:
        for done in range(0, self._warmup, BLOCK):
            self._goal.report(0.0, f"warming up, step {done} of {self._warmup}")
            self._run_block()

    def extend(self, length: int) -> Floats:
        count = -(-length // BLOCK)
        for _ in range(count):
            self._run_block()
        return self._whitening.points(np.hstack([b.positions for b in self.blocks[-count:]]))

    def drawn(self) -> Block:
        """All since the warm-up."""
        return Block(*map(np.hstack, zip(*self.blocks[self._warmup // BLOCK :], strict=True)))

    def are_apart(self) -> bool:
        """Whether chains that began at different modes show no sign of meeting."""
        positions = self.drawn().positions
        between = positions.mean(axis=1).std(axis=0)
        within = positions.std(axis=1).mean(axis=0)
        return len(self.centres) > 1 and bool((between > APART * within).any())


def sample_hamiltonian(
    kind: type[Kernel],
    target: Target,
    modes: Sequence[Mode],
    goal: Goal,
    rng: np.random.Generator,
    starts: Floats | None = None,
) -> Draws:
    """The chains begin at some of the `starts`, or else near the modes."""
    chains = _Chains(kind, target, modes, goal, rng, starts)
    chains.warm_up()
    points = extend_until_converged(
        chains.extend, goal, max(goal.min_ess // 3, 50), chains.are_apart
    )
    flat = points.reshape(-1, target.dimension)
    divergences = int(chains.drawn().divergent.sum())
    name = chains.kernel.name
    warnings = []
    weighty = [jump for jump in chains.jumps if jump.share > MINOR_MASS]
    if chains.are_apart() or not all(jump.sees_both(flat) for jump in weighty):
        warnings.append(
            f"Not converged: the posterior has {len(chains.centres)} separate modes, and "
            f"{name.upper()} cannot weigh them. If parameters can swap roles, put them in order "
            "with constraints."
        )
    elif divergences > _DIVERGENT_SHARE * len(flat):
        warnings.append(
            f"{name.upper()} diverged {divergences} times, so it may miss part of the posterior. "
            "Use smc."
        )
    gradients = sum(int(block.gradients.sum()) for block in chains.blocks)
    statistics: dict[str, float] = {"divergences": divergences, "gradients": gradients}
    return Draws(points, name, evidence_near(target, flat, rng), statistics, warnings)
