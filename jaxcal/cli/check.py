"""The `check` command."""

import numpy as np
import pandas as pd

from jaxcal.cli import tables
from jaxcal.config.build import build
from jaxcal.config.schema import Config
from jaxcal.data import has_time, series_of
from jaxcal.errors import shortlist
from jaxcal.model.problem import Problem
from jaxcal.report.labels import rows_sentence
from jaxcal.runtime.workspace import working


def _noise(problem: Problem) -> str:
    def of(part: Problem) -> str:
        family = "" if part.family.name == "normal" else f" {part.family.name}"
        subject = (
            f" on {len(part.data.observed)} of {part.data.name}" if part is not problem else ""
        )
        return f"{part.noise.kind}{family} noise{subject}"

    return ", ".join(map(of, problem.parts))


def show_reading(config: Config, device: str) -> None:
    with working(device) as workspace:
        problem, account = build(config, workspace)
        simulator, data = problem.simulator, problem.data
        for subject, how in account.items():
            tables.say(f"{subject}: {how}")
        print(f"{config.model.upper()}, {_noise(problem)}. Simulator: {simulator.story}.")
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
        measured = {part.data.name: pd.Series(part.data.observed) for part in problem.parts}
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
