"""The code's structural error δ(x), a Gaussian process (Kennedy and O'Hagan 2001)."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, UnitBox, Values, pytree, static
from jaxcal.gp.dense import Factor, add_diagonal
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.kernels import correlation
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.priors import Prior, half_normal, lognormal
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Axes, Level, Prepared, Sites
from jaxcal.model.terms import base
from jaxcal.model.terms.base import Features, Hyperparameter, Reference, SumMoments, Weights
from jaxcal.settings import errors


def _constraint(problem: OutputProblem) -> str | None:
    return problem.discrepancy.constraint if problem.discrepancy else None


def _settings_and_inputs(problem: OutputProblem) -> tuple[errors.Discrepancy, tuple[str, ...]]:
    settings = problem.discrepancy
    assert settings is not None
    return settings, settings.inputs or tuple(problem.prepared.coordinates)


@pytree
class Discrepancy(base.SmoothTerm, base.ErrorTerm):
    kernel: str = static()
    lengthscales: tuple[str, ...] = static()
    axes: Axes
    trend_sds: Array  # of the linear mean's coefficients, which are integrated out; maybe none

    name = source = "discrepancy"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return _constraint(problem) == "none"

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference, *constraint: Any) -> Self:
        settings, names = _settings_and_inputs(problem)
        return cls(
            settings.kernel,
            base.lengthscale_names("discrepancy", names, settings.isotropic),
            Axes(names, UnitBox.around(problem.prepared.variables(names))),
            np.full((1 + len(names)) * (settings.mean == "linear"), problem.spread),
            *constraint,
        )

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        settings, names = _settings_and_inputs(problem)
        lengthscales = base.lengthscale_names("discrepancy", names, settings.isotropic)
        size = base.size_prior("discrepancy_sd", settings, half_normal(0.5 * problem.spread))
        scale = Prior.or_number(settings.lengthscale, lengthscales[0], lognormal(0.3, 0.7))
        rho = Prior.or_number(settings.rho, "discrepancy_rho", positive=False)
        return {
            "discrepancy_sd": Hyperparameter(size, problem.error_unit, "amplitude", 0.8),
            **dict.fromkeys(lengthscales, Hyperparameter(scale, role="lengthscale")),
            "discrepancy_rho": Hyperparameter(rho),
        }

    @property
    def variables(self) -> tuple[str, ...]:
        return self.axes.names

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return Sites(self.axes.points(prepared), np.ones(len(prepared.table)))

    def _scales(self, hyper: Values) -> Array:
        return jnp.stack([hyper[name] for name in self.lengthscales])

    def _trend(self, x: Array) -> Array:
        return self.trend_sds * GaussianEmulator.input_basis(x)[:, : len(self.trend_sds)]

    def _removed(self, plain: Array) -> Callable[[Array], Array]:
        """A constraint conditions δ on made-up observations. With r the function returned, it
        takes r(k_a)ᵀ r(k_b) from the correlation of a and b, whose columns of `plain` are k."""
        return lambda cross: cross[:0]

    def covariance(self, hyper: Values, theta: Values, sites: Sites) -> base.Covariance:
        x, scales, variance = sites.points, self._scales(hyper), hyper["discrepancy_sd"] ** 2
        plain, trend = correlation(self.kernel, x, x, scales), self._trend(x)
        removed = self._removed(plain)
        lost = removed(plain)

        def of_sum(new: Sites) -> SumMoments:
            points, weights = new
            cross = base.weighted_rows(weights, correlation(self.kernel, points, x, scales))
            own = weights @ correlation(self.kernel, points, points, scales) @ weights
            new_lost, new_trend = removed(cross), weights @ self._trend(points)
            return SumMoments(
                0.0,
                variance * (cross - new_lost @ lost) + trend @ new_trend,
                variance * (own - new_lost @ new_lost) + new_trend @ new_trend,
            )

        return base.Covariance(0.0, variance * (plain - lost.T @ lost) + trend @ trend.T, of_sum)

    def features(self, hyper: Values, inducing: Array) -> Callable[[Array], Features]:
        unit = base.unit_features(self.kernel, inducing, self._scales(hyper))
        sd = hyper["discrepancy_sd"]

        def features(x: Array) -> Features:
            carried, missed = unit(x)
            return Features(jnp.hstack([sd * carried, self._trend(x)]), sd**2 * missed)

        return features

    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        return Weights(jnp.zeros(len(moments)), None)

    def paths(
        self, hyper: Values, inducing: Array, weights: Array, prior: Cosines
    ) -> Callable[[Array], Array]:
        of_points, of_trend = jnp.split(weights, [len(inducing)])
        unit = base.unit_paths(self.kernel, inducing, self._scales(hyper), of_points, prior)
        return lambda x: hyper["discrepancy_sd"] * unit(x) + self._trend(x) @ of_trend


@pytree
class OrthogonalDiscrepancy(Discrepancy):
    """Plumlee (2017): δ has no part along ∂f/∂θ, so that θ keeps its least-squares meaning."""

    slopes: Array

    needs_slopes = is_constrained = True

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return _constraint(problem) == "orthogonal"

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference, *constraint: Any) -> Self:
        return super().of(problem, reference, reference.slopes)

    def _removed(self, plain: Array) -> Callable[[Array], Array]:
        along = Factor.of(add_diagonal(self.slopes.T @ plain @ self.slopes, 1e-10))
        return lambda cross: along.whiten(self.slopes.T @ cross)

    def constrained_against(self, features: Array, rows: Array) -> Array:
        return self.slopes[rows]

    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        directions = jnp.linalg.qr(moments)[0]
        return Weights(jnp.zeros(len(moments)), jnp.eye(len(moments)) - directions @ directions.T)


@pytree
class ScaledDiscrepancy(Discrepancy):
    """Gu and Wang (2018): δ is drawn towards zero, as if seen to be so with variance n / λ."""

    nugget: Array  # n / λ

    is_constrained = True

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return _constraint(problem) == "scaled"

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference, *constraint: Any) -> Self:
        scaling = problem.discrepancy.scaling if problem.discrepancy else None
        nugget = len(reference.outputs) / scaling if scaling else 2.0
        return super().of(problem, reference, np.array(nugget))

    def _removed(self, plain: Array) -> Callable[[Array], Array]:
        return Factor.of(add_diagonal(plain, self.nugget)).whiten

    def constrained_against(self, features: Array, rows: Array) -> Array:
        return features

    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        precision = moments / (self.nugget * hyper["discrepancy_sd"] ** 2 + 1e-300)
        root = Factor.of(add_diagonal(precision, 1.0)).whiten(jnp.eye(len(moments))).T
        return Weights(jnp.zeros(len(moments)), root)
