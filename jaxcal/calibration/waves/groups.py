"""Search each group for other values that fit it, with runs of the code.

Climbs and scouts cannot find these, since they would have to get every other group right as well.
"""

from collections import defaultdict
from itertools import product
from math import prod

import numpy as np

from jaxcal.arrays import Columns, Floats
from jaxcal.calibration.waves.log import RunLog
from jaxcal.plan import SEARCH_ROWS
from jaxcal.search.assembly import Assembly
from jaxcal.search.group_optima import Trials, other_optima
from jaxcal.search.groups import Values
from jaxcal.search.misfit import Misfit, residuals_of

_POINTS, _STARTS = 32, 6  # far fewer than for a quick code, since each trial is a run
_DIFFERENCE = 0.02  # in normal scores: long enough for outputs that are printed to four digits


def group_optima(log: RunLog, assembly: Assembly, reserve: int = 0) -> list[Values]:
    """For each further optimum of a group, the values in which it differs from the best fit.

    Raises BudgetSpentError if the search would leave fewer runs than the `reserve`.
    """
    problem = log.problem
    searched = problem.data.spread_out(SEARCH_ROWS)
    made: dict[tuple[float, ...], int] = {}

    def outputs(thetas: Columns) -> Floats:
        points = list(map(tuple, log.space.points(thetas)))
        new = [point for point in dict.fromkeys(points) if point not in made]
        runs = log.run(np.reshape(new, (-1, len(log.space.names))), "groups", reserve)
        made.update(zip(new, runs.tolist(), strict=True))
        return log.outputs_of([made[point] for point in points])[:, searched]

    misfit = Misfit(log.space, outputs, residuals_of(problem.on_rows(searched)))
    trials = Trials(misfit, _DIFFERENCE, _POINTS, _STARTS)
    return other_optima(assembly, trials, assembly.reference.theta, log.workspace)


def combined(theta: Values, optima: list[Values], most: int) -> list[Values] | None:
    """`theta` with any choice of the groups at their other `optima`. None if that gives over `most`
    values."""
    choices: dict[tuple[str, ...], list[Values]] = defaultdict(lambda: [{}])
    for changes in optima:
        choices[tuple(changes)].append(changes)
    if prod(map(len, choices.values())) - 1 > most:
        return None
    _, *others = product(*choices.values())
    return [
        theta | {name: value for changes in chosen for name, value in changes.items()}
        for chosen in others
    ]
