"""What one call of the code costs. This is the only place where the clock bears on a plan."""

import json
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcal import plan
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.problem import Problem
from jaxcal.runtime.executors import LocalProcesses
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.spending import SLOW_SECONDS
from jaxcal.summary import CostSummary

_PLAINLY_SLOW = 1.0  # in seconds: an interruption does not explain so long a call


def _key(problem: Problem) -> str:
    """Of the code and the rows that it is called on."""
    return digest("run seconds", problem.simulator.identity(), len(problem.data.inputs))


def _timed(problem: Problem, workspace: Workspace) -> float:
    """The quickest of a few calls, since the first may compile and any may be interrupted."""
    code = direct_code(problem)
    rows = code.rows(problem.prepared).take(problem.data.spread_out(plan.SEARCH_ROWS))
    batch = 16 if code.is_traceable else 1
    thetas = {name: np.full(batch, value) for name, value in problem.theta_at(0.5).items()}
    # A local worker takes seconds to start, which would be put down to the code.
    executor = None if isinstance(workspace.executor, LocalProcesses) else workspace.executor
    unstored = Workspace(None, executor, workspace.executor_chosen)  # so none is replayed
    quickest = np.inf
    for _ in range(4):
        started = time.perf_counter()
        before = problem.simulator.calls.made
        code.means(problem.simulator, rows, thetas, unstored)
        calls = max(problem.simulator.calls.made - before, 1)
        quickest = min(quickest, (time.perf_counter() - started) / calls)
        is_plainly_slow = quickest > _PLAINLY_SLOW and not code.is_traceable
        if quickest * problem.calls_a_run <= SLOW_SECONDS or is_plainly_slow:
            break
    return quickest


def with_cost(problem: Problem, workspace: Workspace) -> Problem:
    """Timed, unless the cost is known or an emulator makes it moot. A resumed job keeps it."""
    if problem.run_seconds is not None or problem.emulator is not None:
        return problem
    key = _key(problem) if workspace.folder else ""
    (seconds,) = workspace.draws.remember(key, lambda: [_timed(problem, workspace)])
    return replace(problem, timed_seconds=float(seconds))


def with_earlier_cost(problem: Problem, summary: Path) -> Problem:
    """With the cost that an earlier job's `summary` holds, if it is of the same code and rows."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        cost = json.loads(summary.read_bytes())["cost"]
        if cost["timed_for"] == _key(problem):
            return replace(problem, timed_seconds=float(cost["run_seconds"]))
    return problem


def describe_cost(problem: Problem, workspace: Workspace) -> CostSummary:
    is_declared = problem.inference.run_seconds is not None
    is_kept = workspace.folder and problem.run_seconds is not None and not is_declared
    return {
        "run_seconds": problem.run_seconds,
        "declared": is_declared,
        "timed_for": _key(problem) if is_kept else None,
    }
