"""Single runs of a slow code: stored as they finish, never repeated, and watched for failures."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcal.arrays import Columns, Floats, flattened
from jaxcal.errors import JaxcalError, Topic
from jaxcal.runtime.executors import each_finished
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Point
from jaxcal.simulators.tally import Tally

# Takes the point and its key. Returns the output or outputs, or the story of its failure.
Task = Callable[[Point, str], NDArray[Any] | str]

_FAILURES_SHOWN = 5


def as_points(columns: Columns) -> list[Point]:
    rows = zip(*columns.values(), strict=True)
    return [
        {name: own if np.ndim(own) else float(own) for name, own in zip(columns, row, strict=True)}
        for row in rows
    ]


def run_each(
    task: Task,
    identity: str,
    points: list[Point],
    workspace: Workspace,
    executor: Executor | None,
    tally: Tally,
    max_failures: float = 0.2,
    calls_a_run: int = 1,
) -> list[NDArray[Any] | None]:
    """What each point's run gave, or None if it failed. `identity` stands for the code."""
    keys = [digest(identity, sorted(flattened(point).items())) for point in points]
    distinct = dict(zip(keys, points, strict=True))
    outputs = {key: stored[0] for key in distinct if (stored := workspace.runs.get(key))}
    pending = [(point, key) for key, point in distinct.items() if key not in outputs]
    tally.spend(calls_a_run * (len(pending) + len(outputs.keys() - tally.counted_runs)))
    tally.counted_runs.update(distinct)
    workspace.effort.new_runs += len(pending)
    failures: dict[int, str] = {}
    most_failures = max_failures * max(len(distinct), workspace.planned_runs)
    with closing(each_finished(executor, task, pending)) as finished:
        for number, outcome in finished:
            point, key = pending[number]
            if isinstance(outcome, str):
                where = ", ".join(f"{name}={value:.6g}" for name, value in flattened(point).items())
                failures[number] = f"The run at {where} {outcome}"
                if len(failures) > max(most_failures, 1 if max_failures else 0):
                    raise JaxcalError(
                        f"Stopped: {len(failures)} of {len(distinct)} runs failed. Mend the code "
                        f"or narrow the priors; finished runs are kept.\n{failures[number]}"
                    )
            else:
                outputs[key] = outcome
                workspace.runs.put(key, [outcome])
            workspace.progress.count_runs(len(outputs) + len(failures), len(distinct))
    for number in sorted(failures):
        shown = workspace.count(Topic.FAILED_RUN)
        workspace.warn(
            Topic.FAILED_RUN,
            f"Left out a failed run. {failures[number]}"
            if shown < _FAILURES_SHOWN
            else f"More runs failed; only the first {_FAILURES_SHOWN} are shown.",
        )
    return [outputs.get(key) for key in keys]


def as_columns(found: list[NDArray[Any] | None], count: int) -> Floats:
    """Of runs that each give `count` outputs: output × run, with NaN where one failed."""
    blank = np.full(count if count > 1 else (), np.nan)
    values = np.array([blank if own is None else own for own in found])
    return values.reshape(-1, count).T if count > 1 else values
