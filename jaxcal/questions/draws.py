"""Which posterior draws a question uses. The choice never depends on its rows, unless a budget in
calls does, so that two scenarios get the same."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.analysis.scenario import is_costly
from jaxcal.analysis.situation import Situation
from jaxcal.arrays import Indices, spread_indices
from jaxcal.errors import InputError
from jaxcal.fit import Fit
from jaxcal.model.representative import representative, shape

USUAL_RUNS = 50  # of a costly code: chosen to match the posterior, they give an sd to a few %
SPARE_RUNS = 4  # at the least-squares θ, with and without the scenario; and to prove stored code
_FEWEST_VALUES = 4
LEAST_RUNS = SPARE_RUNS + _FEWEST_VALUES
_USUAL_PATHS = (100, 2000)  # the most give a probability to 0.01
_MOST_VALUES = 20_000_000  # of all paths at all rows, unless more are asked for: 160 MB
_MOST_FACTORISED = 128  # draws for a thousand paths
_SWAPS = 250  # five for each of the usual few draws; more draws need fewer
_MOST_MATCHED = 500  # more draws stand for the posterior well enough without being chosen


class Draws(NamedTuple):
    """The paths go through the `chosen` posterior draws in turn, until there are `paths`."""

    chosen: Indices
    paths: int

    @property
    def repeats(self) -> int:
        return -(-self.paths // len(self.chosen))

    @property
    def origins(self) -> Indices:
        """For each path, its place among the chosen draws."""
        return np.arange(self.paths) % len(self.chosen)


def posterior_size(fit: Fit) -> int:
    return next(iter(fit.draws.values())).size


def every_draw(fit: Fit) -> Draws:
    return Draws(np.arange(posterior_size(fit)), posterior_size(fit))


def _standing_for_posterior(fit: Fit, count: int) -> Indices:
    if count > _MOST_MATCHED:
        return spread_indices(posterior_size(fit), count)
    sweeps = max(_SWAPS // count, 1)
    return np.resize(representative(fit.flat_draws, count, shape, sweeps), count)


def _within_budget(fit: Fit, situations: Sequence[Situation], max_runs: int | None) -> int:
    """How many values of θ a costly code can be run at, in each of the `situations`."""
    # With no emulator, a discrepancy needs the code at the observed rows too.
    is_run_twice = fit.emulation is None and not all(own.is_diagonal for own in fit.model.outputs)
    if max_runs is None:
        return USUAL_RUNS // (1 + is_run_twice)
    calls = max(own.simulator.calls_a_run(own.inputs) for own in situations)
    calls_a_value = calls + is_run_twice * fit.problem.calls_a_run
    spare = SPARE_RUNS * max(
        calls, fit.problem.calls_a_run if fit.problem.simulator.is_unproven else 0
    )
    if max_runs < (least := spare + _FEWEST_VALUES * calls_a_value):
        raise InputError(f"max_runs: {max_runs:,} calls are too few. Allow at least {least:,}.")
    return (max_runs - spare) // calls_a_value


def usual_paths(situations: Sequence[Situation]) -> int:
    rows = max(len(own.known) for own in situations)
    return int(np.clip(_MOST_VALUES // rows, *_USUAL_PATHS))


def _affordable(fit: Fit, paths: int) -> int:
    """Each draw costs a factorisation, if any term ties the rows together."""
    tied = [own.affordable_draws for own in fit.outputs if not own.output.is_diagonal]
    if not tied:
        return paths
    a_thousand = min(_MOST_FACTORISED, *tied)
    return max(a_thousand, a_thousand * paths // 1000)


def chosen_draws(
    situations: Sequence[Situation],
    outputs: Collection[str],
    paths: int,
    max_runs: int | None,
    is_paired: bool = False,
) -> Draws:
    """For so many `paths` of these `outputs`. If they may be paired with those of another question,
    a costly code gets few values of θ even where no run is needed. A function under an emulator is
    spared that, since only another function would need runs."""
    for name, count in (("draws", paths), ("max_runs", 1 if max_runs is None else max_runs)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number, at least 1, not {count!r}.")
    fit = situations[0].fit
    problem = fit.problem
    wanted = [output for output in fit.outputs if output.data.name in outputs]
    needs_runs = any(own.needs_runs(output) for own in situations for output in wanted)
    may_need_runs = is_paired and (problem.emulator is None or problem.simulator.is_program)
    most = min(paths, _affordable(fit, paths))
    if max_runs is not None or (is_costly(fit) and (needs_runs or may_need_runs)):
        most = min(most, _within_budget(fit, situations, max_runs))
    repeats = -(-paths // most)
    return Draws(_standing_for_posterior(fit, -(-paths // repeats)), paths)
