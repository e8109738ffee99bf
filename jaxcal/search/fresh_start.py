"""Check that a code with memory is meant to run through the rows before the chosen ones.

A store must be filled first. But a code that sets its own state at its first row, as an
experiment's does, must start where the experiment did. The data tell which of the two it is.
"""

from dataclasses import replace

import numpy as np

from jaxcal.data import WARM_UP
from jaxcal.inference.mode import FAR_HIGHER, LOOSE_TOLERANCE, Mode
from jaxcal.model.problem import Problem
from jaxcal.plan import SEARCH_ROWS
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import Assembly
from jaxcal.search.least_squares import descend
from jaxcal.search.misfit import Misfit


def _without_warm_up(problem: Problem) -> Problem:
    data = problem.data
    is_kept = data.inputs[WARM_UP].to_numpy() == 0
    inputs = data.inputs[is_kept].drop(columns=WARM_UP)
    return replace(
        problem, data=replace(data, inputs=inputs, rows=np.cumsum(is_kept)[data.rows] - 1)
    )


def better_started_afresh(assembly: Assembly, workspace: Workspace) -> Problem | None:
    """The problem without a warm-up that nobody asked for, if it then fits far better."""
    if WARM_UP not in assembly.problem.data.inputs:
        return None
    fresh = _without_warm_up(assembly.problem)
    code = assembly.model.code
    warm = assembly.misfit
    rows = code.rows(fresh.prepared).take(fresh.data.spread_out(SEARCH_ROWS))
    cold = replace(
        warm, outputs=lambda thetas: code.means(fresh.simulator, rows, thetas, workspace)
    )

    def log_likelihood(misfit: Misfit, fit: Mode) -> float:
        return float(misfit.of_outputs(misfit.outputs(misfit.space.values(fit.point[None])))[0])

    best = assembly.fits[0]
    fits = descend(cold, best.point[None], assembly.precision.step, LOOSE_TOLERANCE)
    if not fits or log_likelihood(cold, fits[0]) < log_likelihood(warm, best) + FAR_HIGHER:
        return None
    workspace.notes.append(
        "The simulator fits far better if it starts afresh at the first chosen row, so the "
        "warm-up was left out after all. Set data.warm_up to 0, or to a span, to settle that."
    )
    return fresh
