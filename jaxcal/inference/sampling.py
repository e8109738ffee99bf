"""Run the sampler that was asked for; for `auto`, the fast one where it is safe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxcal.inference.importance import evidence_near
from jaxcal.inference.independence import UnsafeProposalError, sample_independence
from jaxcal.inference.metropolis import sample_metropolis
from jaxcal.inference.mode import Mode
from jaxcal.inference.nuts import Remember, sample_nuts
from jaxcal.inference.smc import sample_smc
from jaxcal.inference.target import Draws, Goal, Target


def sample(
    target: Target,
    modes: Sequence[Mode],
    method: str,
    goal: Goal,
    rng: np.random.Generator,
    *,
    warmup: int | None = None,
    remember: Remember = lambda key, compute: list(compute()),
) -> tuple[Draws, str | None]:
    """The draws and, if `auto` fell back, the reason."""
    if method == "smc":
        return sample_smc(target, goal, rng), None
    if method in ("auto", "independence"):
        try:
            return sample_independence(target, modes, goal, rng, strict=method == "auto"), None
        except UnsafeProposalError as reason:
            why = f"The independence sampler was unsafe ({reason}), so tempered SMC was used."
            return sample_smc(target, goal, rng), why
    if method == "nuts":
        draws = sample_nuts(target, modes, goal, rng, warmup or 200, remember)
    else:
        draws = sample_metropolis(target, modes[0], goal, rng, warmup or 750)
        if len(modes) > 1 and modes[1].log_mass > modes[0].log_mass - 5:
            draws.warnings.append(
                "The posterior has several modes; metropolis stays in one. Use auto."
            )
    flat = draws.points.reshape(-1, target.dimension)
    return replace(draws, evidence=evidence_near(target, flat, rng)), None
