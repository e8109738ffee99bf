"""Join a model and its priors into the target that samplers see."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Mask
from jaxcal.inference.curvature import approach_mode, find_mode, find_mode_by_gradients
from jaxcal.inference.mode import LOOSE_TOLERANCE, TOLERANCE, WITHIN_AN_SD, Mode
from jaxcal.inference.target import LogDensity, Target, Traced, WithGradients
from jaxcal.model.codes.base import Code
from jaxcal.model.differences import differenced
from jaxcal.model.likelihood import Likelihood
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem, Value
from jaxcal.model.space import Space
from jaxcal.plan import MOST_LEARNT_DIMENSIONS, Plan
from jaxcal.runtime.compute import jit
from jaxcal.runtime.journal import digest
from jaxcal.runtime.schedule import map_over
from jaxcal.runtime.workspace import Workspace

_MOST_DIFFERENCED = 80  # dimensions: up to here differences beat compiling a gradient

_normal_at = jit(Model.normal_at)


class Precision(NamedTuple):
    """What the search for θ found out about the code's arithmetic."""

    roughness: float = 0.0  # the scatter that it gives the log-likelihood
    step: float = 1e-7  # for differences of its outputs


def _where(is_inside: Mask, log_density: LogDensity, points: Floats) -> Floats:
    """The others are not tried."""
    values = np.full(len(points), -np.inf)
    if is_inside.any():
        values[is_inside] = log_density(points[is_inside])
    return values


def space_of(problem: Problem, model: Model, theta: Space) -> Space:
    """The hyperparameters first, then θ."""
    hyperparameters = model.hyperparameters(problem)
    priors = {name: hyperparameter.prior for name, hyperparameter in hyperparameters.items()}
    return Space(priors | theta.unknowns, theta.ties, theta.region)


class Posterior:
    """`space` lists the hyperparameters first, then the code's own parameters."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        model: Model,
        space: Space,
        workspace: Workspace,
        precision: Precision | None = None,
    ) -> None:
        self.problem = problem
        self.plan = plan
        self.model = model
        self.space = space
        self.workspace = workspace
        self.precision = precision or Precision()
        self.theta_names = dict.fromkeys(problem.layout.names)
        self.failures = 0  # the points so far at which the likelihood was not finite
        shares = plan.is_costly and not plan.is_slow
        self.likelihood = Likelihood(model, shares=shares, effort=workspace.effort)

    def _of(self, model: Model, space: Space) -> "Posterior":
        return Posterior(self.problem, self.plan, model, space, self.workspace, self.precision)

    def in_space(self, space: Space) -> "Posterior":
        return self._of(self.model, space)

    def fixing(self, values: Mapping[str, float]) -> "Posterior":
        return self.in_space(self.space.fixing(values))

    def with_code(self, code: Code) -> "Posterior":
        return self._of(self.model.with_code(code), self.space)

    def normal_at(self, point: Floats) -> "Posterior":
        """With the pseudo-observations of this `point` kept, for θ near it."""
        if not self.model.is_iterated:
            return self
        parameters = self.arguments(self.space.values(point[None]))
        hyper, argument = jax.tree.map(lambda column: column[0], parameters)
        model = jax.device_get(_normal_at(self.likelihood.model, hyper, argument))
        return self._of(model, self.space)

    def outputs(self, thetas: Columns) -> Floats:
        model = self.model
        return model.code.means(self.problem.simulator, model.rows, thetas, self.workspace)

    def count_gradients(self, count: int) -> None:
        """Those by differences have counted their own calls."""
        if self._traced is not None:
            self.model.code.count_compiled(self.problem.simulator, self.model.rows, count)

    def separate(self, values: Mapping[str, Value]) -> tuple[dict[str, Value], dict[str, Value]]:
        return self.model.separate(values, self.theta_names)

    def arguments(self, values: Columns) -> tuple[Columns, Columns]:
        """The hyperparameters, and θ as compiled functions take it."""
        hyper, theta = self.separate(values)
        code = self.model.code
        rows = self.model.rows
        return hyper, code.arguments(self.problem.simulator, rows, theta, self.workspace)

    def values_at(self, hyper: Floats, thetas: Floats) -> Columns:
        """From the coordinates of one set of hyperparameters, and those of several θ."""
        return self.space.values(np.hstack([np.tile(hyper, (len(thetas), 1)), thetas]))

    def hyper_values(self, hyper: Floats) -> Columns:
        """From their coordinates."""
        point = np.append(hyper, np.zeros(len(self.space.names) - len(hyper)))
        return self.separate(self.space.values(point))[0]

    @cached_property
    def _key(self) -> str:
        solvers = [type(output.solver) for output in self.model.outputs]
        return digest(solvers, *map(np.asarray, jax.tree.leaves(self.model)))

    def _remembered(self, points: Floats) -> Floats:
        values = self.space.values(points)
        journal = self.workspace.draws
        key = digest(self._key, *values.values()) if journal.path else ""
        return journal.remember(key, lambda: [self.likelihood(*self.arguments(values))])[0]

    def _counted(self, values: Floats) -> Floats:
        self.workspace.effort.likelihoods += len(values)
        self.failures += int((~np.isfinite(values)).sum())
        return np.where(np.isfinite(values), values, -np.inf)

    def log_likelihood(self, points: Floats) -> Floats:
        return _where(self.space.is_inside(points), self._log_likelihood, points)

    def _log_likelihood(self, points: Floats) -> Floats:
        # Batches go in pieces, so that a killed job loses little, and outputs fit in memory.
        size = 4096
        if self.plan.is_costly:
            size = self.likelihood.group * max(64, self.likelihood.batch)
        pieces = [self._remembered(points[at : at + size]) for at in range(0, len(points), size)]
        return self._counted(np.concatenate(pieces))

    def conditional(self, hyper: Floats) -> LogDensity:
        """The log-likelihood of θ, at these hyperparameters."""
        on_factor = self.likelihood.given(self.hyper_values(hyper))

        def at(points: Floats) -> Floats:
            return self._counted(on_factor(self.arguments(self.space.values(points))[1]))

        def log_likelihood(thetas: Floats) -> Floats:
            points = np.hstack([np.tile(hyper, (len(thetas), 1)), thetas])
            return _where(self.space.is_inside(points), at, points)

        return log_likelihood

    def _log_density(self, point: Array, model: Model) -> Array:
        """A vector is cut from the point whole, since hundreds of scalars are slow to compile."""
        space = self.space
        values = jnp.append(space.free_values(point, jnp), np.array([*space.fixed.values()]))
        places = {name: place for place, name in enumerate([*space.names, *space.fixed])}
        hyper = {name: values[place] for name, place in self.separate(places)[0].items()}
        packed = model.code.layout.packed(places)
        thetas = {name: values[place][None] for name, place in packed.items()}
        likelihood = model.log_likelihood(hyper, model.code.traced_arguments(thetas))
        return likelihood[0] + space.log_prior(point, jnp)

    @cached_property
    def _traced(self) -> Traced | None:
        """Tracing a code does not make it differentiable: a `while_loop` is not. And a compiled
        sampler could not be stopped at a budget of calls."""
        if not self.model.code.is_traceable or self.plan.spending.is_rationed:
            return None
        model = self.likelihood.model
        point = np.zeros(len(self.space.names))
        try:
            jax.eval_shape(jax.grad(self._log_density), point, model)
        except (ValueError, TypeError, NotImplementedError):
            return None
        return Traced(self._log_density, model, model.code.is_thread_safe)

    @cached_property
    def _differenced(self) -> WithGradients:
        model = self.likelihood.model
        step = self.precision.step
        return differenced(self.problem, model, self.space, self.outputs, step)

    @cached_property
    def target(self) -> Target:
        hyperparameters = sum(name not in self.theta_names for name in self.space.names)
        has_theta = hyperparameters < len(self.space.names)
        can_share = has_theta and self.model.thetas_a_factorisation > 1 and not self.plan.is_slow
        # A cheap posterior that is to be sampled will be tempered whole.
        shares = can_share and (self.plan.is_costly or self.problem.inference.is_point_estimate)
        return Target(
            dimension=len(self.space.names),
            log_prior=self.space.log_prior,
            log_likelihood=self.log_likelihood,
            sample_prior=self.space.sample,
            shared=hyperparameters,
            group=self.likelihood.group if has_theta else 1,
            costly=self.plan.is_costly,
            is_compiled=self.model.code.is_traceable,
            conditional=self.conditional if shares else None,
            is_theta_cheap=shares and self.model.makes_theta_cheap,
            traced=lambda: self._traced,
            with_gradients=lambda points: self._with_gradients(points),
            walls=self.space if self.space.region else None,
            has_groups=bool(self.problem.layout.grouped),
            sketched=self._sketched,
        )

    def _sketched(self, points: Floats) -> Target:
        thetas = self.separate(self.space.values(points))[1]
        sketch = self.with_code(self.model.code.sketched(thetas))
        return replace(sketch.target, exact=self.target.log_density)

    @cached_property
    def _with_gradients(self) -> WithGradients:
        if self._traced is None:
            return self._differenced
        at_one = jax.value_and_grad(self._log_density)

        @jit
        def at_each(points: Array, model: Model) -> tuple[Array, Array]:
            return map_over(lambda point: at_one(point, model), points, model.working_bytes)

        def with_gradients(points: Floats) -> tuple[Floats, Floats]:
            self.count_gradients(len(points))
            values, gradients = jax.device_get(at_each(points, self.likelihood.model))
            return np.where(np.isfinite(values), values, -np.inf), gradients

        return with_gradients

    def _with_barrier(self, points: Floats) -> tuple[Floats, Floats]:
        """Of one point: the log-density plus the barrier of any constraints, and its gradient."""
        if not self.space.is_inside(points).all():
            return np.full(1, -np.inf), np.zeros(points.shape)
        values, gradients = self._with_gradients(points)
        slopes = self.space.barrier_derivatives(points)[0]
        return values + self.space.log_barrier(points), gradients + slopes

    def _heights(self, points: Floats) -> Floats:
        return self.target.log_density(points) + self.space.log_barrier(points)

    @property
    def _climbs_by_gradients(self) -> bool:
        is_cheap = self.model.code.is_traceable and not self.plan.is_costly
        return len(self.space.names) > (_MOST_DIFFERENCED if is_cheap else MOST_LEARNT_DIMENSIONS)

    def _without_barrier(self, top: Mode) -> Mode:
        with np.errstate(invalid="ignore"):
            height = top.log_density - self.space.log_barrier(top.point)
        return top._replace(log_density=float(height))

    def climb(self, point: Floats, covariance: Floats, known: Sequence[Mode] = ()) -> Mode:
        """The mode above `point`, given a guess of the `covariance` there. It may be one that is
        `known` already."""
        if self._climbs_by_gradients:
            top = find_mode_by_gradients(self._with_barrier, point, covariance, LOOSE_TOLERANCE)
            return self._without_barrier(top)
        roughness = self.precision.roughness
        tolerance = LOOSE_TOLERANCE if self.plan.is_costly else TOLERANCE
        # Secants save values, but take more calls, which is what a wide schedule pays for.
        if self.plan.is_costly and self.plan.schedule.name == "narrow":
            near = approach_mode(self._heights, point, covariance, roughness, known)
            point, height, covariance, _ = self._without_barrier(near)
            for mode in known:
                if mode.holds(point, height):
                    return mode
        top = find_mode(
            self._heights, point, covariance=covariance, roughness=roughness, tolerance=tolerance
        )
        return self._without_barrier(top)

    def settled(
        self, point: Floats, covariance: Floats, held: Collection[str]
    ) -> tuple[Floats, Floats]:
        """A start for `climb`, with all but the `held` parameters moved to about their best."""
        free = np.array([name not in held for name in self.space.names])
        if free.all() or not free.any():
            return point, covariance

        def whole(parts: Floats) -> Floats:
            points = np.tile(point, (len(parts), 1))
            points[:, free] = parts
            return points

        def heights(parts: Floats) -> Floats:
            return self._heights(whole(parts))

        def with_gradients(parts: Floats) -> tuple[Floats, Floats]:
            values, gradients = self._with_barrier(whole(parts))
            return values, gradients[:, free]

        block = np.ix_(free, free)
        if self._climbs_by_gradients:
            top = find_mode_by_gradients(
                with_gradients, point[free], covariance[block], WITHIN_AN_SD
            )
        else:
            top = approach_mode(heights, point[free], covariance[block], self.precision.roughness)
        covariance = covariance.copy()
        covariance[block] = top.covariance
        return whole(top.point[None])[0], covariance
