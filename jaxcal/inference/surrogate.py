"""A cheap stand-in for a costly log-likelihood, learnt from exact values.

Where many θ share a factorisation, the exact values come in groups, and the fit has three parts:

    log L(h, θ) ≈ log L(h*, θ) + a polynomial in θ and h + a Gaussian process in h.

The first is exact, at the mode's hyperparameters h*, if that factorisation can be kept. The second
is fitted to the differences within groups, and the third to what is left of their means. Without
groups, the Gaussian process covers all coordinates (Rasmussen 2003).
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.gp.regression import whitening_of
from jaxcal.gp.smooth import SmoothFit, caution
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import LogDensity

_LEAST_GROUP = 8  # smaller groups say too little about θ to fit it apart
_MOST_DEGREE, _MOST_TERMS = 4, 1100  # more would take longer to fit than a round of likelihoods
_HYPER_DEGREE = 2  # each factorisation gives one value of them, so more would overfit
_DECAY = 0.2  # of a term's size with its degree, as in the Taylor series of a smooth posterior
_RIDGE = 1e-4  # keeps the polynomial determined while points are fewer than terms
_MOST_POINTS = 1000  # for the Gaussian process, whose cost grows as their cube
# Polynomials run wild away from their data. Beyond the points that matter, and this many sd beyond
# the typical one, the fit therefore gives way to a fall of so much for each further sd.
_TRUSTED, _FALL = 4.5, 2.0
# A value this far below the best only needs to be known as low, to within a share of its depth.
_DEEP, _DEEP_SHARE = 12.0, 0.15
_WILD = 4.0  # the fall for each nat by which the fit overshoots every exact value


class Slice(NamedTuple):
    """The exact log-likelihood of θ at the hyperparameters h*."""

    hyper: Floats
    log_likelihood: LogDensity

    def __call__(self, points: Floats) -> Floats:
        return self.log_likelihood(points[:, len(self.hyper) :])


class Exact(NamedTuple):
    """Exact values. Each has the axes group × member."""

    points: Floats
    log_prior: Floats
    log_likelihood: Floats
    offset: Floats  # log L(h*, θ), or zero
    log_proposal: Floats

    @classmethod
    def pooled(cls, parts: Sequence["Exact"]) -> "Exact":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def log_density(self) -> Floats:
        return self.log_prior + self.log_likelihood

    @property
    def flat_points(self) -> Floats:
        return self.points.reshape(-1, self.points.shape[-1])


def _monomials(size: int, shared: int, has_offset: bool) -> Indices:
    """Term × factor: column numbers. Column `size` is the offset, and the next holds ones."""
    degrees = range(1, _MOST_DEGREE + 1)
    most = max(k for k in degrees if k == 1 or comb(size + k, k) <= _MOST_TERMS)
    terms = [
        term
        for degree in range(1, max(most, 2 * has_offset) + 1)
        for term in combinations_with_replacement(range(size), degree)
        if has_offset <= sum(column < shared for column in term) <= min(_HYPER_DEGREE, degree - 1)
    ]
    if has_offset:
        for degree in range(1, _HYPER_DEGREE + 1):
            terms += [(*own, size) for own in combinations_with_replacement(range(shared), degree)]
    return np.array([term + (size + 1,) * (_MOST_DEGREE - len(term)) for term in terms])


class Surrogate:
    """Called with points, it gives their log-likelihoods."""

    def __init__(
        self,
        exact: Exact,
        shape: Proposal,
        shared: int,
        offset: Slice | None,
        previous: "Surrogate | None",
    ) -> None:
        """`shape` says roughly where the posterior lies."""
        self._centre, root = shape.moments()
        # Each hyperparameter keeps an axis, and so a length scale, of its own.
        root[:shared, :shared] = np.diag(np.linalg.norm(root[:shared], axis=1))
        root[shared:, :shared] = 0
        self._whitening, self._shared, self._offset = np.linalg.inv(root).T, shared, offset
        size, groups = len(root), exact.offset.shape
        log_density = np.where(np.isfinite(exact.offset), exact.log_density, -np.inf).ravel()
        best = log_density.argmax()
        matter = exact.flat_points[log_density > log_density[best] - _DEEP - size / 2]
        self._radii = [
            max(np.sqrt(part.shape[1]) + _TRUSTED, np.linalg.norm(part, axis=1).max() + 1)
            for part in np.split((matter - self._centre) @ self._whitening, [shared], axis=1)
        ]
        if offset is not None:
            self._radii[1] = np.sqrt(size - shared) + _TRUSTED
        white, fall = self._white(exact.flat_points)
        is_used = np.isfinite(log_density) & (fall == 0)
        self._highest = exact.log_likelihood.max() + 2
        self._best_offset = exact.offset.flat[best]
        self._level = exact.log_likelihood.flat[best] - self._best_offset
        depth = np.where(is_used, np.minimum(log_density[best] - log_density, 1e30), 0)
        offsets = np.where(is_used, exact.offset.ravel(), self._best_offset)
        values = np.where(is_used, exact.log_likelihood.ravel() - offsets - self._level, 0.0)
        # Errors are allowed to grow beyond the depth at which typical draws lie.
        weights = is_used / (1 + (depth / (size / 2 + 2)) ** 3)
        slack = np.where(is_used, _DEEP_SHARE * np.maximum(depth - _DEEP - size / 2, 0), np.inf)
        self._terms: Indices | None = None
        self._regression: SmoothFit | None = None
        if groups[1] >= _LEAST_GROUP and shared:
            self._terms = _monomials(size, shared, offset is not None)
            features = self._features(white, offsets).reshape(-1, *groups)
            weights = weights.reshape(groups)
            values = self._fit_within(features, values.reshape(groups), weights)
            white, weights = white[:: groups[1], :shared], weights.max(axis=1)
            slack = slack.reshape(groups).min(axis=1)
        elif offset is not None and not shared:
            return  # with no hyperparameters the slice is the whole likelihood
        kept = np.flatnonzero(weights)[-_MOST_POINTS:]
        earlier = previous._regression if previous else None
        self._regression = SmoothFit(white[kept], values[kept], weights[kept], slack[kept], earlier)

    def _white(self, points: Floats) -> tuple[Floats, Floats]:
        """Whitened, and drawn in to where the fit is trusted; and how far the fit falls beyond."""
        white, fall = (points - self._centre) @ self._whitening, np.zeros(len(points))
        for number, part in enumerate(np.split(white, [self._shared], axis=1)):
            radius, most = np.linalg.norm(part, axis=1), self._radii[number]
            part *= (most / np.maximum(radius, most))[:, None]
            if number == 0 or self._offset is None:  # a slice knows θ everywhere
                fall += _FALL * np.maximum(radius - most, 0)
        return white, fall

    def _features(self, white: Floats, offsets: Floats) -> Floats:
        """Term × point."""
        assert self._terms is not None
        depths = np.clip(self._best_offset - offsets, -_DEEP, 10 * _DEEP)
        columns, shared = np.vstack([white.T, depths, np.ones(len(white))]), self._shared
        if self._offset is not None:  # every term must vanish at h*
            gap = self._offset.hyper - self._centre[:shared]
            columns[:shared] -= (gap @ self._whitening[:shared, :shared])[:, None]
        degrees = (self._terms <= white.shape[1]).sum(axis=1)
        features = columns[self._terms[:, 0]] * _DECAY ** np.maximum(degrees - 2, 0)[:, None]
        for factor in self._terms.T[1:]:
            features *= columns[factor]
        return features

    def _fit_within(self, features: Floats, values: Floats, weights: Floats) -> Floats:
        """Fit the polynomial. Returns what it leaves of each group's mean."""
        shares = weights**2 + 1e-200
        shares /= shares.sum(axis=1, keepdims=True)
        means, mean = np.einsum("tgm,gm->tg", features, shares), (values * shares).sum(axis=1)
        centred, wanted = features - means[:, :, None], values - mean[:, None]
        design = (centred * weights).reshape(len(features), -1)
        gram = design @ design.T
        gram += np.diag(_RIDGE + 1e-12 * np.diag(gram))
        whitening = np.asarray(whitening_of(gram))
        self._coefficients = whitening.T @ (whitening @ (design @ (wanted * weights).ravel()))
        errors = np.tensordot(self._coefficients, centred, 1) - wanted
        # Errors within a group go together, so a few of its values count as one.
        self._doubt = whitening * np.sqrt(((errors * weights) ** 2).sum() * 4 / values.size)
        return mean - self._coefficients @ means

    def given(self, points: Floats, offsets: Floats) -> Floats:
        """For points whose `offsets` are known."""
        white, fall = self._white(points)
        values = self._level + offsets - fall
        if self._terms is not None:
            for at in range(0, len(points), 256):  # pieces that fit in a cache
                own = slice(at, at + 256)
                features = self._features(white[own], offsets[own])
                variance = ((self._doubt @ features) ** 2).sum(axis=0)
                values[own] += self._coefficients @ features - caution(variance)
            white = white[:, : self._shared]
        if self._regression is None:
            return values
        values += self._regression(white)
        # Far above every exact value the fit has run wild, and the further, the less it knows.
        return values - _WILD * np.maximum(values - self._highest, 0)

    def __call__(self, points: Floats) -> Floats:
        return self.given(points, self._offset(points) if self._offset else np.zeros(len(points)))
