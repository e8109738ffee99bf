"""The model as plain arrays: y = ρ f(x, θ) + the sum of its terms.

Compiled functions take a `Model` as an argument, so the same compiled code serves any data of
the same shape. `hyper` and `theta` are mappings from names to values.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree, static
from jaxcal.gp.markov import Process
from jaxcal.model.codes import Code, rho
from jaxcal.model.families import Family
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Prepared, Rows, Sites
from jaxcal.model.terms import TERMS
from jaxcal.model.terms.base import (
    DiagonalTerm,
    ErrorTerm,
    Hyperparameter,
    LowRankTerm,
    MarkovTerm,
    Reference,
    Term,
)

if TYPE_CHECKING:
    from jaxcal.model.solvers.base import Solver

Kind = TypeVar("Kind", bound=Term)
Value = TypeVar("Value")


def rows_for(terms: tuple[Term, ...], prepared: Prepared, reference: Floats) -> Rows:
    """`reference` is the code's output on the `prepared` rows at the least-squares θ."""
    return Rows(prepared.batch, {term.name: term.sites(prepared, reference) for term in terms})


@pytree
class Model:
    code: Code
    errors: tuple[ErrorTerm, ...]
    solver: "Solver"
    rows: Rows
    observed: Floats  # on the family's own scale
    family: Family = static()

    @classmethod
    def of(cls, problem: Problem, code: Code, reference: Reference, solver: "Solver") -> "Model":
        errors = tuple(kind.of(problem, reference) for kind in TERMS if kind.is_wanted(problem))
        rows = rows_for((*errors, *code.terms), problem.prepared, reference.outputs)
        return cls(
            code, errors, solver, rows, problem.family.link(problem.data.observed), problem.family
        )

    @property
    def parts(self) -> tuple["Model", ...]:
        """One for each output."""
        return (self,)

    def with_parts(self, parts: Sequence["Model"]) -> "Model":
        return parts[0]

    def own(self, values: Mapping[str, Value], number: int) -> dict[str, Value]:
        """The `values` that the part of this `number` knows, by the names that it has for them."""
        return dict(values)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.errors, *self.code.terms)

    def having(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def markov(self) -> list[MarkovTerm]:
        return self.having(MarkovTerm)

    @property
    def low_rank(self) -> list[LowRankTerm]:
        """Any that varies with θ comes last."""
        return self.having(LowRankTerm)

    @property
    def varies(self) -> bool:
        """Whether its covariance changes with θ."""
        return any(term.varies for term in self.low_rank)

    @property
    def is_diagonal(self) -> bool:
        return not (self.markov or self.low_rank)

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        found = {k: v for term in self.terms for k, v in term.hyperparameters(problem).items()}
        if name := self.family.shape_name:
            found[name] = Hyperparameter(self.family.shape_prior(problem.noise))
        return found

    def residuals(self, hyper: Values, thetas: Values) -> Array:
        """Row × θ: what the terms have to explain."""
        return (self.observed - rho(hyper) * self.code.outputs(self.rows, thetas)).T

    def residuals_at(self, hyper: Values, theta: Values) -> Array:
        return self.residuals(hyper, {name: value[None] for name, value in theta.items()})[:, 0]

    def white_variance(
        self, hyper: Values, sites: Mapping[str, Sites], means: Array | None = None
    ) -> Array:
        """Of the diagonal terms that `sites` holds. A diagonal model gives the code's `means`."""
        terms = [term for term in self.having(DiagonalTerm) if term.name in sites]
        if means is None:
            return jnp.asarray(sum(term.variance(hyper, sites[term.name]) for term in terms))
        each = (own.variance(hyper, own.at_outputs(sites[own.name], means)) for own in terms)
        return sum(each, np.zeros(()))

    def drift(self, hyper: Values, sites: Mapping[str, Sites]) -> Process | None:
        """The Markov terms that `sites` holds, as one process."""
        parts = [
            term.process(hyper, sites[term.name]) for term in self.markov if term.name in sites
        ]
        return Process.sum_of(parts) if parts else None
