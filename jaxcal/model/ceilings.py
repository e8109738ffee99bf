"""A ceiling on the output, such as an inverter's limit, at which errors have no effect."""

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.data import HELD
from jaxcal.model.rows import Prepared

REACHED = 0.999  # of the ceiling


def at_rows(limits: Floats, prepared: Prepared) -> Floats:
    """`limits` has a value for each group along its last axis, or one for all."""
    name = prepared.simulator.domain.roles.get("ceiling", "")
    groups = getattr(prepared.batch, "groups", {}).get(name, np.zeros(1, int))
    return np.take(limits, groups, axis=-1, mode="clip")


def held_share(prepared: Prepared) -> Floats:
    """Of each row, how much was measured at the ceiling."""
    return prepared.columns.get(HELD, np.zeros(len(prepared.rows))).clip(min=0)


def free_share(outputs: Floats, limits: Floats, prepared: Prepared) -> Floats:
    """Of each row, how much is below the ceiling: as measured, or else as the `outputs` say."""
    held = prepared.columns.get(HELD, np.full(len(outputs), -1.0))
    return np.where(held < 0, outputs < REACHED * at_rows(limits, prepared), 1 - held)
