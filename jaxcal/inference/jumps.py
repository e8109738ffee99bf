"""Metropolis-Hastings jumps between known modes, for samplers that only take local steps.

A jump carries a point to the same place relative to another mode, by Laplace's approximation at
each (compare Pompe, Holmes and Łatuszyński 2020). It reshapes only the coordinates in which the two
modes differ, so jumps that concern different groups combine freely.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats, Mask, normalised
from jaxcal.inference.mode import APART, MINOR_MASS, NEGLIGIBLE_MASS, Mode, distinct
from jaxcal.inference.target import LogDensity

_MOST_PAIRED = 8  # jumps, the heaviest first
_ROUGHNESS = 4.0  # the factor by which a mass may differ from Laplace's approximation


class _Conditional(NamedTuple):
    """The normal distribution of the `moved` coordinates near one mode, given the others."""

    centre: Floats
    moved: Mask
    whitening: Floats  # from a point's gap to the centre, to standard normals

    @classmethod
    def at(cls, mode: Mode, moved: Mask) -> "_Conditional":
        precision = np.linalg.inv(mode.covariance)[moved]
        root = np.linalg.cholesky(precision[:, moved])
        return cls(mode.point, moved, solve_triangular(root, precision, lower=True))

    @property
    def log_width(self) -> float:
        return -float(np.log(np.diag(self.whitening[:, self.moved])).sum())

    def normals(self, points: Floats) -> Floats:
        return (points - self.centre) @ self.whitening.T

    def carried_from(self, origin: "_Conditional", points: Floats) -> Floats:
        carried = points - origin.centre + self.centre
        lacking = origin.normals(points) - self.normals(carried)
        carried[:, self.moved] += np.linalg.solve(self.whitening[:, self.moved], lacking.T).T
        return carried


class Jump:
    """Between two modes, in either direction."""

    def __init__(self, first: Mode, second: Mode) -> None:
        sds = np.sqrt(np.minimum(np.diag(first.covariance), np.diag(second.covariance)))
        gaps = abs(second.point - first.point) / sds
        moved = gaps >= min(APART, gaps.max())
        self._first = _Conditional.at(first, moved)
        self._second = _Conditional.at(second, moved)
        # By Laplace's approximation, of the lesser of the two.
        self.share = float(normalised(np.array([first.log_mass, second.log_mass])).min())

    @property
    def log_stretch(self) -> float:
        return self._second.log_width - self._first.log_width

    def outward(self, points: Floats) -> Floats:
        return self._second.carried_from(self._first, points)

    def propose(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Where each of the `points` would go, and the log of the map's Jacobian there."""
        is_outward = rng.random(len(points)) < 0.5
        outward = self.outward(points)
        back = self._first.carried_from(self._second, points)
        log_jacobians = np.where(is_outward, self.log_stretch, -self.log_stretch)
        return np.where(is_outward[:, None], outward, back), log_jacobians

    def is_beyond(self, points: Floats) -> Mask:
        """Whether each of the `points` is nearer to the second mode."""
        first, second = (
            (end.normals(points) ** 2).sum(axis=1) for end in (self._first, self._second)
        )
        return first > second

    def sees_both(self, points: Floats) -> bool:
        """Whether each mode is the nearer one for some of the `points`."""
        return 0 < self.is_beyond(points).sum() < len(points)


def jumps_between(modes: Sequence[Mode]) -> list[Jump]:
    """From the first mode to each other that has some mass."""
    jumps = [Jump(modes[0], other) for other in modes[1:]]
    return [
        jump
        for jump, other in zip(jumps, modes[1:], strict=True)
        if jump.share > NEGLIGIBLE_MASS or other.log_mass > modes[0].log_mass
    ]


def after_jumps(
    jumps: Sequence[Jump], log_density: LogDensity, points: Floats, rng: np.random.Generator
) -> Floats:
    """The `points`, each of which has tried every jump once."""
    heights = log_density(points)
    for jump in jumps:
        proposed, log_jacobians = jump.propose(points, rng)
        proposed_heights = log_density(proposed)
        is_accepted = (
            -rng.exponential(size=len(points)) < proposed_heights - heights + log_jacobians
        )
        points = np.where(is_accepted[:, None], proposed, points)
        heights = np.where(is_accepted, proposed_heights, heights)
    return points


class Combinations(NamedTuple):
    """The pairs of jumps that together lead to a mode that is not listed, and those modes' mass.

    Two groups with two modes each make four. A sampler that stays near the three that are listed
    would find each group's second mode too light.
    """

    pairs: list[tuple[Jump, Jump]]
    share: float

    @property
    def matter(self) -> bool:
        return self.share > MINOR_MASS

    def missed_by(self, draws: Floats) -> str | None:
        """What is amiss, if the `draws` lack these modes."""
        are_there = [one.is_beyond(draws) & other.is_beyond(draws) for one, other in self.pairs]
        if self.matter and np.any(are_there, axis=0).mean() < self.share / _ROUGHNESS:
            return f"the draws miss combinations of modes with about {self.share:.0%} of the mass"
        return None


def combinations_of(modes: Sequence[Mode], log_density: LogDensity) -> Combinations:
    best = modes[0]
    jumps = sorted(jumps_between(modes), key=lambda jump: -jump.share)
    if not (pairs := list(combinations(jumps[:_MOST_PAIRED], 2))):
        return Combinations([], 0.0)
    points = np.vstack([one.outward(other.outward(best.point[None])) for one, other in pairs])
    log_masses = [mode.log_mass for mode in modes]
    kept = []
    for (one, other), point, height in zip(pairs, points, log_density(points), strict=True):
        joint = Mode(point, height, best.covariance, False)
        if np.isfinite(height) and len(distinct([*modes, joint])) > len(distinct(modes)):
            log_masses.append(joint.log_mass + one.log_stretch + other.log_stretch)
            kept.append((one, other))
    return Combinations(kept, float(normalised(np.array(log_masses))[len(modes) :].sum()))
