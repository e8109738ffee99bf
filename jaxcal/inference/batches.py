"""Where the exact values of a costly likelihood are taken, while it is being learnt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxcal.arrays import Floats
from jaxcal.inference.importance import WeightedPoints, effective_size, truncated
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import COMPONENTS, DEFENSIVE_SHARE, MINOR_SHARE, WIDER, Proposal
from jaxcal.inference.target import Target
from jaxcal.inference.tempering import Tempered

_FAR_WIDER = 2.5  # than the posterior: such points lie some ten nats down in four dimensions


def _with_hyperparameters(of_theta: Proposal, at_modes: Proposal) -> Proposal:
    centre, root = at_modes.moments()
    shared = len(centre) - of_theta.centres.shape[1]
    covariance = (root @ root.T)[:shared, :shared]
    return Proposal(
        of_theta.weights,
        np.array([np.append(centre[:shared], theta) for theta in of_theta.centres]),
        np.array([block_diag(covariance, spread) for spread in of_theta.covariances]),
    )


class BatchDesign(NamedTuple):
    bulk: Proposal  # for the posterior
    flattened: Proposal  # for a flattened copy of it
    far: Proposal  # far wider, in all directions and along each θ out to its prior

    @classmethod
    def first(
        cls, target: Target, modes: Sequence[Mode], theta: Tempered | None, rng: np.random.Generator
    ) -> "BatchDesign":
        """From the modes, and from any tempering of `theta` at the best one's hyperparameters."""
        bulk = Proposal.at_modes(modes)
        flattened = bulk.widened(WIDER)
        far = bulk.widened(_FAR_WIDER)
        axes = np.eye(target.dimension)[target.shared :]
        size = len(axes)
        if size:
            stretched = modes[0].covariance + axes[:, :, None] * axes[:, None, :]
            far = far.joined(Proposal.evenly(np.tile(modes[0].point, (size, 1)), stretched), 0.7)
        if theta is None:
            prior = _with_hyperparameters(Proposal.evenly(np.zeros((1, size)), np.eye(size)), bulk)
            return cls(bulk, flattened, far.joined(prior, DEFENSIVE_SHARE))

        def fitted_to(points: Floats) -> Proposal:
            return _with_hyperparameters(Proposal.around(points, 2 * COMPONENTS, rng), bulk)

        near = fitted_to(theta.posterior.points)
        wide = fitted_to(theta.flattened.points)
        return cls(bulk.joined(near, 0.5), flattened.joined(wide, 0.7), far.joined(wide, 0.5))

    def tails(self) -> Proposal:
        return self.flattened.joined(self.bulk.spanning().widened(WIDER), DEFENSIVE_SHARE)

    def mixture(self, far_share: float = MINOR_SHARE) -> Proposal:
        """About half of it tests the tails and beyond."""
        near = self.bulk.joined(self.tails(), DEFENSIVE_SHARE)
        return near.joined(self.far, far_share) if far_share else near

    def towards(
        self, known: WeightedPoints, kept: float, first: "BatchDesign", rng: np.random.Generator
    ) -> "BatchDesign":
        """Refitted to the `known` points, but for a share of the `first` design that is `kept`."""
        count = len(known.points)
        points, log_density, log_weights = known.finite()

        def refitted(power: float, present: Proposal, original: Proposal) -> Proposal:
            weights = truncated(log_weights - (1 - power) * log_density, count)
            if effective_size(weights) <= 2 * points.shape[1]:
                return present
            fitted = Proposal.around(points, COMPONENTS, rng, weights)
            return fitted.with_wider_copy(MINOR_SHARE).joined(original, kept)

        bulk = refitted(1.0, self.bulk, first.bulk)
        return BatchDesign(bulk, refitted(WIDER**-2, self.flattened, first.flattened), self.far)
