"""Gradients of the posterior for a code that JAX cannot differentiate.

The code's outputs are differenced, and JAX differentiates all the rest. An observation depends on
one group's value of a parameter alone, so one call gives the slopes of all its groups (Curtis,
Powell and Reid 1974).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Indices
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_over


def _directions(problem: Problem, space: Space) -> Indices:
    """Call × observation: the coordinate whose slope that call gives."""
    data, calls = problem.data, []
    groups = problem.layout.groups(data.inputs.iloc[data.rows])
    for block in problem.layout.blocks:
        own = np.array([space.columns[name] for name in block.elements if name in space.columns])
        if block.by and len(own):
            calls.append(own[groups[block.name]])
        else:
            calls += [np.full(len(data.rows), column) for column in own]
    return np.array(calls)


def differenced(
    problem: Problem, model: Model, space: Space, outputs: Callable[[Columns], Floats], step: float
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """A function from points to their log-densities and gradients."""
    directions, size = _directions(problem, space), len(space.names)
    is_moved = np.array([np.zeros(size, bool), *(np.isin(range(size), d) for d in directions)])
    hyper_names = [name for name in space.unknowns if name not in set(problem.layout.names)]
    hyper_names += model.family_parameters

    def log_density(point: Array, level: Array, slopes: Array, model: Model) -> Array:
        values = space.free_values(point, jnp)
        change = values - jax.lax.stop_gradient(values)
        hyper = {
            name: values[space.columns[name]] if name in space.columns else space.fixed[name]
            for name in hyper_names
        }
        linear = level + (slopes * change[directions]).sum(axis=0)
        hyper = jax.tree.map(jnp.asarray, hyper)
        likelihood = model.densities(hyper, model.factorise(hyper), Evaluation(linear[None], {}))
        return likelihood[0] + space.log_prior(point, jnp)

    @jit
    def each(batch: tuple[Array, ...], model: Model) -> tuple[Array, Array]:
        with_gradient = jax.value_and_grad(log_density)
        return map_over(lambda own: with_gradient(*own, model), batch, model.working_bytes)

    def with_gradients(points: Floats) -> tuple[Floats, Floats]:
        moved = space.free_values(points[:, None] + step * is_moved)
        # A tie can carry a step over to other values, which must stay where they are.
        values = np.where(is_moved, moved, moved[:, :1])
        columns = dict(zip(space.names, values.reshape(-1, size).T, strict=True))
        fixed = {k: np.full(values[..., 0].size, own) for k, own in space.fixed.items()}
        found = outputs(columns | fixed).reshape(*values.shape[:2], -1)
        with np.errstate(all="ignore"):
            widths = np.take_along_axis(values[:, 1:] - values[:, :1], directions[None], axis=2)
            slopes = np.nan_to_num((found[:, 1:] - found[:, :1]) / widths, posinf=0, neginf=0)
        heights, gradients = jax.device_get(each((points, found[:, 0], slopes), model))
        return np.where(np.isfinite(heights), heights, -np.inf), gradients

    return with_gradients
