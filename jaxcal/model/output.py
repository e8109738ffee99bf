"""One measured output of the code: its terms, its observation, and the solver that suits them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

from jaxcal.arrays import Array, Values, pytree, static
from jaxcal.model import laplace
from jaxcal.model.codes.base import Code, Evaluation
from jaxcal.model.families.base import Family
from jaxcal.model.latent import LatentField
from jaxcal.model.problem import OutputProblem, Value, values_of_output
from jaxcal.model.rows import Level, Prepared, Rows
from jaxcal.model.solvers.base import Deletion, Solver
from jaxcal.model.terms import error_hyperparameters, wanted_terms
from jaxcal.model.terms.base import Hyperparameter, Reference, Term


def rows_for(
    errors: tuple[Term, ...], code: Code, family: Family, prepared: Prepared, level: Level
) -> Rows:
    sites = {term.name: term.sites(prepared, level) for term in errors}
    return Rows(prepared.batch, sites | code.own_sites(prepared), family.inputs(prepared))


@pytree
class Output(LatentField):
    solver: Solver
    suffix: str = static()  # of the names of its hyperparameters

    @classmethod
    def of(
        cls, problem: OutputProblem, code: Code, reference: Reference, solver: Solver
    ) -> "Output":
        errors = tuple(kind.of(problem, reference) for kind in wanted_terms(problem))
        level = reference.level(problem)
        rows = rows_for(errors, code, problem.family, problem.prepared, level)
        return cls(code, errors, rows, problem.observation, solver, problem.suffix)

    def select(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """θ and its own hyperparameters among the `values`, by the names that its terms use."""
        return values_of_output(values, self.suffix)

    def hyperparameters(self, problem: OutputProblem) -> dict[str, Hyperparameter]:
        """By the names that results give them."""
        found = error_hyperparameters(problem)
        for term in self.code.terms:
            found |= term.hyperparameters(problem)
        return {name + self.suffix: hyperparameter for name, hyperparameter in found.items()}

    def for_likelihood(self) -> "Output":
        """With whatever its solver can compute once for all likelihoods."""
        return replace(self, solver=self.solver.for_likelihood(self))

    @property
    def working_bytes(self) -> float:
        """A generous estimate of the memory that one likelihood needs."""
        for_quadrature = laplace.BYTES_A_ROW * len(self.rows) if self.is_iterated else 0
        return self.solver.working_bytes(self) + for_quadrature

    def join(self, hyper: Values, code: Evaluation) -> laplace.Join:
        """At one θ."""
        fitter = self.solver.fitter(self, hyper, code)
        return laplace.Join(self.row_likelihood(hyper), self.each_alone(hyper), fitter)

    def normal_at(self, hyper: Values, code: Evaluation) -> Self:
        """As a solver can take it, at one θ."""
        if not self.is_iterated:
            return self
        return self.with_pseudo(laplace.settled(self.join(hyper, code)))

    def factorise(self, hyper: Values) -> Any:
        """The work that all θ share. Pseudo-observations change with θ, and so leave none."""
        return None if self.is_iterated else self.solver.factorise(self, hyper)

    def densities(self, hyper: Values, factor: Any, code: Evaluation) -> Array:
        """The log-likelihood of several θ."""
        if self.is_iterated:
            return code.at_each(partial(laplace.log_likelihood, self.join, hyper))
        return self.solver.densities(self, hyper, factor, code)

    def delete(self, hyper: Values, code: Evaluation, folds: Array, real: Array) -> Deletion:
        """At one θ. The pseudo-observations of the other rows stay as all the rows made them."""
        if not self.is_iterated:
            return self.solver.delete(self, hyper, code, folds, real)
        join = self.join(hyper, code)
        pseudo = laplace.settled(join)
        corrections = laplace.row_corrections(join, pseudo, join.fitter(pseudo))
        normal = self.solver.delete(self.with_pseudo(pseudo), hyper, code, folds, real)
        return Deletion(
            log_likelihood=normal.log_likelihood + corrections.sum(),
            held_out=normal.held_out + (corrections[folds] * real).sum(axis=1),
            errors=normal.errors + (self.observed - pseudo.means)[folds],
            variances=self.noise_variance(hyper, self.rows.sites)[folds],
            blurs=(normal.variances - pseudo.variances[folds]).clip(0),
        )
