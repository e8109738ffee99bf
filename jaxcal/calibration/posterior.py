"""Join a model and its priors into the target that samplers see."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats
from jaxcal.inference.target import Target
from jaxcal.model.likelihood import Likelihood, log_likelihood
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

Value = TypeVar("Value")


class Posterior:
    """`space` lists the hyperparameters first, then the code's own parameters."""

    def __init__(self, problem: Problem, model: Model, space: Space, workspace: Workspace) -> None:
        self.problem, self.model, self.space, self.workspace = problem, model, space, workspace
        self.theta_names = tuple(problem.parameters)
        self.likelihood = Likelihood(model)
        self.evaluations = self.failures = 0
        many = len(model.observed) > (50_000 if model.is_diagonal else 250)
        self.costly = many or not model.code.is_traceable

    def fixing(self, values: Mapping[str, float]) -> "Posterior":
        other = Posterior(self.problem, self.model, self.space.fixing(values), self.workspace)
        other.evaluations = self.evaluations
        return other

    def outputs(self, thetas: Columns) -> Floats:
        return self.model.code.means(
            self.problem.simulator, self.model.rows, thetas, self.workspace
        )

    def separate(self, values: Mapping[str, Value]) -> tuple[dict[str, Value], dict[str, Value]]:
        hyper = {name: value for name, value in values.items() if name not in self.theta_names}
        return hyper, {name: values[name] for name in self.theta_names}

    def arguments(self, values: Columns) -> tuple[Columns, Columns]:
        """The hyperparameters, and θ as compiled functions take it."""
        (hyper, theta), model = self.separate(values), self.model
        return hyper, model.code.arguments(
            self.problem.simulator, model.rows, theta, self.workspace
        )

    @cached_property
    def _key(self) -> str:
        return digest(type(self.model.solver), *map(np.asarray, jax.tree.leaves(self.model)))

    def _remembered(self, points: Floats) -> Floats:
        values, journal = self.space.values(points), self.workspace.draws
        key = digest(self._key, *values.values()) if journal.path else ""
        return journal.remember(key, lambda: [self.likelihood(*self.arguments(values))])[0]

    def log_likelihood(self, points: Floats) -> Floats:
        # Costly batches go in pieces, so that a killed job loses little.
        size = 64 * self.likelihood.group if self.costly else len(points)
        pieces = [self._remembered(points[at : at + size]) for at in range(0, len(points), size)]
        values = np.concatenate(pieces)
        self.evaluations += len(points)
        self.failures += int((~np.isfinite(values)).sum())
        return np.where(np.isfinite(values), values, -np.inf)

    def _traced(self, point: Array, model: Any) -> Array:
        hyper, theta = self.separate(self.space.values(point, jnp))
        thetas = {name: value[None] for name, value in theta.items()}
        return log_likelihood(model, hyper, thetas)[0] + self.space.log_prior(point, jnp)

    @cached_property
    def target(self) -> Target:
        shared = sum(name not in self.theta_names for name in self.space.names)
        return Target(
            dimension=len(self.space.names),
            log_prior=self.space.log_prior,
            log_likelihood=self.log_likelihood,
            sample_prior=self.space.sample,
            shared=shared,
            group=self.likelihood.group if shared < len(self.space.names) else 1,
            costly=self.costly,
            traced=self._traced if self.model.code.is_traceable else None,
            traced_data=self.likelihood.model,
        )
