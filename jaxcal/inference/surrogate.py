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
from jaxcal.inference.target import LogDensity, Target

_LEAST_GROUP = 8  # smaller groups say too little about θ to fit it apart
_MOST_DEGREE = 4
_HYPER_DEGREE = 2  # each factorisation gives one value of them, so more would overfit
_MOST_TERMS = 1100  # or points of the Gaussian process: more take longer than a round of values
_DECAY = 0.2  # of a term's size with its degree, as in the Taylor series of a smooth posterior
_RIDGE = 1e-4  # keeps the polynomial determined while points are fewer than terms
# Polynomials run wild away from their data. Beyond the points that matter, and this many sd beyond
# the typical one, the fit therefore gives way to a fall of so much for each further sd.
_TRUSTED, _FALL = 4.5, 2.0
_DEEP = 12.0  # a point this far below the typical draw does not matter


class Conditional(NamedTuple):
    """The exact log-likelihood of θ at the hyperparameters h*."""

    hyper: Floats
    log_likelihood: LogDensity

    def __call__(self, points: Floats) -> Floats:
        return self.log_likelihood(points[:, len(self.hyper) :])


class Evaluations(NamedTuple):
    """Exact values. Each has the axes group × member."""

    points: Floats
    log_prior: Floats
    log_likelihood: Floats
    offset: Floats  # log L(h*, θ), or zero
    log_proposal: Floats

    @classmethod
    def drawn(
        cls,
        target: Target,
        conditional: Conditional | None,
        proposal: Proposal,
        groups: int,
        rng: np.random.Generator,
    ) -> "Evaluations":
        points = proposal.sample_groups(rng, groups, target.shared, target.group)
        flat = points.reshape(-1, target.dimension)
        offset = conditional(flat) if conditional else np.zeros(len(flat))
        values = (
            target.log_prior(flat),
            target.log_likelihood(flat),
            offset,
            proposal.log_density(flat),
        )
        return cls(points, *(column.reshape(points.shape[:2]) for column in values))

    @classmethod
    def pooled(cls, parts: Sequence["Evaluations"]) -> "Evaluations":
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
            terms += [
                (*term, size) for term in combinations_with_replacement(range(shared), degree)
            ]
    return np.array([term + (size + 1,) * (_MOST_DEGREE - len(term)) for term in terms])


class _Polynomial:
    """Fitted to the differences within groups. Its columns are coordinate × point."""

    def __init__(self, terms: Indices, columns: Floats, values: Floats, weights: Floats) -> None:
        """`values` and `weights` are group × member."""
        self._terms = terms
        degrees = (terms < len(columns) - 1).sum(axis=1)
        self._sizes = _DECAY ** np.maximum(degrees - 2, 0)[:, None]
        features = self._features(columns).reshape(-1, *values.shape)
        shares = weights**2 + 1e-200
        shares /= shares.sum(axis=1, keepdims=True)
        mean_features = np.einsum("tgm,gm->tg", features, shares)
        mean_values = (values * shares).sum(axis=1)
        design = ((features - mean_features[:, :, None]) * weights).reshape(len(terms), -1)
        wanted = ((values - mean_values[:, None]) * weights).ravel()
        gram = design @ design.T
        gram += np.diag(_RIDGE + 1e-12 * np.diag(gram))
        whitening = np.asarray(whitening_of(gram))
        self._coefficients = whitening.T @ (whitening @ (design @ wanted))
        # Errors within a group go together, so four of its values count as one.
        variance = 4 * np.mean((self._coefficients @ design - wanted) ** 2)
        self._error_root = whitening * np.sqrt(variance)
        self.unexplained_means = mean_values - self._coefficients @ mean_features

    def _features(self, columns: Floats) -> Floats:
        features = columns[self._terms[:, 0]] * self._sizes
        for factor in self._terms.T[1:]:
            features *= columns[factor]
        return features

    def _cautious(self, columns: Floats) -> Floats:
        features = self._features(columns)
        variances = ((self._error_root @ features) ** 2).sum(axis=0)
        return self._coefficients @ features - caution(variances)

    def __call__(self, columns: Floats) -> Floats:
        pieces = np.array_split(columns, 1 + columns.shape[1] // 256, axis=1)  # that fit in a cache
        return np.concatenate(list(map(self._cautious, pieces)))


class Surrogate:
    """Called with points, it gives their log-likelihoods."""

    def __init__(
        self,
        exact: Evaluations,
        extent: Proposal,
        shared: int,
        conditional: Conditional | None,
        previous: "Surrogate | None",
    ) -> None:
        """`extent` says roughly where the posterior lies."""
        self._shared = shared
        self._conditional = conditional
        self._centre, root = extent.moments()
        # Each hyperparameter keeps an axis, and so a length scale, of its own.
        root[:shared, :shared] = np.diag(np.linalg.norm(root[:shared], axis=1))
        root[shared:, :shared] = 0
        self._whitening = np.linalg.inv(root).T

        log_density = np.where(np.isfinite(exact.offset), exact.log_density, -np.inf).ravel()
        best = log_density.argmax()
        depths = np.minimum(log_density[best] - log_density, 1e30)
        typical_depth = len(root) / 2
        self._radii = self._trusted_radii(exact.flat_points[depths < typical_depth + _DEEP])
        self._best_offset = exact.offset.flat[best]
        self._level = exact.log_likelihood.flat[best] - self._best_offset

        white, fall = self._whitened(exact.flat_points)
        is_used = np.isfinite(log_density) & (fall == 0)
        offsets = np.where(is_used, exact.offset.ravel(), self._best_offset)
        values = np.where(is_used, exact.log_likelihood.ravel() - offsets - self._level, 0.0)
        # Errors are allowed to grow beyond the depth at which typical draws lie.
        weights = is_used / (1 + (depths / (typical_depth + 2)) ** 3)

        self._polynomial = None
        shape = exact.offset.shape
        if shape[1] >= _LEAST_GROUP and shared:
            terms = _monomials(len(root), shared, conditional is not None)
            columns = self._columns(white, offsets)
            self._polynomial = _Polynomial(
                terms, columns, values.reshape(shape), weights.reshape(shape)
            )
            white = white[:: shape[1], :shared]
            values = self._polynomial.unexplained_means
            weights = weights.reshape(shape).max(axis=1)
        self._process: SmoothFit | None = None
        if shared or conditional is None:  # or else the conditional is the whole likelihood
            kept = np.flatnonzero(weights)[-_MOST_TERMS:]
            start = previous._process if previous else None
            self._process = SmoothFit(white[kept], values[kept], weights[kept], start)

    def _trusted_radii(self, points: Floats) -> list[float]:
        """Of the hyperparameters and of θ, given the `points` that matter."""
        parts = np.split((points - self._centre) @ self._whitening, [self._shared], axis=1)
        usual = [np.sqrt(part.shape[1]) + _TRUSTED for part in parts]
        farthest = [np.linalg.norm(part, axis=1).max() + 1 for part in parts]
        return [
            max(usual[0], farthest[0]),
            usual[1] if self._conditional else max(usual[1], farthest[1]),
        ]

    def _whitened(self, points: Floats) -> tuple[Floats, Floats]:
        """Drawn in to where the fit is trusted; and how far the fit falls beyond that."""
        white = (points - self._centre) @ self._whitening
        excesses = []
        for part, trusted in zip(np.split(white, [self._shared], axis=1), self._radii, strict=True):
            radii = np.maximum(np.linalg.norm(part, axis=1), trusted)
            part *= (trusted / radii)[:, None]
            excesses.append(radii - trusted)
        # A conditional knows θ everywhere.
        return white, _FALL * (excesses[0] if self._conditional else excesses[0] + excesses[1])

    def _columns(self, white: Floats, offsets: Floats) -> Floats:
        """The polynomial's."""
        depths = np.clip(self._best_offset - offsets, -_DEEP, 10 * _DEEP)
        columns = np.vstack([white.T, depths, np.ones(len(white))])
        if self._conditional is not None:  # every term must vanish at h*
            hyper = slice(self._shared)
            gap = self._conditional.hyper - self._centre[hyper]
            columns[hyper] -= (gap @ self._whitening[hyper, hyper])[:, None]
        return columns

    def given(self, points: Floats, offsets: Floats) -> Floats:
        """For points whose `offsets` are known."""
        white, fall = self._whitened(points)
        values = self._level + offsets - fall
        if self._polynomial is not None:
            values += self._polynomial(self._columns(white, offsets))
            white = white[:, : self._shared]
        if self._process is not None:
            values += self._process(white)
        return values

    def __call__(self, points: Floats) -> Floats:
        offsets = self._conditional(points) if self._conditional else np.zeros(len(points))
        return self.given(points, offsets)
