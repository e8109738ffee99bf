"""Several outputs. They are independent given θ, so each has a model and a solver of its own.

The code is run once for all of them. An output's hyperparameters carry its name: `noise_sd[hare]`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Values, pytree, static
from jaxcal.model.codes import Code, HostCode
from jaxcal.model.families import Family
from jaxcal.model.model import Model, Value
from jaxcal.model.posedness import RESERVED
from jaxcal.model.problem import Problem
from jaxcal.model.solvers.base import Deletion, Solver
from jaxcal.model.terms.base import Hyperparameter, Reference, Term


@pytree
class ByOutput(Solver):
    """The covariance is block diagonal."""

    parts: tuple[Model, ...]

    @staticmethod
    def suits(model: Model, is_small: bool) -> bool:
        return len(model.parts) > 1

    def _with_outputs(self, model: Model, thetas: Values) -> Iterator[tuple[Model, Values]]:
        """Each part, and what stands for θ in it. An emulator is a part's own."""
        outputs, start = model.code.outputs(model.rows, thetas), 0
        for part in self.parts:
            own = {"outputs": outputs[:, start : (start := start + len(part.observed))]}
            yield (part, thetas) if part.varies else (replace(part, code=HostCode()), own)

    def factorise(self, model: Model, hyper: Values) -> Any:
        factors = [p.solver.factorise(p, model.own(hyper, n)) for n, p in enumerate(self.parts)]
        return factors if any(own is not None for own in factors) else None

    def densities(self, model: Model, hyper: Values, factor: Any, thetas: Values) -> Array:
        each = [
            part.solver.densities(part, model.own(hyper, n), factor and factor[n], own)
            for n, (part, own) in enumerate(self._with_outputs(model, thetas))
        ]
        return sum(each[1:], each[0])

    def delete(
        self, model: Model, hyper: Values, theta: Values, folds: Array, real: Array
    ) -> Deletion:
        thetas, start, each = {name: value[None] for name, value in theta.items()}, 0, []
        for number, (part, own) in enumerate(self._with_outputs(model, thetas)):
            count, point = len(part.observed), {name: value[0] for name, value in own.items()}
            is_own = real & (folds >= start) & (folds < start + count)
            rows = jnp.clip(folds - start, 0, count - 1)
            found = part.solver.delete(part, model.own(hyper, number), point, rows, is_own)
            each.append((*found[:2], found.errors * is_own, found.variances * is_own))
            start += count
        return Deletion(*(sum(own[1:], own[0]) for own in zip(*each, strict=True)))

    def makes_theta_cheap(self, model: Model) -> bool:
        tied = [part for part in self.parts if not part.is_diagonal]
        return bool(tied) and all(part.solver.makes_theta_cheap(part) for part in tied)

    def deletion_bytes(self, model: Model, longest_fold: int) -> float:
        return sum(part.solver.deletion_bytes(part, longest_fold) for part in self.parts)

    def working_bytes(self, model: Model) -> float:
        return sum(part.solver.working_bytes(part) for part in self.parts)

    def shared(self, model: Model) -> int:
        return max(part.solver.shared(part) for part in self.parts)

    def for_likelihood(self, model: Model) -> "ByOutput":
        return ByOutput(tuple(replace(p, solver=p.solver.for_likelihood(p)) for p in self.parts))


@pytree
class JointModel(Model):
    solver: ByOutput
    names: tuple[str, ...] = static()

    @property
    def parts(self) -> tuple[Model, ...]:
        return self.solver.parts

    def with_parts(self, parts: Sequence[Model]) -> Model:
        return replace(self, solver=ByOutput(tuple(parts)))

    def own(self, values: Mapping[str, Value], number: int) -> dict[str, Value]:
        suffix = f"[{self.names[number]}]"
        return {
            name.removesuffix(suffix) if name.startswith(RESERVED) else name: value
            for name, value in values.items()
            if name.endswith(suffix) or not name.startswith(RESERVED)
        }

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for part in self.parts for term in part.terms)

    def hyperparameters(self, problem: Problem) -> dict[str, Hyperparameter]:
        return {
            f"{name}[{self.names[number]}]": own._replace(output=number)
            for number, part in enumerate(self.parts)
            for name, own in part.hyperparameters(problem.parts[number]).items()
        }


def model_of(
    problem: Problem, code: Code, reference: Reference, solvers: Sequence[Solver]
) -> Model:
    """With one of the `solvers` for each output."""
    if len(problem.parts) == 1:
        return Model.of(problem, code, reference, solvers[0])
    each = zip(problem.data.spans.items(), problem.parts, solvers, strict=True)
    parts = tuple(
        Model.of(part, code.of_output(number), reference.of_output(span), solver)
        for (number, span), part, solver in each
    )
    rows, observed = code.rows(problem.prepared), np.hstack([part.observed for part in parts])
    return JointModel(code, (), ByOutput(parts), rows, observed, Family(), problem.data.names)
