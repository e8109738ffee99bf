"""Errors that persist in time, in proportion to the output."""

from typing import Self

import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree, static
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Prepared, Sites
from jaxcal.model.terms.base import Hyperparameter, MarkovTerm, Reference

_UNRELATED_DAYS = 1e5  # far beyond any time scale, so that nothing of the present state is left


def _default_days(problem: Problem) -> tuple[float, float]:
    data = problem.data
    return problem.simulator.domain.drift_days(data.table.index, data.step_seconds or 1.0)


@pytree
class _Drift(MarkovTerm):
    is_log: bool = static()  # on the log scale, a share of the output is of one size throughout

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        return problem.noise.kind == "correlated"

    @classmethod
    def of(cls, problem: Problem, reference: Reference) -> Self:
        return cls(problem.family.is_log)

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        return Sites(prepared.days, np.ones(len(reference)) if self.is_log else np.abs(reference))

    def elsewhere(self, sites: Sites) -> Sites:
        return Sites(sites.points + _UNRELATED_DAYS, sites.weights)


@pytree
class FastDrift(_Drift):
    """Over hours to days, as a spell of weather."""

    name = "noise_correlated"

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        sd, hours = "noise_correlated_sd", "noise_correlated_hours"
        size = Prior.or_number(problem.noise.correlated_sd, sd, lognormal(0.02, 1.0))
        usual = lognormal(24 * _default_days(problem)[0], 1.0)
        scale = Prior.or_number(problem.noise.correlated_hours, hours, usual)
        return {
            sd: Hyperparameter(size, "× output"),
            hours: Hyperparameter(scale, "h", "timescale"),
        }

    def days(self, hyper: Values) -> Array:
        return hyper["noise_correlated_hours"] / 24


@pytree
class SlowDrift(_Drift):
    """Over months, as soiling, the season or a sensor's ageing."""

    name = "noise_slow"

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        sd, days = "noise_slow_sd", "noise_slow_days"
        size = Prior.or_number(problem.noise.slow_sd, sd, lognormal(0.03, 0.2))
        scale = Prior.or_number(problem.noise.slow_days, days, float(_default_days(problem)[1]))
        return {sd: Hyperparameter(size, "× output"), days: Hyperparameter(scale, "days")}

    def days(self, hyper: Values) -> Array:
        return hyper["noise_slow_days"]
