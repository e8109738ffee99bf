"""The model as plain arrays: a code, its outputs, and what couples them.

Compiled functions take a `Model` as an argument, so the same compiled code serves any data of
the same shape. `hyper` maps names to values, and `arguments` are what the code makes of θ.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from jaxcal.arrays import Array, Values, pytree, spans_of
from jaxcal.model import laplace
from jaxcal.model.codes.base import Code, Evaluation
from jaxcal.model.coupling import Coupling, coupling_of
from jaxcal.model.output import Output
from jaxcal.model.problem import Problem, Value
from jaxcal.model.rows import Rows
from jaxcal.model.solvers.base import Deletion, Solver
from jaxcal.model.terms.base import Hyperparameter, Reference


@pytree
class Model:
    code: Code
    rows: Rows  # of all observations, so that the code is run once for every output
    outputs: tuple[Output, ...]
    coupling: Coupling

    @classmethod
    def of(
        cls, problem: Problem, code: Code, reference: Reference, solvers: Sequence[Solver]
    ) -> "Model":
        """With one of the `solvers` for each output."""
        outputs = tuple(
            Output.of(output, code.of_output(output.number), reference.of_output(output), solver)
            for output, solver in zip(problem.outputs, solvers, strict=True)
        )
        return cls(code, code.rows(problem.prepared), outputs, coupling_of(code))

    @property
    def is_diagonal(self) -> bool:
        return all(output.is_diagonal for output in self.outputs) and not self.is_iterated

    @property
    def is_iterated(self) -> bool:
        return any(output.is_iterated for output in self.outputs)

    @property
    def has_emulator_error(self) -> bool:
        """Whether the covariance of the observations changes with θ."""
        return any(output.varies for output in self.outputs)

    @property
    def family_parameters(self) -> list[str]:
        """The names in θ that a family of noise reads, and that `hyper` therefore holds too."""
        families = [output.observation.family for output in self.outputs]
        return list(dict.fromkeys(name for family in families for name in family.parameters))

    @property
    def _shares_work(self) -> bool:
        """Whether several θ can have the same hyperparameters, and so one factorisation."""
        return not (self.is_iterated or self.family_parameters)

    def separate(
        self, values: Mapping[str, Value], theta_names: Collection[str]
    ) -> tuple[dict[str, Value], dict[str, Value]]:
        """The hyperparameters, with any of θ that a family of noise reads; and θ."""
        theta = {name: values[name] for name in theta_names}
        hyper = {name: value for name, value in values.items() if name not in theta}
        return hyper | {name: theta[name] for name in self.family_parameters}, theta

    def with_output(self, number: int, output: Output) -> "Model":
        outputs = list(self.outputs)
        outputs[number] = output
        return replace(self, outputs=tuple(outputs))

    def for_likelihood(self) -> "Model":
        """With whatever its solvers can compute once for all likelihoods."""
        return replace(self, outputs=tuple(output.for_likelihood() for output in self.outputs))

    def with_code(self, code: Code) -> "Model":
        """Another that reads the rows alike, and serves all outputs."""
        outputs = (replace(output, code=code) for output in self.outputs)
        return replace(self, code=code, outputs=tuple(outputs))

    def lean(self) -> "Model":
        """Enough for functions that are given the code's `arguments`."""
        outputs = (replace(output, code=output.code.lean()) for output in self.outputs)
        return replace(self, code=self.code.lean(), outputs=tuple(outputs))

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        return {
            name: hyperparameter._replace(output=number)
            for number, output in enumerate(self.outputs)
            for name, hyperparameter in output.hyperparameters(problem.outputs[number]).items()
        }

    def for_many_thetas(self) -> "Model":
        """For a factor that is kept."""
        outputs = (replace(own, solver=own.solver.for_many_thetas(own)) for own in self.outputs)
        return replace(self, outputs=tuple(outputs))

    def factorise(self, hyper: Values) -> Any:
        """The work that all θ share, as a pytree."""
        return self.coupling.factorise(self.outputs, hyper)

    def densities(self, hyper: Values, factor: Any, code: Evaluation) -> Array:
        """The log-likelihood of several θ, given what `factorise` made of the hyperparameters."""
        return self.coupling.densities(self.outputs, hyper, factor, code)

    def log_likelihood(self, hyper: Values, arguments: Values) -> Array:
        """Of several θ that share their hyperparameters."""
        return self.densities(hyper, self.factorise(hyper), self.code.at(self.rows, arguments))

    def normal_at(self, hyper: Values, argument: Values) -> "Model":
        """With the pseudo-observations of this one θ in place of any that are not normal."""
        code = self.code.at_one(self.rows, argument)
        return replace(self, outputs=tuple(self.coupling.normal_at(self.outputs, hyper, code)))

    def neglected(self, hyper: Values, argument: Values) -> Array:
        """What its iterated log-likelihood lacks at this one θ, to the next order."""
        joins = self.coupling.joins(self.outputs, hyper, self.code.at_one(self.rows, argument))
        return sum(map(laplace.pair_correction, joins), jnp.zeros(()))

    def delete(self, hyper: Values, argument: Values, folds: Array, real: Array) -> Deletion:
        """At one θ. `folds` holds the numbers of observations; `real` is false on its padding."""
        code = self.code.at_one(self.rows, argument)
        deletions = []
        spans = spans_of(output.observation for output in self.outputs)
        for output, span in zip(self.outputs, spans, strict=True):
            is_own = real & (folds >= span.start) & (folds < span.stop)
            rows = jnp.clip(folds, span.start, span.stop - 1) - span.start
            own_code = code._replace(outputs=code.outputs[span])
            found = output.delete(output.select(hyper), own_code, rows, is_own)
            by_row = (part * is_own for part in (found.errors, found.variances, found.blurs))
            deletions.append(Deletion(found.log_likelihood, found.held_out, *by_row))
        return Deletion(*(sum(each[1:], each[0]) for each in zip(*deletions, strict=True)))

    @property
    def thetas_a_factorisation(self) -> int:
        """How many values of θ are worth evaluating on each."""
        return self.coupling.thetas_a_factorisation(self.outputs) if self._shares_work else 1

    @property
    def makes_theta_cheap(self) -> bool:
        """Whether ten thousand values of θ at one set of hyperparameters take only a second."""
        return self._shares_work and self.coupling.makes_theta_cheap(self.outputs)

    @property
    def working_bytes(self) -> float:
        """A generous estimate of the memory that one factorisation needs."""
        return sum(output.working_bytes for output in self.outputs)

    def deletion_bytes(self, longest_fold: int) -> float:
        """The memory that `delete` needs; infinite if calibrating again would be quicker."""
        return sum(output.solver.deletion_bytes(output, longest_fold) for output in self.outputs)
