"""The jobs that a config describes. The command line is a thin layer over these."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.analysis import comparison
from jaxcal.analysis.folds import make_folds
from jaxcal.api import plot
from jaxcal.calibration.calibrate import calibrate
from jaxcal.config.build import build_problem, remembered_reading
from jaxcal.config.loading import ConfigSource, as_yaml, load_config
from jaxcal.config.schema import Config
from jaxcal.cost import with_earlier_cost
from jaxcal.emulation.kinds import propose_runs
from jaxcal.errors import InputError, Topic
from jaxcal.findings import Findings, screened, validated
from jaxcal.io import files
from jaxcal.model.problem import Problem
from jaxcal.report.canvas import as_pngs
from jaxcal.result import Result
from jaxcal.runtime.executors import dask_cluster
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.settings.model import Validation

Folder = str | os.PathLike[str] | None
Overrides = Mapping[str, Any] | None


class _Job:
    def __init__(self, workspace: Workspace, output: Folder) -> None:
        self.workspace, self.output = workspace, output

    def problem(self, config: Config) -> Problem:
        problem = build_problem(config, self.workspace)
        if self.output is None:
            return problem
        return with_earlier_cost(problem, Path(self.output, "summary.json"))

    def save(self, contents: Mapping[str, bytes | str]) -> None:
        if self.output is not None:
            files.write_files(Path(self.output), contents)
        self.workspace.finish()

    def save_findings(self, stem: str, findings: Findings) -> Findings:
        if self.output is not None:
            (figure,) = as_pngs([plot(findings)])
            self.save({f"{stem}.json": files.as_json(findings), f"{stem}.png": figure})
        return findings


@contextmanager
def _job(
    config: Config | None,
    output: Folder,
    device: str,
    executor: Executor | None,
    progress: bool,
    draws_file: str | None = None,
) -> Iterator[_Job]:
    if output is not None:
        files.require_writable(Path(output))
    with ExitStack() as stack:
        if executor is None and config and config.executor.address:
            executor = stack.enter_context(dask_cluster(config.executor.address))
        folder = None if output is None else Path(output, "work")
        workers = config.executor.workers if config else None
        job = working(device, executor, folder, progress, workers, draws_file)
        yield _Job(stack.enter_context(job), output)


def run(
    config: ConfigSource,
    *,
    output: Folder = None,
    overrides: Overrides = None,
    device: str = "auto",
    executor: Executor | None = None,
    progress: bool = False,
) -> Result:
    """Calibrate. With `output`, the result is saved there and an interrupted job resumes.

    Args:
        config: The path of a YAML file, or the same content as a mapping.
        output: A folder to write to. Without one, nothing is written.
        overrides: Values that replace the config's, by dotted key: `{"data.end": "2015-09-01"}`.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
        executor: Where runs of the code and refits go, in place of the config's `executor`.
        progress: Whether to show progress on standard error.
    """
    settings = load_config(config, overrides)
    with _job(settings, output, device, executor, progress, "draws.sqlite") as job:
        result = Result._of(job.problem(settings), job.workspace, device, settings.quantities)
        result._reading = remembered_reading(settings)
        if output is not None:
            with job.workspace.progress.stage("report"):
                result._count_calls(job.workspace)
                report = result._report()
            result._take_stock(job.workspace)
            job.save(
                result._contents(report, job.workspace)
                | {"resolved_config.yaml": as_yaml(settings)}
            )
    return result


def validate(
    config: ConfigSource,
    *,
    output: Folder = None,
    overrides: Overrides = None,
    device: str = "auto",
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Calibrate and cross-validate: the RMSE, CRPS and 90 % coverage of held-out rows.

    Args:
        config: The path of a YAML file, or the same content as a mapping.
        output: A folder to write to. Without one, nothing is written.
        overrides: Values that replace the config's, by dotted key: `{"data.end": "2015-09-01"}`.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
        executor: Where runs of the code and refits go, in place of the config's `executor`.
        progress: Whether to show progress on standard error.
    """
    settings = load_config(config, overrides)
    with _job(settings, output, device, executor, progress, "validation.sqlite") as job:
        problem = job.problem(settings)
        folds = make_folds(problem, settings.validation)  # a refusal must come before the work
        findings = validated(calibrate(problem, job.workspace), folds, job.workspace)
        job.workspace.warn(Topic.CONVERGENCE, *findings["warnings"])
        return job.save_findings("validation", findings)


def _by_name(configs: Sequence[ConfigSource] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(configs, Mapping):
        return dict(configs)
    paths = [path for path in configs if isinstance(path, str | os.PathLike)]
    if isinstance(configs, str) or len(paths) < len(configs):
        raise InputError("compare takes a list of config files, or a mapping from names to models.")
    named = {Path(path).stem: path for path in paths}
    if len(named) < len(paths):
        raise InputError("compare: two configs have the same file name. Rename one.")
    return named


def compare(
    configs: Sequence[ConfigSource] | Mapping[str, ConfigSource | Result],
    *,
    output: Folder = None,
    overrides: Overrides = None,
    device: str = "auto",
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Cross-validate several models on the first one's folds, and weigh their evidence.

    Args:
        configs: A list of YAML files, or a mapping from names to configs or results.
        output: A folder to write to. Without one, nothing is written.
        overrides: Values that replace the config's, by dotted key: `{"data.end": "2015-09-01"}`.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
        executor: Where runs of the code and refits go, in place of the config's `executor`.
        progress: Whether to show progress on standard error.
    """
    models = {
        name: model if isinstance(model, Result) else load_config(model, overrides)
        for name, model in _by_name(configs).items()
    }
    if not models:
        raise InputError("compare needs at least one model.")
    first = next((model for model in models.values() if isinstance(model, Config)), None)
    with _job(first, output, device, executor, progress) as job:
        problems = {
            name: model._problem()
            if isinstance(model, Result)
            else build_problem(model, job.workspace)
            for name, model in models.items()
        }
        for name, model in models.items():
            if isinstance(model, Result):
                problems[name].simulator.count_afresh()
        results = comparison.compare(
            problems,
            {name: own._fit.emulation for name, own in models.items() if isinstance(own, Result)},
            first.validation if first else Validation(),
            job.workspace,
        )
        for name, scores in results.items():
            job.workspace.warn(Topic.PREDICTION, *(f"{name}: {w}" for w in scores["warnings"]))
        return job.save_findings("comparison", Findings(results, "comparison"))


def screen(
    config: ConfigSource,
    *,
    output: Folder = None,
    overrides: Overrides = None,
    device: str = "auto",
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Rank the parameters that have a prior by their influence.

    Args:
        config: The path of a YAML file, or the same content as a mapping.
        output: A folder to write to. Without one, nothing is written.
        overrides: Values that replace the config's, by dotted key: `{"data.end": "2015-09-01"}`.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
        executor: Where runs of the code and refits go, in place of the config's `executor`.
        progress: Whether to show progress on standard error.
    """
    settings = load_config(config, overrides)
    with _job(settings, output, device, executor, progress) as job:
        return job.save_findings("screening", screened(job.problem(settings), None, job.workspace))


def design(
    config: ConfigSource,
    *,
    runs: int | None = None,
    output: Folder = None,
    overrides: Overrides = None,
    device: str = "auto",
) -> pd.DataFrame:
    """The points to run elsewhere: a first design or, given the runs so far, the next batch.

    Args:
        config: The path of a YAML file, or the same content as a mapping.
        runs: How many points. The default is the config's `emulator.runs` or `sequential_runs`.
        output: A folder to write to. Without one, nothing is written.
        overrides: Values that replace the config's, by dotted key: `{"data.end": "2015-09-01"}`.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
    """
    if runs is not None and not 1 <= runs <= 5000:
        raise InputError(f"runs must be from 1 to 5000, not {runs}.")
    settings = load_config(config, overrides)
    with _job(None, output, device, None, False) as job:
        problem = build_problem(settings, job.workspace, designing=True)
        points = propose_runs(problem, runs, job.workspace)
        if not problem.simulator.has_code:
            points = points.reindex(
                columns=[*points, *problem.simulator.blank_columns(problem.data)]
            )
            target = Path(output or "", "design.csv").resolve()
            if output is not None and target == settings.simulator.path:
                raise InputError(
                    f"{target} holds the runs, and would be overwritten. Choose another --output."
                )
        if output is not None:
            files.write_files(Path(output), {"design.csv": files.as_csv(points)})
    return points
