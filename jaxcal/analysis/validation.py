"""Cross-validation: by reweighting where that is safe, else by calibrating again."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.analysis.folds import Folds
from jaxcal.analysis.reweighting import can_reweight, reweighted
from jaxcal.analysis.scores import held_out_table, row_scores, scores_of
from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.calibrate import calibrate
from jaxcal.emulation.base import Emulation
from jaxcal.fit import Fit
from jaxcal.model.problem import Problem
from jaxcal.runtime import compute
from jaxcal.runtime.executors import each_finished
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.model import POINT_METHODS

_REFIT_ESS, _REFIT_DRAWS = 100, 64


def _refit(
    problem: Problem, emulation: Emulation | None, fold: Indices, device: str
) -> list[Floats]:
    """The scores of its rows, and whether the refit converged."""
    with compute.computing(device):
        rest = problem.on_rows(np.setdiff1d(np.arange(len(problem.data.observed)), fold))
        effort = {"min_ess": min(problem.inference.min_ess, _REFIT_ESS), "bootstrap": 64}
        rest = replace(rest, inference=problem.inference.model_copy(update=effort))
        rest.simulator.count_afresh()  # each refit has the whole budget
        fit = calibrate(rest, Workspace(), emulation)
        predictions = []
        for held_out in problem.on_rows(fold).outputs:
            predictor = fit.outputs[held_out.number].predictor(_REFIT_DRAWS, Workspace())
            rows = predictor.rows(held_out.prepared)
            means, variances = map(np.hstack, zip(*predictor.latent(rows), strict=True))
            predictions.append(predictor.predictive(rows, means, variances))
        return [row_scores(problem, fold, predictions), np.array(fit.summary["converged"])]


def _refitted(fit: Fit, folds: dict[int, Indices], workspace: Workspace) -> dict[int, list[Floats]]:
    keys = {number: digest("refit scores", fold) for number, fold in folds.items()}
    done = {n: stored for n, key in keys.items() if (stored := workspace.draws.get(key))}
    pending = [number for number in folds if number not in done]
    device = compute.device_name()
    tasks = [(fit.problem, fit.emulation, folds[number], device) for number in pending]
    executor = workspace.executor if len(tasks) > 2 or workspace.executor_chosen else None
    with closing(each_finished(executor, _refit, tasks)) as finished:
        for index, arrays in finished:
            done[pending[index]] = arrays
            workspace.draws.put(keys[pending[index]], arrays)
            workspace.progress.update(len(done) / len(folds), f"{len(done)} of {len(folds)} refits")
    return done


def cross_validate(
    fit: Fit, folds: Folds, workspace: Workspace
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The scores, and the held-out predictions that they come from."""
    problem, settings = fit.problem, fit.problem.inference
    is_bayesian = settings.method not in POINT_METHODS and settings.variances == "joint"
    scored: dict[int, Floats] = {}
    shapes: list[float] = []
    with workspace.progress.stage("validation"), compute.placed(fit.summary["device"]):
        if is_bayesian and not folds.always_refit and can_reweight(fit, folds.held_out):
            predictions, shapes = reweighted(fit, folds.held_out, workspace)
            scored = {
                n: row_scores(problem, folds.held_out[n], predictions[n]) for n in predictions
            }
        rest = {n: fold for n, fold in enumerate(folds.held_out) if n not in scored}
        refits = _refitted(fit, rest, workspace)
    scored |= {number: arrays[0] for number, arrays in refits.items()}
    warnings = list(fit.summary["warnings"])
    if failed := sum(not arrays[1] for arrays in refits.values()):
        warnings.append(f"{failed} of {len(refits)} refits did not converge.")
    table = held_out_table(fit.data, folds, [scored[n] for n in sorted(scored)])
    scores = {
        "model": problem.model_name,
        **scores_of(table, fit.data),
        "unit": fit.data.unit,
        "scheme": folds.scheme,
        "folds": len(scored),
        "predictions": len(table),
        "refits": len(refits),
        "median_pareto_k": float(np.median(shapes)) if shapes else None,
        "converged": fit.summary["converged"] and not failed,
        "warnings": warnings,
        "seconds": fit.summary["seconds"] | workspace.progress.seconds,
    }
    return scores, table
