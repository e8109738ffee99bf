"""Join a model and its priors into the target that samplers see."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns
from jaxcal.inference.target import Target
from jaxcal.model.likelihood import Likelihood, log_likelihood
from jaxcal.model.model import Model
from jaxcal.model.predictor import code_means
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator


class Posterior:
    """`space` lists the hyperparameters first; `theta_names` are the code's own parameters."""

    def __init__(
        self,
        model: Model,
        space: Space,
        theta_names: tuple[str, ...],
        simulator: Simulator,
        workspace: Workspace,
    ) -> None:
        self.model, self.space, self.theta_names = model, space, theta_names
        self.simulator, self.workspace = simulator, workspace
        self.is_outside = model.emulator is None and model.form.function is None
        self.likelihood = Likelihood(model, self.outputs if self.is_outside else None)
        self.evaluations = self.failures = 0
        rows = len(model.observed)
        self.costly = self.is_outside or rows > (50_000 if model.is_diagonal else 250)

    def with_space(self, space: Space) -> "Posterior":
        other = Posterior(self.model, space, self.theta_names, self.simulator, self.workspace)
        other.evaluations = self.evaluations
        return other

    def outputs(self, thetas: Columns) -> Array:
        return code_means(self.model, self.simulator, self.model.rows, thetas, self.workspace)

    def separate(self, values: Columns) -> tuple[Columns, Columns]:
        hyper = {name: value for name, value in values.items() if name not in self.theta_names}
        return hyper, {name: values[name] for name in self.theta_names}

    @cached_property
    def _key(self) -> str:
        return digest(self.model.form.solver, *map(np.asarray, jax.tree.leaves(self.model)))

    def _remembered(self, points: Array) -> Array:
        values, journal = self.space.values(points), self.workspace.draws
        key = digest(self._key, *values.values()) if journal.path else ""
        return journal.remember(key, lambda: [self.likelihood(*self.separate(values))])[0]

    def log_likelihood(self, points: Array) -> Array:
        # Costly batches go in pieces, so that a killed job loses little.
        size = 64 * self.likelihood.group if self.costly else len(points)
        pieces = [self._remembered(points[at : at + size]) for at in range(0, len(points), size)]
        values = np.concatenate(pieces)
        self.evaluations += len(points)
        self.failures += int((~np.isfinite(values)).sum())
        return np.where(np.isfinite(values), values, -np.inf)

    def _traced(self, point: Array, model: object) -> Array:
        assert isinstance(model, Model)
        hyper, theta = self.separate(self.space.values(point, jnp))
        thetas = {name: value[None] for name, value in theta.items()}
        return log_likelihood(model, hyper, thetas)[0] + self.space.log_prior(point, jnp)

    @cached_property
    def target(self) -> Target:
        slow = sum(name not in self.theta_names for name in self.space.names)
        return Target(
            dimension=len(self.space.names),
            log_prior=self.space.log_prior,
            log_likelihood=self.log_likelihood,
            sample_prior=self.space.sample,
            slow=slow,
            group=self.likelihood.group if slow < len(self.space.names) else 1,
            costly=self.costly,
            traced=None if self.is_outside else self._traced,
            traced_data=self.likelihood.model,
        )
