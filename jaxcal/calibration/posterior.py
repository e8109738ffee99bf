"""Join a model and its priors into the target that samplers see."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats
from jaxcal.calibration.differences import differenced
from jaxcal.inference import gradients
from jaxcal.inference.mode import TOLERANCE, Mode, find_mode
from jaxcal.inference.sampling import MOST_LEARNT_DIMENSIONS
from jaxcal.inference.target import Differenced, LogDensity, Target, Traced
from jaxcal.model.likelihood import Likelihood, densities_of, log_likelihood
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space
from jaxcal.model.terms.whole_runs import WholeRunCode
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

Value = TypeVar("Value")

# From these many rows, by the kind of covariance, learning the likelihood is quicker.
_DENSE_ROWS, _MARKOV_ROWS, _DIAGONAL_ROWS = 250, 300, 20_000
_EMULATED_ROWS = 100  # the runs join each factorisation; this needs θ to be surveyed apart
_WHOLE_RUN_ROWS = 400  # each row then costs the square of the number of components
_MOST_DIFFERENCED = 80  # dimensions: up to here differences beat compiling a gradient
_COSTLY_TOLERANCE = 0.1  # in log-density: sampling finds the rest of the way more cheaply


def _cost(part: Model) -> float:
    most = _DENSE_ROWS if part.low_rank else _MARKOV_ROWS if part.markov else _DIAGONAL_ROWS
    if part.varies and part.solver.makes_theta_cheap(part):
        most = _EMULATED_ROWS
    elif isinstance(part.code, WholeRunCode):
        most = min(most, _WHOLE_RUN_ROWS)
    return len(part.observed) / most


class CodeTraits(NamedTuple):
    """What the search for θ found out about the code."""

    is_slow: bool
    roughness: float = 0.0  # the scatter that its limited precision gives the log-likelihood
    step: float = 1e-7  # for differences of its outputs


class Posterior:
    """`space` lists the hyperparameters first, then the code's own parameters."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        space: Space,
        workspace: Workspace,
        traits: CodeTraits | None = None,
    ) -> None:
        self.problem, self.model, self.space, self.workspace = problem, model, space, workspace
        self.theta_names, self.failures = dict.fromkeys(problem.layout.names), 0
        self.traits = traits or CodeTraits(is_slow=not model.code.is_traceable)
        self.costly = sum(map(_cost, model.parts)) > 1 or self.traits.is_slow
        shares = self.costly and not self.traits.is_slow
        self.likelihood = Likelihood(model, shares=shares, effort=workspace.effort)

    def fixing(self, values: Mapping[str, float]) -> "Posterior":
        space = self.space.fixing(values)
        return Posterior(self.problem, self.model, space, self.workspace, self.traits)

    def outputs(self, thetas: Columns) -> Floats:
        return self.model.code.means(
            self.problem.simulator, self.model.rows, thetas, self.workspace
        )

    def separate(self, values: Mapping[str, Value]) -> tuple[dict[str, Value], dict[str, Value]]:
        theta = {name: values[name] for name in self.theta_names}
        return {name: value for name, value in values.items() if name not in theta}, theta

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

    def _counted(self, values: Floats) -> Floats:
        self.workspace.effort.likelihoods += len(values)
        self.failures += int((~np.isfinite(values)).sum())
        return np.where(np.isfinite(values), values, -np.inf)

    def log_likelihood(self, points: Floats) -> Floats:
        # Batches go in pieces, so that a killed job loses little, and outputs fit in memory.
        size = self.likelihood.group * max(64, self.likelihood.batch) if self.costly else 4096
        pieces = [self._remembered(points[at : at + size]) for at in range(0, len(points), size)]
        return self._counted(np.concatenate(pieces))

    def conditional(self, hyper: Floats) -> LogDensity:
        """The log-likelihood of θ, at these hyperparameters."""

        def values(thetas: Floats) -> Columns:
            return self.space.values(np.hstack([np.tile(hyper, (len(thetas), 1)), thetas]))

        fixed = self.separate(values(np.zeros((1, len(self.space.names) - len(hyper)))))[0]
        at = self.likelihood.given({name: column[0] for name, column in fixed.items()})
        return lambda thetas: self._counted(at(self.arguments(values(thetas))[1]))

    def _log_density(self, point: Array, model: Any) -> Array:
        """A vector is cut from the point whole, since hundreds of scalars are slow to compile."""
        space = self.space
        values = jnp.append(space.free_values(point, jnp), np.array([*space.fixed.values()]))
        places = {name: place for place, name in enumerate([*space.names, *space.fixed])}
        hyper = {name: values[place] for name, place in self.separate(places)[0].items()}
        thetas = {k: values[own][None] for k, own in model.code.layout.packed(places).items()}
        return log_likelihood(model, hyper, model.code.traced_arguments(thetas))[
            0
        ] + space.log_prior(point, jnp)

    @cached_property
    def _traced(self) -> Traced | None:
        """Tracing a code does not make it differentiable: a `while_loop` is not."""
        if not self.model.code.is_traceable:
            return None
        model, point = self.likelihood.model, np.zeros(len(self.space.names))
        try:
            jax.eval_shape(jax.grad(self._log_density), point, model)
        except (ValueError, TypeError, NotImplementedError):
            return None
        return Traced(self._log_density, model, model.code.is_thread_safe)

    @cached_property
    def _differenced(self) -> Differenced | None:
        if self.model.code.is_traceable:
            return None
        model, step = self.likelihood.model, self.traits.step
        return differenced(self.problem, model, self.space, self.outputs, step)

    @cached_property
    def target(self) -> Target:
        shared = sum(name not in self.theta_names for name in self.space.names)
        has_theta = shared < len(self.space.names)
        shares = (
            has_theta
            and not self.traits.is_slow
            and densities_of(self.model).shared(self.model) > 1
        )
        # A cheap posterior that is to be sampled will be surveyed whole.
        shares &= self.costly or self.problem.inference.is_point_estimate
        return Target(
            dimension=len(self.space.names),
            log_prior=self.space.log_prior,
            log_likelihood=self.log_likelihood,
            sample_prior=self.space.sample,
            shared=shared,
            group=self.likelihood.group if has_theta else 1,
            costly=self.costly,
            is_compiled=self.model.code.is_traceable,
            conditional=self.conditional if shares else None,
            is_theta_cheap=shares and densities_of(self.model).makes_theta_cheap(self.model),
            traced=lambda: self._traced,
            differenced=self._differenced,
            has_groups=bool(self.problem.layout.grouped),
        )

    @cached_property
    def _climb(self) -> gradients.Climb | None:
        """Finite differences take half the square of the dimension in points for each step."""
        is_cheap = self.model.code.is_traceable and not self.costly
        if len(self.space.names) <= (_MOST_DIFFERENCED if is_cheap else MOST_LEARNT_DIMENSIONS):
            return None
        if self._differenced:
            return gradients.host_climb(self._differenced)
        return self._traced and gradients.compiled_climb(self._traced)

    def climb(self, point: Floats, covariance: Floats) -> Mode:
        """The mode above `point`, given a guess of the `covariance` there."""
        mode = self._climb and gradients.find_mode(self._climb, point, covariance)
        if mode and np.isfinite(mode.log_density):
            return mode
        return find_mode(
            self.target.log_density,
            point,
            covariance=covariance,
            roughness=self.traits.roughness,
            tolerance=_COSTLY_TOLERANCE if self.costly else TOLERANCE,
        )
