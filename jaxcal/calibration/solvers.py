"""Choose between the exact likelihood and the linear one, and size the linear one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxcal.arrays import Array, spread_indices
from jaxcal.calibration.problem import Problem
from jaxcal.errors import InputError
from jaxcal.gp.designs import farthest_points
from jaxcal.gp.vecchia import neighbourhoods
from jaxcal.model.likelihood import dense_bytes
from jaxcal.model.model import Model
from jaxcal.runtime.compute import memory_bytes

EXACT_ROWS = 2500
# Shares of the white noise's variance that the anchors may miss.
MISSED_GOAL = 0.005
MISSED_WARNING = 0.05

_EMULATOR_ANCHORS = 128


def choose_solver(problem: Problem) -> str:
    if problem.emulator is None and problem.discrepancy is None:
        return "linear"  # which is then exact
    rows, wanted = len(problem.data.observed), problem.inference.solver
    needed, free = dense_bytes(rows), memory_bytes()
    if wanted == "exact" and needed > free:
        raise InputError(
            f"inference.solver: exact needs about {needed / 1e9:,.0f} GB for {rows:,} rows, and "
            f"{free / 1e9:,.0f} GB are free. Use solver: auto, or average the rows (data.average)."
        )
    fits = rows <= EXACT_ROWS and needed < free
    return "dense" if wanted == "exact" or (wanted == "auto" and fits) else "linear"


def _anchors(x: Array, count: int) -> Array:
    x = x[spread_indices(len(x), 50_000)]
    return x[list(dict.fromkeys(farthest_points(x, count)))]


def _most_anchors(model: Model) -> int:
    return int(np.clip(5.2e4 / np.sqrt(len(model.observed)), 96, 768))


def _anchored(model: Model, count: int, rank: int | None) -> Model:
    if model.emulator is not None:
        # With the runs' inputs among the anchors, the covariance with the runs is exact.
        field = _anchors(model.rows.emulator_x, min(count, rank or _EMULATOR_ANCHORS))
        anchors = np.unique(np.vstack([model.emulator.x, field]), axis=0)
        model = replace(model, emulator_anchors=anchors)
    if model.rows.discrepancy_x is not None:
        model = replace(model, discrepancy_anchors=_anchors(model.rows.discrepancy_x, count))
    return model


def _block_size(model: Model) -> int | None:
    """For conditioning on neighbours; None where that is needless or would do harm."""
    if model.form.solver == "dense" or model.form.discrepancy_kernel is None:
        return None
    if model.form.constraint != "none":
        return None  # a constraint reaches only what the anchors carry
    if model.form.correlated:
        return None  # the Kalman filter needs white errors beneath it
    rows = len(model.observed)
    return min(256, -(-rows // 2)) if rows <= 6000 else 128 if rows <= 20_000 else 64


def rising_ranks(model: Model, rank: int | None) -> Iterator[Model]:
    """The model with ever more anchors, up to what its number of rows can afford."""
    if model.form.solver == "dense" or not model.has_process:
        yield model
        return
    most = _most_anchors(model)
    if _block_size(model):
        most = min(most, 128)  # more would cost more than neighbours do
    ladder = [count for count in (16, 48, 128, 320) if count < 0.8 * most]
    for count in [rank] if rank else [*ladder, most]:
        yield _anchored(model, count, rank)


def with_neighbours(model: Model, rank: int | None) -> Model | None:
    size = _block_size(model)
    if size is None:
        return None
    table = neighbourhoods(model.rows.discrepancy_x, size)
    return replace(_anchored(model, rank or _most_anchors(model), rank), neighbourhoods=table)
