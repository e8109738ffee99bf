"""Measurement errors that are independent from row to row."""

from typing import Self

import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree, static
from jaxcal.model.ceilings import held_share
from jaxcal.model.priors import Prior, half_normal, lognormal
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Prepared, Sites
from jaxcal.model.terms.base import DiagonalTerm, Hyperparameter, Reference, size_prior

_LEAST_SCATTER = 0.001  # a logger may repeat a limit exactly, but no meter is as good as that


@pytree
class WhiteNoise(DiagonalTerm):
    """Of one size for all rows."""

    name = "noise"

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        return not problem.family.is_count

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        noise = problem.noise
        prior = size_prior(
            "noise_sd", noise, 0.0 if noise.is_known else half_normal(problem.spread)
        )
        share = 0.3 if noise.kind == "correlated" else 0.01 if noise.relative_sd else 0.8
        return {"noise_sd": Hyperparameter(prior, problem.error_unit, residual_share=share)}

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        return self.weighted(1 - held_share(prepared))


@pytree
class KnownNoise(DiagonalTerm):
    """Of the size that a column of the data gives."""

    column: str = static()

    name = "noise_known"

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        return problem.noise.sd_column is not None

    @classmethod
    def of(cls, problem: Problem, reference: Reference) -> Self:
        return cls(str(problem.noise.sd_column))

    def sd(self, hyper: Values) -> float:
        return 1.0

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        return self.weighted(prepared.table[self.column].to_numpy(float))


@pytree
class RelativeNoise(DiagonalTerm):
    """In proportion to the output: at each θ if it can, else at the least-squares one."""

    name = "noise_relative"

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        is_implied = problem.noise.kind == "correlated" and not problem.family.is_log
        return is_implied or problem.noise.relative_sd is not None

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        name = "noise_relative_sd"
        prior = Prior.or_number(problem.noise.relative_sd, name, lognormal(0.01, 1.0))
        return {name: Hyperparameter(prior, "× output")}

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        free = 1 - held_share(prepared)
        return Sites(free[:, None], free * np.abs(reference))

    def at_outputs(self, sites: Sites, means: Array) -> Sites:
        return Sites(sites.points, means * sites.points.prod(axis=-1))  # its sign is squared away


@pytree
class PlateauNoise(DiagonalTerm):
    """The scatter of the rows that were measured at a ceiling. It is far below that of the
    others, and often none at all, so one size for both would be too small for those."""

    scatter: float  # as a share of the output
    is_log: bool = static()

    name = "noise_plateau"

    @staticmethod
    def is_wanted(problem: Problem) -> bool:
        return bool(held_share(problem.prepared).any()) and not problem.family.is_count

    @classmethod
    def of(cls, problem: Problem, reference: Reference) -> Self:
        held, family = held_share(problem.prepared), problem.family
        shares = problem.data.observed[held > 0] / family.inverse(reference.outputs[held > 0]) - 1
        scatter = np.sqrt(np.average(shares**2, weights=held[held > 0]))
        return cls(max(float(scatter), _LEAST_SCATTER), family.is_log)

    def sd(self, hyper: Values) -> float:
        return self.scatter

    def sites(self, prepared: Prepared, reference: Floats) -> Sites:
        return self.weighted(held_share(prepared) * (1.0 if self.is_log else np.abs(reference)))
