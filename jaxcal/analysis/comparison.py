"""Several models on the same rows and folds: their scores and their Bayes factors."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.analysis.folds import Folds, make_folds
from jaxcal.analysis.validation import cross_validate
from jaxcal.arrays import Floats
from jaxcal.calibration.calibrate import calibrate
from jaxcal.data import Data
from jaxcal.emulation.base import Emulation
from jaxcal.errors import InputError
from jaxcal.model.problem import Problem
from jaxcal.runtime import compute
from jaxcal.runtime.executors import each_finished
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.model import Validation

Scores = dict[str, Any]


def _sides(data: Data) -> Floats:
    return np.zeros(len(data.observed)) if data.sides is None else data.sides


def _require_same_rows(problems: Mapping[str, Problem]) -> None:
    (first, reference), *others = ((name, problem.data) for name, problem in problems.items())
    for name, data in others:
        same = data.table.index.equals(reference.table.index)
        same = same and np.array_equal(data.outputs, reference.outputs)
        same = same and np.array_equal(_sides(data), _sides(reference))
        if not (same and np.allclose(data.observed, reference.observed, 1e-9, 0)):
            raise InputError(
                f"{first} and {name} cannot be compared: they use different rows or observations "
                f"({len(reference.observed)} and {len(data.observed)} rows). Give both the same "
                "data section."
            )


def _assess(
    problem: Problem, emulation: Emulation | None, folds: Folds, folder: Path | None, device: str
) -> Scores:
    with compute.computing(device), closing(Workspace(folder)) as workspace:
        fit = calibrate(problem, workspace, emulation)
        scores = cross_validate(fit, folds, workspace)[0]
    return scores | {"evidence": fit.summary["evidence"]}


def _add_bayes_factors(results: dict[str, Scores]) -> None:
    """Each against the model with the highest evidence, so none is above zero."""
    evidence = {name: scores["evidence"] for name, scores in results.items() if scores["evidence"]}
    best = max(evidence, key=lambda name: evidence[name]["log"], default="")
    for name, scores in results.items():
        if name not in evidence:
            scores |= {"log_evidence": None, "log_bayes_factor": None}
            scores["warnings"].append(
                "No Bayes factor: a point estimate, or a model with estimated variances or "
                "sampled emulator hyperparameters, has no comparable evidence."
            )
            continue
        own, top = evidence[name], evidence[best]
        widths = {
            label: {
                "log": entry["log"] - top["prior_width"][label]["log"],
                "reliable": entry["reliable"] and top["prior_width"][label]["reliable"],
            }
            for label, entry in own["prior_width"].items()
        }
        scores |= {
            "log_evidence": own["log"],
            "log_evidence_se": own["error"],
            "against": best,
            "log_bayes_factor": own["log"] - top["log"],
            "log_bayes_factor_se": float(np.hypot(own["error"], top["error"])) * (name != best),
            "log_bayes_factor_by_prior_width": widths,
        }
        if not own["reliable"]:
            scores["warnings"].append("The evidence is unreliable: few draws carry its weight.")
        if any(entry["log"] > 0 for entry in widths.values()):
            scores["warnings"].append(f"With other prior widths this model would beat {best}.")


def compare(
    problems: Mapping[str, Problem],
    emulations: Mapping[str, Emulation | None],
    settings: Validation,
    workspace: Workspace,
) -> dict[str, Scores]:
    """`emulations` holds those that are already made."""
    _require_same_rows(problems)
    folds, names = make_folds(next(iter(problems.values())), settings), list(problems)
    device, root = compute.device_name(), workspace.folder and workspace.folder.resolve()
    folders = [root and root / digest(name)[:8] for name in names]
    tasks = [
        (problems[name], emulations.get(name), folds, folder, device)
        for name, folder in zip(names, folders, strict=True)
    ]
    done = {}
    with (
        workspace.progress.stage("comparison"),
        closing(each_finished(workspace.executor, _assess, tasks)) as finished,
    ):
        for index, scores in finished:
            done[names[index]] = scores
            workspace.progress.update(len(done) / len(names), f"{len(done)} of {len(names)} models")
    for folder in folders:
        Workspace(folder).finish()
    results = {name: done[name] for name in names}
    _add_bayes_factors(results)
    return results
