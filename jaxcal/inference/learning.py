"""Learn a costly posterior from batches of exact values.

Each round draws a batch from the surrogate so far, from a flattened copy of it, and from far
beyond. The batch first tests that surrogate, and only then joins the values that it is fitted to.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, normalised
from jaxcal.inference.batches import BatchDesign
from jaxcal.inference.importance import PILOT, WeightedPoints, are_unreliable, log_mean
from jaxcal.inference.independence import ATTEMPTS
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import COMPONENTS, DEFENSIVE_SHARE, MINOR_SHARE, Proposal
from jaxcal.inference.surrogate import Conditional, Evaluations, Surrogate
from jaxcal.inference.surrogate_error import SurrogateError, error_at
from jaxcal.inference.target import Goal, Target, UnsafeRouteError
from jaxcal.inference.tempering import Tempered

# Errors of the surrogate. At the first, three proposals in four are accepted. At the second it is
# no guide to where the posterior lies.
_GOOD_PROPOSAL, _NO_GUIDE = 0.45, 1.0
_UNSEEN_ARM = 0.5  # an error this large comes from a few points, on an arm that it lacks
_LEAST_ROUND = 32  # groups: a full batch on a GPU, and enough to know the error to a fifth
_GROWTH = 0.4  # of the groups so far, in each later round
_MOST_GROUPS = 700  # fitting more would take as long as evaluating them
_EXACT_COST = 2.6  # likelihoods for an effective draw, when the surrogate only proposes
_ERROR_POWER = 1.5  # errors fall about as this power of the groups
_STEERING_RATIO = 6.0  # of learnt over design density: a surrogate must not lead far in one round
_FALSE_MASS = 1.5  # times the mass that the exact values show, which they know to a tenth or so
# In nats of divergence from a normal. Each coordinate may have a little, as a scale's skew gives.
# Well beyond that lie curved ridges and far tails, whose thin arms random points do not find.
_SKEW_A_DIMENSION, _FAR_FROM_NORMAL = 0.02, 0.25


class Learnt(NamedTuple):
    target: Target  # whose likelihood is the surrogate
    exact: WeightedPoints  # every exact value
    log_mass: float  # roughly
    bulk: Proposal
    tails: Proposal
    error: SurrogateError
    suffices: bool  # to draw from the surrogate alone
    divergence: float  # from a normal, beyond what the skew of its coordinates explains

    @property
    def is_far_from_normal(self) -> bool:
        return self.divergence > _FAR_FROM_NORMAL


def _divergence(known: WeightedPoints) -> float:
    """Kullback and Leibler's, of the normal with the same moments, less the allowance for skew."""
    log_mass = log_mean(known.log_weights)
    points, log_density, log_weights = known.finite()
    weights = normalised(log_weights)
    gaps = points - weights @ points
    entropy = 0.5 * np.linalg.slogdet(2 * np.pi * math.e * (gaps.T * weights) @ gaps)[1]
    return weights @ log_density - log_mass + entropy - _SKEW_A_DIMENSION * points.shape[1]


class Learner:
    """`theta` is a tempering of θ at the best mode's hyperparameters. Without one, only a posterior
    that is near normal is learnt, and any other raises UnsafeRouteError."""

    def __init__(
        self,
        target: Target,
        modes: Sequence[Mode],
        theta: Tempered | None,
        rng: np.random.Generator,
    ) -> None:
        self._target = target
        self._rng = rng
        self._knows_theta = theta is not None
        self._first_design = BatchDesign.first(target, modes, theta, rng)
        self._design = self._first_design
        self._conditional = None
        if target.conditional and (theta or target.is_theta_cheap):
            hyper = modes[0].point[: target.shared]
            self._conditional = Conditional(hyper, target.conditional(hyper))
        self._batches: list[tuple[Evaluations, Proposal]] = []
        self._add_batch()
        self._surrogate = self._fitted(None)

    @property
    def _groups(self) -> int:
        return sum(len(batch.points) for batch, _ in self._batches)

    @property
    def _evaluations(self) -> Evaluations:
        return Evaluations.pooled([batch for batch, _ in self._batches])

    def _exact(self) -> WeightedPoints:
        """Weighed against all batches' densities together (Owen and Zhou 2000)."""
        points = self._evaluations.flat_points
        log_density = self._evaluations.log_density.ravel()
        each = (np.log(len(batch.points)) + q.log_density(points) for batch, q in self._batches)
        return WeightedPoints(points, log_density, log_density - reduce(np.logaddexp, each))

    def _log_mass(self) -> float:
        exact = self._evaluations
        return log_mean(exact.log_density - exact.log_proposal)

    def _add_batch(self) -> None:
        rounds = max(
            round(_GROWTH * self._groups / _LEAST_ROUND), 1 if self._target.group > 1 else 2
        )
        # Unless θ has been tempered, the first two batches are also its search.
        is_searching = not self._knows_theta and len(self._batches) < 2
        proposal = self._design.mixture(DEFENSIVE_SHARE if is_searching else MINOR_SHARE)
        self._evaluate(proposal, _LEAST_ROUND * rounds)

    def _evaluate(self, proposal: Proposal, groups: int) -> None:
        batch = Evaluations.drawn(self._target, self._conditional, proposal, groups, self._rng)
        self._batches.append((batch, proposal))
        if not np.isfinite(self._evaluations.log_density + self._evaluations.offset).any():
            raise UnsafeRouteError("no proposed point has a finite density")

    def _fitted(self, previous: Surrogate | None) -> Surrogate:
        extent = self._design.mixture(far_share=0.0)
        return Surrogate(
            self._evaluations, extent, self._target.shared, self._conditional, previous
        )

    def _error(self) -> SurrogateError:
        """Old points test it too: they may have found a tail that it could not take in."""
        fresh = error_at(self._batches[-1][0], self._surrogate)
        old = error_at(self._evaluations, self._surrogate)
        typical = max(fresh.typical, old.typical)
        return fresh._replace(sd_bound=max(fresh.sd_bound, old.sd), typical=typical)

    def steer_by(self, exact: WeightedPoints) -> None:
        """Draw later batches from where these exact values show the posterior to be."""
        self._design = self._design.towards(exact, DEFENSIVE_SHARE, self._first_design, self._rng)

    def _excess(self, known: WeightedPoints) -> Floats:
        """Of the log weights, over the steering ratio times the exact posterior's mean weight."""
        return np.maximum(known.log_weights - self._log_mass() - np.log(_STEERING_RATIO), 0)

    def proposal(self, learnt: Learnt) -> tuple[Proposal, Learnt]:
        """For exact draws: with further components wherever the surrogate outweighs it.

        But a surrogate with far more mass than the exact values show has a false peak there, which
        would draw most proposals. It learns from a batch on that peak, so it is returned too.
        """
        proposal = learnt.bulk.joined(learnt.tails, DEFENSIVE_SHARE)
        for _ in range(0 if learnt.target.costly else ATTEMPTS):
            known = WeightedPoints.drawn(learnt.target, proposal, 4 * PILOT, self._rng)
            has_false_peak = log_mean(known.log_weights) > learnt.log_mass + np.log(_FALSE_MASS)
            known = known.finite()
            is_heavy = self._excess(known) > 0
            if is_heavy.sum() <= 2 * self._target.dimension:  # too few to fit a component to
                break
            heavy = Proposal.around(known.points[is_heavy], COMPONENTS, self._rng)
            heavy = heavy.with_wider_copy(DEFENSIVE_SHARE)
            if has_false_peak:
                self._evaluate(heavy, _LEAST_ROUND)
                self._surrogate = self._fitted(self._surrogate)
                learnt = learnt._replace(target=self._learnt_target(), exact=self._exact())
            else:
                proposal = proposal.joined(heavy, 2 * MINOR_SHARE)
        return proposal, learnt

    def _steer_by_surrogate(self) -> tuple[bool, float]:
        """Returns whether the last batch went wherever the surrogate leads, and its divergence."""
        known = WeightedPoints.drawn(
            self._learnt_target(), self._design.mixture(), PILOT, self._rng
        )
        is_covered = not are_unreliable(known.log_weights)
        excess = self._excess(known)
        capped = WeightedPoints(
            known.points, known.log_density - excess, known.log_weights - excess
        )
        divergence = _divergence(capped)
        if divergence > _FAR_FROM_NORMAL and not self._knows_theta:
            raise UnsafeRouteError("the posterior is far from normal")
        self._design = self._design.towards(capped, MINOR_SHARE, self._first_design, self._rng)
        return is_covered, divergence

    def _learnt_target(self, bias: float = 0.0) -> Target:
        exact = self._target
        return Target(
            exact.dimension,
            exact.log_prior,
            self._surrogate,
            exact.sample_prior,
            costly=self._conditional is not None and not exact.is_theta_cheap,
            is_compiled=False,
            bias=bias,
        )

    def _round(self, goal: Goal) -> Learnt:
        self._add_batch()
        error = self._error()
        goal.report(0.0, f"learning the posterior, error {error.sd:.2g}")
        is_accurate = error.excess(goal) <= 1 and not goal.is_exact
        if not is_accurate:  # one that is must stay the one that was tested
            self._surrogate = self._fitted(self._surrogate)
        if error.typical < _NO_GUIDE:
            is_covered, divergence = self._steer_by_surrogate()
        elif self._knows_theta or len(self._batches) < 4:
            self.steer_by(self._exact())  # a poor surrogate would chase its own errors
            is_covered, divergence = False, np.inf
        else:
            raise UnsafeRouteError("the posterior could not be learnt")
        if is_accurate and not is_covered:
            self._surrogate = self._fitted(self._surrogate)
        tails = self._design.tails().joined(self._first_design.flattened, DEFENSIVE_SHARE)
        return Learnt(
            target=self._learnt_target(error.bias_bound),
            exact=self._exact(),
            log_mass=self._log_mass(),
            bulk=self._design.bulk,
            tails=tails.joined(self._design.far, MINOR_SHARE),
            error=error,
            suffices=is_accurate and is_covered,
            divergence=divergence,
        )

    def learn(self, goal: Goal) -> Learnt:
        """Until the surrogate suffices, or exact draws would be cheaper than more batches.

        A further call learns from more.
        """
        least = self._groups + min(self._groups, _MOST_GROUPS // 4)
        while not (learnt := self._round(goal)).suffices:
            still_needed = self._groups * (learnt.error.excess(goal) ** (1 / _ERROR_POWER) - 1)
            is_far = goal.is_exact or still_needed > _EXACT_COST * goal.min_ess
            can_propose = is_far and learnt.error.typical < _GOOD_PROPOSAL
            if self._groups >= least and (can_propose or self._groups >= _MOST_GROUPS):
                break
        if not self._knows_theta and learnt.error.sd > _UNSEEN_ARM:
            raise UnsafeRouteError("the posterior could not be learnt")
        return learnt
