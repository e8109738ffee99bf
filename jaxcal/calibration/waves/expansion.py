"""The log-likelihood as a quadratic in the code's outputs, whatever the model of the errors."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.arrays import Array, Floats, Values, pad_rows
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.likelihood import factorise
from jaxcal.model.model import Model
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_over

_BATCH = 16
_STEP = 0.01  # in units of the noise


class Expansion(NamedTuple):
    log_likelihood: float
    gradient: Floats  # by observation
    pulls: Floats  # direction × observation: how the gradient falls along each direction


@jit
def _with_gradients(
    model: Model, hyper: Values, factor: Any, outputs: Array
) -> tuple[Array, Array]:
    def at(own: Array) -> Array:
        return model.densities(hyper, factor, Evaluation(own[None], {}))[0]

    return map_over(jax.value_and_grad(at), outputs, model.working_bytes)


def expand(
    model: Model, hyper: Values, outputs: Floats, directions: Floats, precisions: Floats
) -> Expansion:
    """About these `outputs`, along `directions` (direction × observation).

    `precisions` are roughly one over the size of each observation's noise.
    """
    factor = factorise(model, hyper)
    steps = _STEP / np.maximum(np.linalg.norm(directions * precisions, axis=1), _STEP)

    def gradients(rows: Floats) -> tuple[Floats, Floats]:
        found = jax.device_get(_with_gradients(model, hyper, factor, pad_rows(rows, _BATCH)))
        return found[0][: len(rows)], found[1][: len(rows)]

    (value,), (gradient,) = gradients(outputs[None])
    pulls = np.empty(directions.shape)
    for start in range(0, len(directions), _BATCH):
        some = slice(start, start + _BATCH)
        moved = gradients(outputs + steps[some, None] * directions[some])[1]
        pulls[some] = (gradient - moved) / steps[some, None]
    return Expansion(float(value), np.nan_to_num(gradient), np.nan_to_num(pulls, copy=False))


def positive_part(curvature: Floats) -> Floats:
    """The nearest matrix that is symmetric and has no negative eigenvalue."""
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes * sizes.clip(0) @ axes.T
