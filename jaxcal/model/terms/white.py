"""Measurement errors that are independent from row to row."""

from typing import Self

import numpy as np

from jaxcal.arrays import Array, Values, pytree, static
from jaxcal.model.priors import Prior, half_normal, lognormal
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Level, Prepared, Sites
from jaxcal.model.terms.base import DiagonalTerm, Hyperparameter, Reference, size_prior


@pytree
class WhiteNoise(DiagonalTerm):
    """Of one size for all rows."""

    name = "noise"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return problem.family.takes("sd")

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        noise = problem.noise
        prior = size_prior(
            "noise_sd", noise, 0.0 if noise.is_known else half_normal(problem.spread)
        )
        share = 0.3 if noise.kind == "correlated" else 0.01 if noise.relative_sd else 0.8
        return {"noise_sd": Hyperparameter(prior, problem.error_unit, residual_share=share)}

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return self.weighted(level.white)


@pytree
class KnownNoise(DiagonalTerm):
    """Of the size that a column of the data gives."""

    column: str = static()

    name = "noise_known"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return problem.noise.sd_column is not None

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        return cls(str(problem.noise.sd_column))

    def sd(self, hyper: Values) -> float:
        return 1.0

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return self.weighted(prepared.table[self.column].to_numpy(float))


@pytree
class RelativeNoise(DiagonalTerm):
    """In proportion to the output: at each θ if it can, else at the least-squares one."""

    name = "noise_relative"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        is_implied = problem.noise.kind == "correlated" and problem.family.takes("relative_sd")
        return is_implied or problem.noise.relative_sd is not None

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        name = "noise_relative_sd"
        prior = Prior.or_number(problem.noise.relative_sd, name, lognormal(0.01, 1.0))
        return {name: Hyperparameter(prior, "× output")}

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return Sites(level.white[:, None], level.white * level.output)

    def at_outputs(self, sites: Sites, means: Array) -> Sites:
        return Sites(sites.points, means * sites.points.prod(axis=-1))  # its sign is squared away


@pytree
class PseudoNoise(DiagonalTerm):
    """The error of the pseudo-observations that a solver takes in place of measurements that are
    not normal (`model/laplace.py`). On all other rows it is zero."""

    name = "pseudo_noise"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return not problem.is_normal

    def sd(self, hyper: Values) -> float:
        return 1.0

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return self.weighted(np.zeros(len(prepared.table)))
