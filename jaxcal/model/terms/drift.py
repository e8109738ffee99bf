"""Errors that persist in time, in proportion to the output."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree, static
from jaxcal.gp import markov
from jaxcal.model import ceilings
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Prepared, Sites
from jaxcal.model.terms.base import Hyperparameter, MarkovTerm, Reference

_SEASON_SD = 0.02  # about what the spectrum and the model's temperature leave unexplained
_SEASON_DAYS = 2e4  # the wave hardly changes over a plant's life
_UNRELATED_DAYS = 1e5  # far beyond any time scale, so that nothing of the present state is left


def _default_days(problem: Problem) -> tuple[float, float]:
    data = problem.data
    return problem.simulator.domain.drift_days(data.table.index, data.step_seconds or 1.0)


@pytree
class _Drift(MarkovTerm):
    is_log: bool = static()  # on the log scale, a share of the output is of one size throughout
    ceilings: Floats  # at the least-squares θ, for each group or for all

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        return problem.noise.kind == "correlated"

    @classmethod
    def of(cls, problem: Problem, reference: Reference) -> Self:
        name = problem.simulator.domain.roles.get("ceiling")
        limits = problem.layout.packed(reference.theta)[name] if name else np.inf
        return cls(problem.family.is_log, np.atleast_1d(limits))

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        """Soiling and the like change nothing while the output is held at a ceiling."""
        outputs = np.exp(reference.clip(max=700)) if self.is_log else np.abs(reference)
        is_free = outputs < ceilings.REACHED * ceilings.at_rows(np.asarray(self.ceilings), prepared)
        return Sites(prepared.days, 1.0 * is_free if self.is_log else is_free * outputs)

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


@pytree
class Season(_Drift):
    """A yearly wave of unknown size and phase, which would otherwise pass for part of a trend."""

    name = "noise_season"

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        is_asked = problem.noise.season_sd is not None or "trend" in problem.simulator.domain.roles
        return problem.noise.kind == "correlated" and is_asked and problem.noise.season_sd != 0

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        size = Prior.or_number(problem.noise.season_sd, "noise_season_sd", _SEASON_SD)
        return {"noise_season_sd": Hyperparameter(size, "× output")}

    def days(self, hyper: Values) -> Array:
        return jnp.asarray(_SEASON_DAYS)

    def process(self, hyper: Values, sites: Sites) -> markov.Process:
        days, loading, timescales = super().process(hyper, sites)
        angle = 2 * jnp.pi * days / 365.25
        waves = jnp.column_stack([jnp.cos(angle), jnp.sin(angle)])
        return markov.Process(days, loading * waves, jnp.tile(timescales, 2))
