"""Errors that persist in time, in proportion to the output."""

from dataclasses import field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Floats, Indices, Values, pytree, static
from jaxcal.data import SERIES, label_columns
from jaxcal.gp import markov
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Level, Prepared, Sites
from jaxcal.model.terms.base import Hyperparameter, MarkovTerm, Reference

_UNRELATED_DAYS = 1e5  # far beyond any time scale, so that nothing of the present state is left

_SIDE_BY_SIDE = 1.5  # labels a stamp: groups that follow one another share only a stamp or two


def _default_days(problem: OutputProblem) -> tuple[float, float]:
    data = problem.data
    return problem.whole.simulator.domain.drift_days(data.table.index, data.step_seconds or 1.0)


def _series_columns(inputs: pd.DataFrame) -> tuple[str, ...]:
    """That of the series; or without one, those of any groups that are measured side by side."""
    if SERIES in inputs:
        return (SERIES,)
    return tuple(
        column
        for column in label_columns(inputs)
        if inputs[column].groupby(level=0).nunique().mean() > _SIDE_BY_SIDE
    )


@pytree
class _Drift(MarkovTerm):
    # The hidden columns whose labels tell the series that drift apart, and the labels of each.
    columns: tuple[str, ...] = static()
    series: tuple[tuple[str, ...], ...] = static()
    order: Indices | None

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return problem.noise.kind == "correlated"

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        columns = () if problem.noise.shared else _series_columns(problem.data.inputs)
        labels = problem.prepared.table[list(columns)].itertuples(index=False, name=None)
        series = tuple(dict.fromkeys(labels))
        drift = cls(columns, series, None)
        if len(series) < 2:
            return drift
        return replace(drift, order=np.argsort(drift._numbers(problem.prepared), kind="stable"))

    def lacks_labels(self, table: pd.DataFrame) -> bool:
        return len(self.series) > 1 and not set(self.columns) <= set(table)

    def _numbers(self, prepared: Prepared) -> Indices:
        """Of each row's series. Those that had no part in the calibration follow the others."""
        labels = prepared.table.reindex(columns=list(self.columns))
        if len(self.series) == 1:
            labels = labels.astype(object).fillna(
                dict(zip(self.columns, *self.series, strict=True))
            )
        rows = labels.astype(object).fillna("").itertuples(index=False, name=None)
        numbers = {key: number for number, key in enumerate(self.series)}
        return np.array([numbers.setdefault(key, len(numbers)) for key in rows])

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        days = prepared.days
        points = np.column_stack([days, self._numbers(prepared)]) if self.columns else days
        return Sites(points, level.persistent * level.output)

    def elsewhere(self, sites: Sites) -> Sites:
        return Sites(sites.points + _UNRELATED_DAYS, sites.weights)


@pytree
class FastDrift(_Drift):
    """Over hours to days, as a spell of weather."""

    name = "noise_correlated"

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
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
    """Over months, as dirt, the season or a sensor's ageing."""

    name = "noise_slow"

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        sd, days = "noise_slow_sd", "noise_slow_days"
        size = Prior.or_number(problem.noise.slow_sd, sd, lognormal(0.03, 0.2))
        scale = Prior.or_number(problem.noise.slow_days, days, float(_default_days(problem)[1]))
        return {sd: Hyperparameter(size, "× output"), days: Hyperparameter(scale, "days")}

    def days(self, hyper: Values) -> Array:
        return hyper["noise_slow_days"]


@pytree
class _Wave(_Drift):
    """Of a known period, but with an unknown size and phase that change only slowly."""

    centre: Floats = field(default_factory=lambda: np.zeros(2))

    period_days: ClassVar[float]
    lasting_days: ClassVar[float]

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        """Centred on the calibration's rows, so that it takes nothing from the code's level."""
        wave = super().of(problem, reference)
        weights = wave.sites(problem.prepared, reference.level(problem)).weights
        angle = 2 * np.pi * problem.prepared.days / cls.period_days
        centre = np.array([np.cos(angle), np.sin(angle)]) @ weights / (weights.sum() + 1e-300)
        return replace(wave, centre=centre)

    def _waves(self, days: Array) -> Array:
        angle = 2 * jnp.pi * days / self.period_days
        return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-1) - self.centre

    def variance(self, hyper: Values, sites: Sites) -> Array:
        waves = self._waves(self.days_and_series(sites)[0])
        return super().variance(hyper, sites) * (waves**2).sum(axis=-1)

    def elsewhere(self, sites: Sites) -> Sites:
        return Sites(super().elsewhere(sites).points, 0 * sites.weights)

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        name = f"{cls.name}_sd"
        size = Prior.or_number(getattr(problem.noise, name.removeprefix("noise_")), name)
        return {name: Hyperparameter(size, "× output")}

    def days(self, hyper: Values) -> Array:
        return jnp.asarray(self.lasting_days)

    def process(self, hyper: Values, sites: Sites) -> markov.Process:
        days, loading, timescales, series = super().process(hyper, sites)
        return markov.Process(days, loading * self._waves(days), jnp.tile(timescales, 2), series)


@pytree
class DailyShape(_Wave):
    """An error by the time of day. It would otherwise be taken for an effect of some input that
    follows the day, and be carried into other seasons."""

    name, period_days, lasting_days = "noise_daily", 1.0, 300.0

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return bool(problem.noise.daily_sd)


@pytree
class Season(_Wave):
    """An error by the time of year, which would otherwise pass for part of a trend."""

    name, period_days, lasting_days = "noise_season", 365.25, 2e4

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return bool(problem.noise.season_sd)
