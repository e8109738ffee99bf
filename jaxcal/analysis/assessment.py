"""What a finished fit's residuals say of it, added to its summary."""

from jaxcal.analysis.noise_check import check_noise
from jaxcal.analysis.prior_band import prior_thetas, prior_total
from jaxcal.analysis.residuals import Fitted, describe_residuals, fitted_rows
from jaxcal.calibration.fit import Fit
from jaxcal.errors import Topic
from jaxcal.runtime.workspace import Workspace


def _blame_the_emulator(fit: Fit, is_misfit: bool, workspace: Workspace) -> None:
    """For an output whose emulator's error takes up a part of the residuals."""
    workspace.notes.append(
        f"The emulator is too unsure to tell how well θ fits {fit.data.name}, so the code's RMSE "
        "and its curve in the report are those of the best run."
    )
    if is_misfit and not fit.problem.discrepancy:
        workspace.warn(
            Topic.CONVERGENCE,
            f"Not converged: the code or the noise does not suit {fit.data.name}, and the "
            "emulator's error stands in for what is missing. That pulls θ to where the emulator "
            "is unsure. Add runs with emulator.sequential_runs, or a discrepancy with m4.",
        )


def _persists(fit: Fit, fitted: Fitted) -> bool:
    """Whether what is left, even with the emulator's help, is correlated where it should not be."""
    table = fitted.table.assign(smooth=fitted.measured.mean())
    return not fit.model.markov and describe_residuals(table, fit.data)["correlated"]


def assess_fit(fit: Fit, workspace: Workspace) -> list[Fitted]:
    """Completes the `fit`'s summary, and returns each output's fitted rows."""
    summary, found = fit.summary, []
    for part in fit.parts:
        found.append(fitted := fitted_rows(part, workspace))
        name = part.data.name
        own = summary["outputs"][name] if "outputs" in summary else summary
        own["residuals"] = describe_residuals(fitted.table, part.data)
        own["prior_total"] = prior_total(part.problem, part.model, prior_thetas(part), workspace)
        if summary["converged"]:
            fit.noise_faults[name] = check_noise(part, fitted, workspace)
        if fitted.is_best_run:
            is_misfit = summary["converged"] and bool(fit.noise_faults[name])
            _blame_the_emulator(part, is_misfit or _persists(part, fitted), workspace)
    summary["converged"] = not workspace.count(Topic.CONVERGENCE)
    return found
