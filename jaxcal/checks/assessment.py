"""What a finished fit's residuals say of it, added to its summary."""

from typing import Any, cast

from jaxcal.checks.confounding import confounded_pairs
from jaxcal.checks.noise import check_noise
from jaxcal.checks.prior_band import prior_total_of
from jaxcal.checks.residuals import Fitted, describe_residuals, fitted_rows, nash_sutcliffe
from jaxcal.checks.short_search import worse_than_noise
from jaxcal.errors import Topic
from jaxcal.fit import Fit, OutputFit, Reporting
from jaxcal.runtime.workspace import Workspace


def _blame_the_emulator(fit: OutputFit, is_misfit: bool, workspace: Workspace) -> None:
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


def _persists(fit: OutputFit, fitted: Fitted) -> bool:
    """Whether what is left, even with the emulator's help, is correlated where it should not be."""
    table = fitted.table.assign(smooth=fitted.measured.mean())
    return not fit.output.markov and describe_residuals(table, fit.data)["correlated"]


def assess_fit(fit: Fit, workspace: Workspace) -> list[Fitted]:
    """Completes the `fit`'s summary, and returns each output's fitted rows."""
    found = []
    for output in fit.outputs:
        fitted = fitted_rows(output, workspace)
        found.append(fitted)
        output.summary["residuals"] = describe_residuals(fitted.table, output.data)
        output.summary["residuals"]["nse"] = nash_sutcliffe(fitted.record)
        output.summary["prior_total"] = prior_total_of(output, workspace)
        if "waves" in fit.summary and fit.summary["converged"]:
            workspace.warn(Topic.CONVERGENCE, *worse_than_noise(output, fitted))
        faults = []
        if fit.summary["converged"]:
            faults = fit.noise_faults[output.data.name] = check_noise(output, fitted, workspace)
        if fitted.is_best_run:
            _blame_the_emulator(output, bool(faults) or _persists(output, fitted), workspace)
    if isinstance(domain := fit.problem.simulator.domain, Reporting):
        cast(dict[str, Any], fit.summary).update(domain.findings(fit))
        workspace.notes += domain.sentences(fit.summary)
    fit.summary["confounded"] = confounded_pairs(fit)
    fit.summary["simulator_calls"] = fit.problem.simulator.calls.made
    fit.summary["converged"] = not workspace.count(Topic.CONVERGENCE)
    return found
