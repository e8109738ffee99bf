"""One measured output of the code: its terms, its observation, and the solver that suits them."""

from collections.abc import Mapping
from dataclasses import replace

from jaxcal.arrays import pytree, static
from jaxcal.model.codes.base import Code
from jaxcal.model.latent import LatentField
from jaxcal.model.problem import OutputProblem, Value, values_of_output
from jaxcal.model.rows import Level, Prepared, Rows
from jaxcal.model.solvers.base import Solver
from jaxcal.model.terms import error_hyperparameters, wanted_terms
from jaxcal.model.terms.base import Hyperparameter, Reference, Term


def rows_for(terms: tuple[Term, ...], prepared: Prepared, level: Level) -> Rows:
    return Rows(prepared.batch, {term.name: term.sites(prepared, level) for term in terms})


@pytree
class Output(LatentField):
    solver: Solver
    suffix: str = static()  # of the names of its hyperparameters

    @classmethod
    def of(
        cls, problem: OutputProblem, code: Code, reference: Reference, solver: Solver
    ) -> "Output":
        errors = tuple(kind.of(problem, reference) for kind in wanted_terms(problem))
        rows = rows_for((*errors, *code.terms), problem.prepared, reference.level(problem))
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
