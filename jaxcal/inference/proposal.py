"""A mixture of Student-t distributions, to propose points from.

It is fitted to weighted points by expectation-maximisation (Cappé et al. 2008).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import gammaln

from jaxcal.arrays import Floats, normalised, resampled
from jaxcal.inference.mode import NEGLIGIBLE_MASS, Mode

COMPONENTS = 12  # enough to follow a banana or a funnel, and quick to evaluate
DEFENSIVE_SHARE = 0.35  # for a wide part of a mixture, which bounds the weights in the tails
MINOR_SHARE = 0.1  # for a part that only insures against what the others lack
WIDER = 1.4  # the sd of a normal density's square root, over its own

# Tails heavier than a posterior's, at a loss of a tenth of the proposals in six dimensions.
_FREEDOM = 8.0
_LEAST_SHARE = 0.02  # so that no component is proposed too rarely to be weighed
_POINTS_A_COORDINATE = 6  # that a component needs, for its covariance to mean something
_EM_STEPS = 4  # from k-means, further steps mostly fit the sample's noise


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24))


def _log_sum(logs: Floats) -> Floats:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def _unusual_axes(white: Floats) -> Floats:
    """Axes scaled by how far from normal the points are along them, by their third and fourth
    moments (Cardoso 1989). Splitting along a normal direction would waste components."""
    count, size = white.shape
    pairs = (white[:, :, None] * white[:, None]).reshape(count, -1)
    skew = white.T @ pairs / count
    peak = (white.T * (white**2).sum(axis=1)) @ white / count - (size + 2) * np.eye(size)
    sizes, axes = np.linalg.eigh(skew @ skew.T + peak @ peak / 4)
    return axes * np.sqrt(np.minimum(sizes.clip(0), 4) + 1e-3)


@dataclass(frozen=True)
class Proposal:
    weights: Floats
    centres: Floats
    covariances: Floats

    @classmethod
    def evenly(cls, centres: Floats, covariances: Floats) -> "Proposal":
        """One component at each centre. A single covariance serves them all."""
        count, size = centres.shape
        covariances = np.broadcast_to(covariances, (count, size, size))
        return cls(np.full(count, 1 / count), centres, covariances)

    @classmethod
    def at_modes(cls, modes: Sequence[Mode]) -> "Proposal":
        """Laplace's approximation at each mode that has some mass."""
        masses = normalised(np.array([mode.log_mass for mode in modes]))
        kept = [mode for mode, mass in zip(modes, masses, strict=True) if mass > NEGLIGIBLE_MASS]
        weights = np.maximum(masses[masses > NEGLIGIBLE_MASS], _LEAST_SHARE)
        return cls(
            weights / weights.sum(),
            np.array([mode.point for mode in kept]),
            np.array([mode.covariance for mode in kept]),
        )

    @classmethod
    def around(
        cls,
        points: Floats,
        components: int,
        rng: np.random.Generator,
        log_weights: Floats | None = None,
    ) -> "Proposal":
        """Fitted to the points, with fewer `components` if they are too few for so many."""
        size = points.shape[1]
        weights = normalised(np.zeros(len(points)) if log_weights is None else log_weights)
        # Points that share their first coordinate, as repeats and groups do, count as one.
        shares = np.bincount(np.unique(points[:, 0], return_inverse=True)[1], weights)
        effective = float(1 / (shares @ shares))
        gaps = points - weights @ points
        overall = (gaps.T * weights) @ gaps
        # Too few points span only a subspace, so their correlations are shrunk.
        trust = min(effective / (2 * size), 1.0)
        overall = trust * overall + np.diag((1 - trust) * np.diag(overall) + 1e-20)
        whole = cls.evenly((weights @ points)[None], overall)
        components = min(components, int(effective / (_POINTS_A_COORDINATE * size)))
        if components < 2:
            return whole
        white = gaps[resampled(weights, min(len(points), 128 * components), rng)]
        white = white @ whole._inverse_roots[0].T
        root = whole._roots[0]
        with warnings.catch_warnings(action="ignore"):
            labels = kmeans2(white @ _unusual_axes(white), components, 4, minit="++", rng=rng)[1]
        centres, covariances = [], []
        for cluster in (white[labels == label] for label in np.unique(labels)):
            centres.append(whole.centres[0] + root @ cluster.mean(axis=0))
            gaps = cluster - cluster.mean(axis=0)
            spread = (gaps.T @ gaps + np.eye(size) / components) / (len(gaps) + 1)
            covariances.append(root @ spread @ root.T)
        mixture = cls.evenly(np.array(centres), np.array(covariances))
        for _ in range(_EM_STEPS):
            mixture = mixture._refitted(points, weights, effective)
        return mixture.joined(whole, MINOR_SHARE)  # which fills the others' gaps

    @cached_property
    def _roots(self) -> Floats:
        return np.array([_root(covariance) for covariance in self.covariances])

    @cached_property
    def _inverse_roots(self) -> Floats:
        return np.linalg.inv(self._roots)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean, and the root of the covariance, that it would have with normal components."""
        mean = self.weights @ self.centres
        gaps = self.centres - mean
        within = np.tensordot(self.weights, self.covariances, 1)
        return mean, _root(within + (gaps.T * self.weights) @ gaps)

    def spanning(self) -> "Proposal":
        """One component with its mean and covariance, and so with far heavier tails."""
        mean, root = self.moments()
        return Proposal.evenly(mean[None], root @ root.T)

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        return Proposal(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.covariances, other.covariances]),
        )

    def with_margin(self, points: Floats, log_weights: Floats) -> "Proposal":
        """One component, whose first coordinates are fitted to these weighted `points` of them.
        The others depend on those as before."""
        centre, root = self.moments()
        size = points.shape[1]
        weights = normalised(log_weights)
        white = np.linalg.solve(root[:size, :size], (points - centre[:size]).T).T
        mean = weights @ white
        spread = np.eye(len(centre))
        effective = 1 / (weights @ weights)
        trust = effective / (effective + size + 2)
        spread[:size, :size] *= 1 - trust
        spread[:size, :size] += trust * ((white - mean).T * weights) @ (white - mean)
        return Proposal.evenly(
            (centre + trust * root[:, :size] @ mean)[None], root @ spread @ root.T
        )

    def widened(self, factor: float) -> "Proposal":
        return Proposal(self.weights, self.centres, factor**2 * self.covariances)

    def with_wider_copy(self, share: float) -> "Proposal":
        return self.joined(self.widened(WIDER), share)

    def _component_log_densities(self, points: Floats) -> Floats:
        size = points.shape[1]
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
        constant -= size / 2 * np.log(_FREEDOM * np.pi)
        columns = points.T.copy()
        squares = np.empty((len(self.weights), len(points)))
        for row, centre, inverse in zip(squares, self.centres, self._inverse_roots, strict=True):
            white = inverse @ (columns - centre[:, None])
            np.einsum("ij,ij->j", white, white, out=row)
        heights = np.log(self.weights) - np.log(np.diagonal(self._roots, 0, 1, 2)).sum(axis=1)
        return constant + heights[:, None] - (_FREEDOM + size) / 2 * np.log(1 + squares / _FREEDOM)

    def log_density(self, points: Floats) -> Floats:
        return _log_sum(self._component_log_densities(points))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.sample_groups(rng, count, 0, 1)[:, 0]

    def sample_groups(
        self, rng: np.random.Generator, count: int, shared: int, group: int
    ) -> Floats:
        """Count × group × coordinate. A group's points share their first `shared` coordinates."""
        size = self.centres.shape[1]
        common = rng.standard_normal((count, 1, shared))
        common /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1, 1)) / _FREEDOM)
        # Given some coordinates of a Student-t, the others are Student-t with more freedom.
        stretch = _FREEDOM + (common**2).sum(axis=2, keepdims=True)
        others = rng.standard_normal((count, group, size - shared))
        others *= np.sqrt(stretch / rng.chisquare(_FREEDOM + shared, (count, group, 1)))
        points = np.concatenate([np.repeat(common, group, axis=1), others], axis=2)
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        for number in np.unique(chosen):
            is_chosen = chosen == number
            points[is_chosen] = self.centres[number] + points[is_chosen] @ self._roots[number].T
        points[:, :, :shared] = points[:, :1, :shared]  # equal to the last bit
        return points

    def _refitted(self, points: Floats, weights: Floats, effective: float) -> "Proposal":
        """One step of expectation-maximisation, trusted as far as the sample size allows."""
        logs = self._component_log_densities(points)
        shares = np.exp(logs - _log_sum(logs)) * weights
        masses = shares.sum(axis=1) + 1e-300
        centres, covariances = [], []
        for share, mass, old_centre, old in zip(
            shares, masses, self.centres, self.covariances, strict=True
        ):
            trust = mass * effective / (mass * effective + points.shape[1] + 2)
            centre = trust * share @ points / mass + (1 - trust) * old_centre
            gaps = points - centre
            centres.append(centre)
            covariances.append(trust * (gaps.T * share) @ gaps / mass + (1 - trust) * old)
        masses = np.maximum(masses, _LEAST_SHARE)
        return Proposal(masses / masses.sum(), np.array(centres), np.array(covariances))
