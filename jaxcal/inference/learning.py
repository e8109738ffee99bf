"""Learn a costly posterior from batches of exact values, and find out how well it is known.

Each round draws a batch from the fit so far, from a flattened copy of it, and from far beyond. The
batch first tests that fit, and only then joins the values that the next is learnt from.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcal.arrays import Floats, normalised
from jaxcal.inference import tempering
from jaxcal.inference.batches import SCOUT_SHARE, Design
from jaxcal.inference.coverage import Probes
from jaxcal.inference.importance import are_unreliable, effective_size
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.surrogate import Exact, Slice, Surrogate
from jaxcal.inference.target import Goal, Target, UnsafeRouteError

# With this sd of the log ratio no mean is off by more than the Monte Carlo error of 400 draws.
ERROR_LIMIT = 0.05
# Of the typical error: three proposals in four are then accepted; the fit is a fair guide.
_GOOD_PROPOSAL, _STEERS = 0.45, 1.0
_EVEN = 0.35  # of the groups should count; half do when the design fits perfectly
_STEERING_TURNS = 3  # at most, between two batches, until the design fits
_TYPICAL = 2.0  # a larger error counts as this much in the typical one
_LEAST_ROUND = 32  # groups: a full batch on a GPU, and enough to know the error to a fifth
_GROWTH = 0.4  # of the groups so far, in each later round
_PROPOSING_GROUPS = 300  # as a proposal, a fit can save no more than about as many
_MOST_GROUPS = 700  # fitting more would take as long as evaluating them
_EXACT_COST = 1.6  # likelihoods for an effective draw, when the fit is only a proposal
_STEERING_RATIO = 6.0  # of learnt over design density: the fit must not lead far in one turn
_SEARCH_SHARE = 0.4  # of scouts in the first two batches, unless θ has been surveyed
# In nats of divergence from a normal. Skewed scale parameters stay well below it; beyond it lie
# curved ridges and far tails, whose thin arms random points do not find.
_BENT, _BENT_A_DIMENSION = 0.25, 0.02
_UNSEEN_ARM = 0.5  # an error this large comes from a few points, on an arm that the fit lacks


class Check(NamedTuple):
    """Of log(exact / learnt) over the posterior. Bounds are two standard errors up."""

    error: float  # its sd
    error_bound: float
    bias_bound: float  # its largest covariance with a standardised coordinate
    log_mass: float  # of the exact posterior, over that of the learnt one
    log_mass_error: float
    typical: float  # its sd without the rare large ones, which a proposal can afford


UNKNOWN = Check(np.inf, np.inf, np.inf, 0.0, np.inf, np.inf)


def check(exact: Exact, surrogate: Surrogate) -> Check:
    """Points count by their weight under either posterior, so each sees what the other misses."""
    learnt = surrogate.given(exact.flat_points, exact.offset.ravel())
    learnt = exact.log_prior + learnt.reshape(exact.offset.shape)
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(exact.log_density - learnt, nan=0.0).clip(-30, 30)
    logs = [(own - exact.log_proposal).ravel() for own in (exact.log_density, learnt)]
    if min(map(effective_size, logs)) == 0:
        return UNKNOWN
    weights = np.mean([normalised(own) for own in logs], axis=0).reshape(ratios.shape)

    def average(values: Floats) -> tuple[float, float]:
        """With its standard error. Only groups are independent."""
        mean = (weights * values).sum()
        return mean, float(np.linalg.norm((weights * (values - mean)).sum(axis=1)))

    level, level_error = average(ratios)
    variance, variance_error = average((ratios - level) ** 2)
    bound, biases = np.sqrt(variance + 2 * variance_error), []
    for coordinate in np.moveaxis(exact.points, -1, 0):
        gaps = coordinate - average(coordinate)[0]
        shift, error = average((ratios - level) * gaps / np.sqrt(average(gaps**2)[0] + 1e-300))
        biases.append(abs(shift) + 2 * error)
    if 1 / (weights.sum(axis=1) ** 2).sum() < _LEAST_ROUND / 4:
        bound = np.inf  # so few groups carry the weight that their spread says nothing
    own = normalised(logs[0])
    gaps = ratios.ravel() - np.quantile(ratios.ravel(), 0.5, weights=own, method="inverted_cdf")
    typical = np.sqrt(own @ np.minimum(gaps**2, _TYPICAL**2))
    if 1 / (own.reshape(ratios.shape).sum(axis=1) ** 2).sum() < _LEAST_ROUND / 8:
        typical = _TYPICAL
    bias = min(bound, max(biases))
    return Check(variance**0.5, bound, bias, level + variance / 2, level_error, typical)


class Lesson(NamedTuple):
    learnt: Target
    log_mass: float  # roughly
    proposals: tuple[Proposal, Proposal]  # for its core, and for its tails
    check: Check
    suffices: bool  # to draw from the fit alone
    probes: Probes  # every exact value


def _shortfall(found: Check, goal: Goal) -> float:
    """How many times too large the error is. Bias may take half of a mean's squared error."""
    return max(found.error_bound / ERROR_LIMIT, found.bias_bound * np.sqrt(2 * goal.min_ess))


def _probes(exact: Exact, drawn: Sequence[tuple[Proposal, int]]) -> Probes:
    """Weighed against all batches' densities together (Owen and Zhou 2000)."""
    points, log_density = exact.flat_points, exact.log_density.ravel()
    pooled = reduce(np.logaddexp, (np.log(n) + q.log_density(points) for q, n in drawn))
    return Probes(points, log_density, log_density - pooled)


def _is_even(batch: Exact) -> bool:
    """Whether the batch was drawn from about where its exact values put the posterior."""
    log_weights = logsumexp(batch.log_density - batch.log_proposal, axis=1)
    return effective_size(log_weights) > _EVEN * len(log_weights)


def _log_mass(exact: Exact) -> float:
    return float(logsumexp(exact.log_density - exact.log_proposal) - np.log(exact.offset.size))


def _divergence(probes: Probes) -> float:
    """Kullback and Leibler's, of the normal with the same moments."""
    is_real = np.isfinite(probes.log_density)
    weights, logs = normalised(probes.log_weights[is_real]), probes.log_weights
    gaps = probes.points[is_real] - weights @ probes.points[is_real]
    entropy = 0.5 * np.linalg.slogdet(2 * np.pi * math.e * (gaps.T * weights) @ gaps)[1]
    return weights @ probes.log_density[is_real] - logsumexp(logs) + np.log(len(logs)) + entropy


def _batch(
    target: Target, proposal: Proposal, offset: Slice | None, groups: int, rng: np.random.Generator
) -> Exact:
    points = proposal.sample_groups(rng, groups, target.shared, target.group)
    rows = points.reshape(-1, target.dimension)
    values = (
        target.log_prior(rows),
        target.log_likelihood(rows),
        offset(rows) if offset else np.zeros(len(rows)),
        proposal.log_density(rows),
    )
    return Exact(points, *(own.reshape(points.shape[:2]) for own in values))


class Learner:
    """`thetas` surveys θ at the best mode's hyperparameters."""

    def __init__(
        self,
        target: Target,
        modes: Sequence[Mode],
        thetas: tempering.Survey | None,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._rng, hyper = target, rng, modes[0].point[: target.shared]
        self._design = self._first = Design.first(target, modes, thetas, rng)
        self._is_surveyed, self._offset = thetas is not None, None
        if target.conditional and (thetas or target.is_theta_cheap):
            self._offset = Slice(hyper, target.conditional(hyper))
        self._batches: list[Exact] = []
        self._drawn: list[tuple[Proposal, int]] = []
        self._surrogate: Surrogate | None = None
        self.groups, self.is_bent = 0, False

    def _draw(self) -> Exact:
        """One more batch. Returns them all."""
        least = 1 if self._target.group > 1 else 2
        count = _LEAST_ROUND * max(round(_GROWTH * self.groups / _LEAST_ROUND), least)
        # Unless θ has been surveyed, the first two batches are also its search.
        is_searching = not self._is_surveyed and len(self._batches) < 2
        mixture = self._design.mixture(scouts=_SEARCH_SHARE if is_searching else SCOUT_SHARE)
        self._drawn.append((mixture, count))
        self._batches.append(_batch(self._target, mixture, self._offset, count, self._rng))
        self.groups += count
        exact = Exact.pooled(self._batches)
        if not np.isfinite(exact.log_density + exact.offset).any():
            raise UnsafeRouteError("no proposed point has a finite density")
        return exact

    def heed(self, probes: Probes) -> None:
        """Draw later batches from where these exact values show the posterior to be."""
        self._design = self._design.towards(probes, 0.3, self._first, self._rng)

    def _refit(self, exact: Exact) -> Surrogate:
        shape, shared = self._design.mixture(scouts=0.0), self._target.shared
        return Surrogate(exact, shape, shared, self._offset, self._surrogate)

    def _checked(self, exact: Exact, surrogate: Surrogate) -> Check:
        """Old points test the fit too: they may have found a tail that it could not take in."""
        fresh, old = (check(own, surrogate) for own in (self._batches[-1], exact))
        bound, typical = max(fresh.error_bound, old.error), max(fresh.typical, old.typical)
        return fresh._replace(error_bound=bound, typical=typical)

    def _steer(self, exact: Exact, learnt: Target, found: Check) -> bool:
        """Move the design. Returns whether the last batch went wherever the fit leads."""
        # A poor fit must not steer the batches, or it would chase its own errors.
        if found.typical >= _STEERS:
            if not self._is_surveyed and len(self._batches) > 3:
                raise UnsafeRouteError("the posterior could not be learnt")
            self.heed(_probes(exact, self._drawn))
            return False
        for turn in range(_STEERING_TURNS):
            probes = self._design.probing(learnt, self._rng)
            if turn == 0:
                is_covered = not are_unreliable(probes.log_weights)
            excess = np.maximum(probes.log_weights - _log_mass(exact) - np.log(_STEERING_RATIO), 0)
            probes = Probes(probes.points, probes.log_density - excess, probes.log_weights - excess)
            self.is_bent = _divergence(probes) > _BENT + _BENT_A_DIMENSION * learnt.dimension
            if self.is_bent and not self._is_surveyed:
                raise UnsafeRouteError("the posterior is far from normal")
            self._design = self._design.towards(probes, 0.1, self._first, self._rng)
            if effective_size(probes.log_weights) > 0.7 * _EVEN * len(probes.points):
                break
        return is_covered

    def lesson(self, goal: Goal, is_for_proposing: bool) -> Lesson:
        """Learn until the fit suffices, or until exact draws would be cheaper than more batches.

        A further call learns from at least twice as many. Without a survey of θ, only a nearly
        normal posterior is learnt; any other raises UnsafeRouteError.
        """
        target, least = self._target, 2 * self.groups
        surrogate = self._surrogate or self._refit(self._draw())
        while True:
            found = self._checked(exact := self._draw(), surrogate)
            goal.report(0.0, f"learning the posterior, error {found.error:.2g}")
            shortfall = min(_shortfall(found, goal), 1e6)
            suffices = shortfall <= 1 and not is_for_proposing
            self._surrogate = surrogate = surrogate if suffices else self._refit(exact)
            learnt = Target(target.dimension, target.log_prior, surrogate, target.sample_prior)
            suffices &= self._steer(exact, learnt, found)
            needed = self.groups * (shortfall - 1)  # errors fall about as fast as groups rise
            is_far = is_for_proposing or needed > _EXACT_COST * goal.min_ess
            is_good = found.typical < _GOOD_PROPOSAL and _is_even(self._batches[-1])
            is_good |= self.groups >= _PROPOSING_GROUPS
            is_enough = (is_far and is_good) or self.groups >= _MOST_GROUPS
            if suffices or (is_enough and self.groups >= least):
                break
            if shortfall <= 1:
                self._surrogate = surrogate = self._refit(exact)
        if not self._is_surveyed and found.error > _UNSEEN_ARM:
            raise UnsafeRouteError("the posterior could not be learnt")
        proposals = (
            self._design.core,
            self._design.tails().joined(self._first.flat, 0.25).joined(self._design.scouts, 0.1),
        )
        is_dear = self._offset is not None and not target.is_theta_cheap
        learnt = replace(learnt, costly=is_dear, is_compiled=False, bias=found.bias_bound)
        return Lesson(
            learnt, _log_mass(exact), proposals, found, suffices, _probes(exact, self._drawn)
        )
