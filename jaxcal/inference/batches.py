"""Where the exact values of a costly likelihood are taken, while it is being learnt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from jaxcal.inference.coverage import Probes
from jaxcal.inference.importance import effective_size
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Target
from jaxcal.inference.tempering import COMPONENTS, Survey

FLAT_SHARE, SCOUT_SHARE = 0.4, 0.1  # of a batch, so that half of it tests the tails and beyond
_FLAT_WIDTH, _SPANNING_WIDTH, _SCOUT_WIDTH = 1.4, 1.4, 2.5  # times the posterior's
_HEAVIEST = 15.0  # times the mean weight: a few lucky points must not take all (Ionides 2008)
_POINTS = 2048  # of the fit, to steer by: they cost less than one factorisation


def _with_hyperparameters(thetas: Proposal, laplace: Proposal) -> Proposal:
    centre, root = laplace.moments()
    shared = len(centre) - thetas.centres.shape[1]
    return Proposal(
        thetas.weights,
        np.array([np.append(centre[:shared], own) for own in thetas.centres]),
        np.array([block_diag((root @ root.T)[:shared, :shared], c) for c in thetas.covariances]),
    )


class Design(NamedTuple):
    core: Proposal  # for the posterior
    flat: Proposal  # for a flattened copy of it
    scouts: Proposal  # far wider, in all directions and along each θ out to its prior

    @classmethod
    def first(
        cls, target: Target, modes: Sequence[Mode], thetas: Survey | None, rng: np.random.Generator
    ) -> "Design":
        core, axes = Proposal.at_modes(modes), np.eye(target.dimension)[target.shared :]
        flat, scouts, size = core.widened(_FLAT_WIDTH), core.widened(_SCOUT_WIDTH), len(axes)
        if size:
            along = modes[0].covariance + axes[:, :, None] * axes[:, None, :]
            scouts = scouts.joined(Proposal.evenly(np.tile(modes[0].point, (size, 1)), along), 0.7)
        if thetas is None:
            prior = _with_hyperparameters(Proposal.evenly(np.zeros((1, size)), np.eye(size)), core)
            return cls(core, flat, scouts.joined(prior, 0.4))
        near, far = (
            _with_hyperparameters(Proposal.around(own.points, 2 * COMPONENTS, rng), core)
            for own in (thetas.core, thetas.wide)
        )
        return cls(core.joined(near, 0.5), flat.joined(far, 0.7), scouts.joined(far, 0.5))

    def tails(self) -> Proposal:
        return self.flat.joined(self.core.spanning().widened(_SPANNING_WIDTH), 0.4)

    def mixture(self, flat: float = FLAT_SHARE, scouts: float = SCOUT_SHARE) -> Proposal:
        near = self.core.joined(self.tails(), flat)
        return near.joined(self.scouts, scouts) if scouts else near

    def probing(self, learnt: Target, rng: np.random.Generator) -> Probes:
        points = self.mixture().sample(rng, _POINTS)
        heights = learnt.log_density(points)
        return Probes(points, heights, heights - self.mixture().log_density(points))

    def towards(
        self, probes: Probes, kept: float, first: "Design", rng: np.random.Generator
    ) -> "Design":
        """Refitted to the `probes`, but for a share of the `first` design that is `kept`."""
        is_real, parts = np.isfinite(probes.log_density), []
        points, log_density, log_weights = (part[is_real] for part in probes)
        for power, old, original in zip((1.0, _FLAT_WIDTH**-2), self, first, strict=False):
            logs = log_weights - (1 - power) * log_density
            logs = np.minimum(logs, logsumexp(logs) + np.log(_HEAVIEST / len(is_real)))
            if effective_size(logs) > 2 * points.shape[1]:
                fitted = Proposal.around(points, COMPONENTS, rng, logs)
                old = fitted.joined(fitted.widened(_FLAT_WIDTH), 0.15).joined(original, kept)
            parts.append(old)
        return Design(parts[0], parts[1], self.scouts)
