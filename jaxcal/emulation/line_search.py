"""Newton's method with a line search, for the sequential design of an emulator over rows.

An early emulator's misfit has several shallow optima. Which of them a climb ends at decides the
next run, and so the posterior that a seed gives. The damped climb ends at other ones.
"""

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.curvature import STEP, differences
from jaxcal.inference.mode import LONGEST_STEP, TOLERANCE, WIDEST, Mode, Objective, lower_root
from jaxcal.inference.target import LogDensity


def _along(
    log_density: LogDensity, point: Floats, height: float, step: Floats
) -> tuple[Floats, float] | None:
    """A higher point in the direction of the `step`, and its height."""
    step = step * min(1.0, LONGEST_STEP / max(np.abs(step).max(), 1e-300))
    for lengths in ([1.0, 1.8], [0.5, 0.2], [0.05, 0.005]):
        trials = point + np.outer(lengths, step)
        heights = log_density(trials)
        if heights.max() > height:
            return trials[heights.argmax()], float(heights.max())
    return None


def newton_mode(log_density: LogDensity, point: Floats) -> Mode:
    """The mode above `point`, of a smooth `log_density` that is finite there."""
    axes: Floats = 0.05 * np.eye(len(point))
    for _ in range(Objective.most_steps):
        height, gradient, curvature = differences(log_density, point, axes, STEP)
        if not np.isfinite(curvature).all():  # some points fell beyond a constraint
            axes = axes / 5
            continue
        curvatures, directions = np.linalg.eigh(curvature + axes.T @ axes / WIDEST**2)
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        root = axes @ directions / np.sqrt(sizes)
        spreads, principal = np.linalg.eigh(root @ root.T)
        axes = lower_root((principal * np.minimum(spreads, WIDEST**2)) @ principal.T)
        slope = directions.T @ gradient / np.sqrt(sizes)
        is_well_scaled = sizes.max() < 50
        if 0.5 * slope @ slope < TOLERANCE and is_well_scaled:
            return Mode(point, height, axes @ axes.T, True)
        higher = _along(log_density, point, height, root @ slope)
        if higher is None and is_well_scaled:
            break
        point, height = higher or (point, height)
    return Mode(point, height, axes @ axes.T, False)
