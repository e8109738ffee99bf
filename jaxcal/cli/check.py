"""The `check` command."""

import numpy as np
import pandas as pd

from jaxcal.cli import tables
from jaxcal.config.build import build
from jaxcal.config.schema import Config
from jaxcal.cost import with_cost
from jaxcal.data import has_time, series_of
from jaxcal.errors import shortlist
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.plan import plan_of
from jaxcal.report.labels import rows_sentence
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import working
from jaxcal.spending import Spending, duration

_WAYS = {
    "exact": "the code's own likelihood",
    "emulator": "a design for an emulator",
    "checked": "in waves, for an emulator that is checked on fresh runs",
    "ensemble": "in waves, for an ensemble, which is approximate",
}


def _noise(output: OutputProblem) -> str:
    family = "" if output.family.name == "normal" else f" {output.family.name}"
    subject = f" on {len(output.data.observed)} of {output.name}" if output.suffix else ""
    limits = np.count_nonzero(output.observation.sides)
    return f"{output.noise.kind}{family} noise{subject}" + f" ({limits:,} censored)" * bool(limits)


def _show_cost(problem: Problem, spending: Spending, workers: int) -> None:
    if not (calls := spending.expected_calls):
        return
    most = problem.inference.max_runs or (spending.is_in_waves and spending.most_calls)
    story = f"Expect about {calls:,} calls of the simulator"
    story += f", and at most {most:,}." if most else "."
    if (seconds := problem.run_seconds) is not None:
        story += f" They take {duration(calls * seconds)}, one after another."
        if spending.name != "exact" and workers > 1 and calls * seconds >= 1:
            story += (
                f" On {workers} workers, they take at least {duration(calls * seconds / workers)}."
            )
    else:
        story += " Declare inference.run_seconds to see how long they take."
    print(story)
    if spending.usual_calls > calls:
        print(
            f"The budget may be too small: such a problem usually takes {spending.usual_calls:,}."
        )


def _show_plan(problem: Problem, workers: int) -> None:
    plan, seconds = plan_of(problem), problem.run_seconds
    print("Plan:")
    print(f"  Device: {plan.device.name}, since {plan.device.reason}.")
    print(f"  Schedule: {plan.schedule.name}, since {plan.schedule.reason}.")
    for name, solver in plan.solvers.items():
        print(f"  Solver for {name}: {solver.name}, since {solver.reason}.")
    spending = plan.spending
    print(f"  Runs: {_WAYS[spending.name]}, since {spending.reason}.")
    search = plan.search
    if not spending.is_in_waves:
        size = f"{search.points:,} points and {search.starts} climbs"
        print(f"  Search: {size}, since {search.reason}.")
    for number, route in enumerate(plan.routes * (spending.name != "ensemble"), 1):
        print(f"  Route {number}: {route.name}, since {route.reason}.")
    if problem.inference.run_seconds is not None:
        print(f"  A call of the simulator is declared to take {seconds:g} s.")
    elif seconds is not None:
        tables.say(
            f"A call of the simulator took {seconds:.2g} s. Declare it as inference.run_seconds."
        )
    _show_cost(problem, spending, workers)


def show_reading(config: Config, device: str) -> None:
    with working(device) as workspace:
        problem, account = build(config, workspace)
        simulator, data = problem.simulator, problem.data
        for subject, how in account.items():
            tables.say(f"{subject}: {how}")
        noise = ", ".join(map(_noise, problem.outputs))
        print(f"{config.model.upper()}, {noise}. Simulator: {simulator.story}.")
        inputs, theta, outputs = simulator.finished_runs(names := problem.theta_space.names)
        if len(theta):
            columns = zip([*names, *simulator.outputs], [*theta.T, *outputs], strict=False)
            runs = inputs.assign(**dict(columns))
            tables.show(runs.agg(["count", "min", "mean", "max"]).T, "runs")
        print(rows_sentence(data.account()))
        if data.series:
            lengths = [len(rows) for rows in series_of(data.inputs).values()]
            print(f"Series: {len(lengths)}, of {min(lengths)} to {max(lengths)} rows.")
        if has_time(data.table):
            index, step = (
                data.table.index,
                f", every {data.step_seconds:g} s" if data.step_seconds else "",
            )
            print(f"From {index.min().isoformat()} to {index.max().isoformat()}{step}.")
        for block in problem.layout.grouped:
            print(f"{block.name}: {len(block.labels)} by {block.by} ({shortlist(block.labels)}).")
        measured = {part.data.name: pd.Series(part.data.observed) for part in problem.outputs}
        ranges = {
            k: own.agg(["min", "mean", "max"]) for k, own in (measured | dict(data.table)).items()
        }
        tables.show(pd.DataFrame(ranges).T, "column", digits=6)
        space = problem.theta_space
        later = {
            name for own in problem.layout.blocks for name in own.elements[1 if own.by else 3 :]
        }
        priors = {k: own for k, own in space.quantiles([0.05, 0.5, 0.95]).items() if k not in later}
        priors |= {f"{name} (fixed)": np.full(3, value) for name, value in space.fixed.items()}
        tables.show(pd.DataFrame(priors, ["q05", "q50", "q95"]).T, "prior")
        if space.region:
            print(f"The constraints keep {100 * np.exp(space.region.log_mass):.2g} % of the prior.")
        _show_plan(with_cost(problem, workspace), config.executor.workers or compute.cores())
