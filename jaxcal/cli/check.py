"""The `check` command."""

import numpy as np
import pandas as pd

from jaxcal.cli import tables
from jaxcal.config.build import build
from jaxcal.config.schema import Config
from jaxcal.data import has_time, series_of
from jaxcal.report.labels import rows_sentence
from jaxcal.runtime.workspace import working


def show_reading(config: Config, device: str) -> None:
    with working(device) as workspace:
        problem, account = build(config, workspace)
        simulator, data = problem.simulator, problem.data
        for subject, how in account.items():
            tables.say(f"{subject}: {how}")
        print(f"{config.model.upper()}, {config.noise.kind} noise. Simulator: {simulator.story}.")
        inputs, theta, outputs = simulator.finished_runs(names := problem.theta_space.names)
        if len(outputs):
            runs = inputs.assign(**dict(zip(names, theta.T, strict=True)), output=outputs)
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
            print(f"From {index[0].isoformat()} to {index[-1].isoformat()}{step}.")
        columns = pd.concat(
            [pd.Series(data.observed, data.table.index, name=data.name), data.table], axis=1
        )
        tables.show(columns.agg(["min", "mean", "max"]).T, "column", digits=6)
        space = problem.theta_space
        priors = {name: prior.quantile([0.05, 0.5, 0.95]) for name, prior in space.priors.items()}
        priors |= {f"{name} (fixed)": np.full(3, value) for name, value in space.fixed.items()}
        tables.show(pd.DataFrame(priors, ["q05", "q50", "q95"]).T, "prior")
