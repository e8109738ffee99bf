"""The report: one page that needs nothing else, with the verdict first."""

import base64
from collections.abc import Iterator

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from jaxcal.calibration.fit import Fit
from jaxcal.report import fit as against_data
from jaxcal.report import posterior
from jaxcal.report.canvas import as_pngs
from jaxcal.report.labels import number, parameter_table, rows_sentence, unit_of
from jaxcal.settings.model import POINT_METHODS

_MODELS = {
    "m1": "the code, with no discrepancy",
    "m2": "an emulator of the code, with no discrepancy",
    "m3": "the code, with a discrepancy",
    "m4": "an emulator of the code, with a discrepancy",
}
_CAPTIONS = {
    "posterior": (
        "Prior and posterior",
        "Blue is what the data taught; grey is the prior, shown near it.",
    ),
    "pairs": (
        "Pairs",
        "A narrow slanted cloud means that the data cannot tell two parameters apart.",
    ),
    "traces": ("Traces", "The four chains should overlap, with no drift and no long flat stretch."),
    "band": (
        "Data and prediction",
        "Above, the code under the priors. Below, the band for a measurement. These rows were used "
        "in the fit; for held-out scores, run validate.",
    ),
    "residuals": (
        "Residuals",
        "Measured minus predicted. A pattern is something the model misses.",
    ),
    "discrepancy": (
        "Discrepancy",
        "What is added to the calibrated code, at each calibration row.",
    ),
    "emulator": (
        "Emulator",
        "Each run predicted from the others, and where the runs lie: blue for the first design, "
        "red for sequential runs, grey for the posterior's 90 % range.",
    ),
    "rows": ("Rows", "Every row read is either used or counted under the reason it was dropped."),
}


def figures(fit: Fit, fitted: pd.DataFrame, prior: pd.DataFrame) -> dict[str, Figure]:
    drawn = {"posterior": posterior.prior_and_posterior(fit)}
    if len(fit.draws) > 1:
        drawn["pairs"] = posterior.pairs(fit)
    if fit.summary["sampler"] not in POINT_METHODS:
        drawn["traces"] = posterior.traces(fit)
    drawn["band"] = against_data.predictive_band(fit, fitted, prior)
    drawn["residuals"] = against_data.residuals(fit, fitted)
    if fit.problem.discrepancy is not None:
        drawn["discrepancy"] = against_data.discrepancy(fit, fitted)
    if fit.emulation is not None:
        drawn["emulator"] = against_data.emulator(fit, fit.emulation)
    return drawn | {"rows": against_data.rows(fit)}


def _verdict(fit: Fit) -> tuple[str, str]:
    count = len(fit.summary["warnings"])
    if not fit.summary["converged"]:
        return "bad", "Do not rely on this result: the calibration did not converge."
    if count:
        which = "warning" if count == 1 else f"{count} warnings"
        return "doubt", f"The calibration converged, but read the {which} first."
    return "good", "The calibration converged, with no warnings."


def _findings(fit: Fit) -> Iterator[str]:
    summary, unit = fit.summary, f" {fit.data.unit}".rstrip()
    for name in fit.problem.parameters:
        if row := summary["parameters"].get(name):
            learnt = row["sd"] < 0.8 * fit.prior_draws[name].std()
            yield (
                f"{name} is {number(row['mean'])} {unit_of(fit, name)}".rstrip()
                + f", with a 90 % interval from {number(row['q05'])} to {number(row['q95'])}."
                + ("" if learnt else " The data added little to its prior.")
            )
    residuals = summary["residuals"]
    miss = number(residuals["code_rmse"], 3)
    sentence = f"The calibrated code misses {fit.data.name} by {miss}{unit} (RMSE)"
    corrected = f", and by {number(residuals['rmse'], 3)}{unit} once corrected."
    yield sentence + (corrected if fit.model.low_rank else ".")
    if residuals["correlated"] and not fit.model.markov:
        yield (
            "Its errors persist from one row to the next, which white noise ignores. For totals, "
            "calibrate with noise.kind: correlated."
        )


def page(fit: Fit, drawn: dict[str, Figure]) -> str:
    loader = PackageLoader("jaxcal.report", ".")
    template = Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template(
        "page.html"
    )
    return template.render(
        summary=fit.summary,
        model=_MODELS[fit.summary["model"]],
        verdict=_verdict(fit),
        findings=list(_findings(fit)),
        table=parameter_table(fit),
        rows=rows_sentence(fit.summary["data"]),
        number=number,
        figures=[
            (name, *_CAPTIONS[name], base64.b64encode(png).decode())
            for name, png in zip(drawn, as_pngs(drawn.values()), strict=True)
        ],
    )
