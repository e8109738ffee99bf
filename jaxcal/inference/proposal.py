"""A mixture of Student-t distributions, to propose points from."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

from jaxcal.arrays import Floats, normalised
from jaxcal.inference.mode import Mode


def _root(covariance: Floats) -> Floats:
    return np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-24))


@dataclass(frozen=True)
class Proposal:
    weights: Floats
    centres: Floats
    covariances: Floats
    freedom: float = 8.0

    @classmethod
    def at_modes(cls, modes: Sequence[Mode]) -> "Proposal":
        masses = normalised(np.array([mode.log_mass for mode in modes]))
        kept = [mode for mode, mass in zip(modes, masses, strict=True) if mass > 1e-6]
        # Laplace's estimate of a mass is rough, so no mode is proposed very rarely.
        weights = np.maximum(masses[masses > 1e-6], 0.05)
        return cls(
            weights / weights.sum(),
            np.array([mode.point for mode in kept]),
            np.array([mode.covariance for mode in kept]),
        )

    @classmethod
    def around(cls, points: Floats, components: int, rng: np.random.Generator) -> "Proposal":
        """Fitted to equally weighted points, with one component that spans them all."""
        overall = np.atleast_2d(np.cov(points.T)) + 1e-20 * np.eye(points.shape[1])
        whole = cls(np.ones(1), points.mean(axis=0)[None], overall[None])
        components = min(components, len(np.unique(points, axis=0)) // (10 * points.shape[1]))
        if components < 2:
            return whole
        white = solve_triangular(_root(overall), points.T, lower=True).T
        with warnings.catch_warnings(action="ignore"):
            labels = kmeans2(white, components, minit="++", rng=rng)[1]
        centres = np.array([points[labels == label].mean(axis=0) for label in np.unique(labels)])
        count = len(centres)
        mixture = cls(
            np.full(count, 1 / count), centres, np.repeat(overall[None] / count, count, 0)
        )
        for _ in range(8):
            mixture = mixture.refitted(points, np.full(len(points), 1 / len(points)), len(points))
        return mixture.joined(whole, 0.1)

    @cached_property
    def _roots(self) -> Floats:
        return np.array([_root(covariance) for covariance in self.covariances])

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        return Proposal(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.covariances, other.covariances]),
            self.freedom,
        )

    def widened(self, factor: float) -> "Proposal":
        return Proposal(self.weights, self.centres, factor**2 * self.covariances, self.freedom)

    def _component_log_densities(self, points: Floats) -> Floats:
        size, freedom = points.shape[1], self.freedom
        constant = (
            gammaln((freedom + size) / 2)
            - gammaln(freedom / 2)
            - size / 2 * np.log(freedom * np.pi)
        )
        rows = []
        for centre, inverse in zip(self.centres, np.linalg.inv(self._roots), strict=True):
            squares = (((points - centre) @ inverse.T) ** 2).sum(axis=1)
            tail = (freedom + size) / 2 * np.log1p(squares / freedom)
            rows.append(constant + np.log(np.diag(inverse)).sum() - tail)
        return np.array(rows) + np.log(self.weights)[:, None]

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self._component_log_densities(points), axis=0)

    def sample(
        self, rng: np.random.Generator, count: int, shared: int = 0, group: int = 1
    ) -> Floats:
        """`count` groups of points; those of a group share their first `shared` coordinates."""
        size = self.centres.shape[1]
        common = rng.standard_normal((count, 1, shared))
        common /= np.sqrt(rng.chisquare(self.freedom, (count, 1, 1)) / self.freedom)
        # Given some coordinates of a Student-t, the others are Student-t with more freedom.
        stretch = self.freedom + (common**2).sum(axis=2, keepdims=True)
        own = rng.standard_normal((count, group, size - shared))
        own *= np.sqrt(stretch / rng.chisquare(self.freedom + shared, (count, group, 1)))
        standard = np.concatenate([np.repeat(common, group, axis=1), own], axis=2)
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        roots = self._roots[chosen]
        points = self.centres[chosen][:, None] + standard @ roots.swapaxes(1, 2)
        points[:, :, :shared] = points[:, :1, :shared]  # equal to the last bit
        return points

    def refitted(self, points: Floats, weights: Floats, effective: float) -> "Proposal":
        """One step of expectation-maximisation, trusted as far as the sample size allows."""
        logs = self._component_log_densities(points)
        shares = np.exp(logs - logsumexp(logs, axis=0)) * weights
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
        masses = np.maximum(masses, 0.02)
        return Proposal(
            masses / masses.sum(), np.array(centres), np.array(covariances), self.freedom
        )
