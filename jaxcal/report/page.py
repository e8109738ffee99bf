"""The report: one page that needs nothing else, with the verdict first."""

import base64
from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from jaxcal.checks.residuals import Fitted
from jaxcal.data import has_time
from jaxcal.fit import Fit, OutputFit, Reporting
from jaxcal.report import fit as against_data
from jaxcal.report import posterior, runs
from jaxcal.report.canvas import as_pngs
from jaxcal.report.labels import (
    full_table,
    leading,
    number,
    parameter_table,
    quantity_table,
    rows_sentence,
    unit_of,
)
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
    "forest": (
        "Groups and vectors",
        "Each value's median and 90 % interval. A red line marks the centre of a population.",
    ),
    "pairs": (
        "Pairs",
        "A narrow slanted cloud means that the data cannot tell two parameters apart.",
    ),
    "traces": ("Traces", "The four chains should overlap, with no drift and no long flat stretch."),
    "band": (
        "Data and prediction",
        "Before calibration, the band is the code's under the priors. After it, the band is for a "
        "measurement. These rows were used in the fit; for held-out scores, run validate.",
    ),
    "residuals": (
        "Residuals",
        "Measured minus predicted. A pattern in the dots is something the model misses. Any "
        "triangles only bound the residuals of censored rows.",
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
    "waves": (
        "Waves of runs",
        "The θ of each run: grey for the first design, then red and black for each wave in turn. "
        "The blue band is the posterior's 90 % range.",
    ),
    "theta": (
        "The runs in θ",
        "Grey runs come from the priors, red ones searched for the best fit, and black ones lie "
        "near the posterior. The blue band is the posterior's 90 % range.",
    ),
    "misfit": (
        "The fit by wave",
        "Each dot is one run. The search should bring the residuals down to the black dots. Red "
        "dots that start high again are climbs that looked for other fits.",
    ),
    "check": (
        "The check on fresh runs",
        "For an emulator, all three errors must end below the line, and the last round's runs "
        "should lie near zero. For an ensemble, the misfits should lie about the line, which is "
        "what noise would explain, and most members' nonlinearity should lie below its line.",
    ),
    "runs": (
        "Runs and data",
        "The first runs should surround the measurements.",
    ),
    "left_out": (
        "Left-out runs",
        "Each whole run, predicted from the others. The last three panels show single runs as a "
        "line, with the 90 % band that was predicted for them.",
    ),
    "rows": ("Rows", "Every row read is either used or counted under the reason it was dropped."),
}


def _of_output(fit: OutputFit, fitted: Fitted, prior: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    yield "band", against_data.predictive_band(fit, fitted, prior)
    yield "residuals", against_data.residuals(fit, fitted.table)
    if fit.problem.discrepancy is not None:
        yield "discrepancy", against_data.discrepancy(fit, fitted.table)
    if emulation := fit.whole.emulation:
        for name, draw in runs.OF_OUTPUT[emulation.over].items():
            yield name, draw(fit, emulation)


def figures(fit: Fit, fitted: list[Fitted], priors: list[pd.DataFrame]) -> dict[str, Figure]:
    """With several outputs, the figures of each carry its name, as in `band[hare]`."""
    drawn = {"posterior": posterior.prior_and_posterior(fit)}
    if isinstance(domain := fit.problem.simulator.domain, Reporting):
        drawn |= domain.figures(fit)
    if blocks := [block for block in fit.problem.layout.blocks if block.shape]:
        drawn["forest"] = posterior.forest(fit, blocks)
    if len(fit.draws) > 1:
        drawn["pairs"] = posterior.pairs(fit)
    if fit.summary["sampler"] not in (*POINT_METHODS, "ensemble"):
        drawn["traces"] = posterior.traces(fit)
    if emulation := fit.emulation:
        drawn |= {name: draw(fit, emulation) for name, draw in runs.OF_FIT[emulation.over].items()}
    for output, *tables in zip(fit.outputs, fitted, priors, strict=True):
        suffix = output.problem.suffix
        drawn |= {name + suffix: figure for name, figure in _of_output(output, *tables)}
    return drawn | {"rows": against_data.rows(fit)}


def _verdict(fit: Fit) -> tuple[str, str]:
    count = len(fit.summary["warnings"])
    if not fit.summary["converged"]:
        return "bad", "Do not rely on this result: the calibration did not converge."
    if count:
        which = "warning" if count == 1 else f"{count} warnings"
        return "doubt", f"The calibration converged, but read the {which} first."
    return "good", "The calibration converged, with no warnings."


def _of_quantities(fit: Fit) -> Iterator[str]:
    for name, row in fit.summary.get("quantities", {}).items():
        subject = name if row["expression"] in (name, None) else f"{name}, or {row['expression']},"
        if row["is_probability"]:
            yield f"{subject} has a probability of {100 * row['mean']:.1f} %."
        else:
            interval = f"{number(row['q05'])} to {number(row['q95'])}"
            yield f"{subject} is {number(row['mean'])}, with a 90 % interval from {interval}."


def _of_pairs(fit: Fit) -> Iterator[str]:
    for pair in fit.summary.get("confounded", []):
        first, second = pair["parameters"]
        yield (
            f"The data cannot tell {first} from {second} (correlation {pair['correlation']:.2f}): "
            "a change in one makes up for a change in the other."
        )


def _of_parameters(fit: Fit) -> Iterator[str]:
    table, blocks = fit.summary["parameters"], fit.problem.layout.blocks
    singles = [name for own in blocks for name in (own.population if own.shape else own.elements)]
    for name in leading(fit):
        if name in singles and (row := table[name]):
            learnt = row["sd"] < 0.8 * fit.prior_draws[name].std()
            yield (
                f"{name} is {number(row['mean'])} {unit_of(fit, name)}".rstrip()
                + f", with a 90 % interval from {number(row['q05'])} to {number(row['q95'])}."
                + ("" if learnt else " The data added little to its prior.")
            )
    for block in (own for own in blocks if len(own.elements) > 1):
        low, *_, high = sorted(block.elements, key=lambda name: table[name]["mean"])
        yield (
            f"{block.name} has {len(block.elements)} values, from {low} = "
            f"{number(table[low]['mean'])} to {high} = {number(table[high]['mean'])}."
            + (" Its mean and sd are those of the log." if block.is_log else "")
        )


def _of_residuals(fit: OutputFit) -> Iterator[str]:
    residuals, unit = fit.summary["residuals"], f" {fit.data.unit}".rstrip()
    miss = number(residuals["code_rmse"], 3)
    sentence = f"The calibrated code misses {fit.data.name} by {miss}{unit} (RMSE)"
    corrected = f", and by {number(residuals['rmse'], 3)}{unit} once corrected."
    yield sentence + (corrected if fit.problem.discrepancy or fit.output.varies else ".")
    is_series = fit.simulator.is_series or fit.simulator.axes or has_time(fit.data.inputs)
    if is_series and (efficiency := residuals.get("nse")) is not None:
        yield (
            f"Its Nash-Sutcliffe efficiency is {efficiency:.3f}, where 1 is a perfect fit and 0 is "
            "no better than the mean of the measurements."
        )
    if residuals["correlated"] and not fit.output.markov:
        yield (
            "Its errors persist from one row to the next, which white noise ignores. For totals, "
            "calibrate with noise.kind: correlated."
        )


def _section(
    captions: Mapping[str, tuple[str, str]], name: str, png: bytes
) -> tuple[str, str, str, str]:
    kind, _, output = name.partition("[")
    title, caption = captions[kind]
    title += f": {output[:-1]}" if output else ""
    return name, title, caption, base64.b64encode(png).decode()


def page(fit: Fit, drawn: dict[str, Figure]) -> str:
    loader = PackageLoader("jaxcal.report", ".")
    template = Environment(loader=loader, autoescape=True, undefined=StrictUndefined).get_template(
        "page.html"
    )
    table, whole = parameter_table(fit), full_table(fit)
    captions, findings = dict(_CAPTIONS), []
    if isinstance(domain := fit.problem.simulator.domain, Reporting):
        captions |= domain.captions
        findings = domain.sentences(fit.summary)
    return template.render(
        summary=fit.summary,
        model=_MODELS[fit.summary["model"]],
        verdict=_verdict(fit),
        findings=[
            *_of_quantities(fit),
            *findings,
            *_of_parameters(fit),
            *_of_pairs(fit),
            *(sentence for output in fit.outputs for sentence in _of_residuals(output)),
        ],
        outputs=[output.summary for output in fit.outputs],
        full_table=None if whole.equals(table) else whole,
        table=table,
        quantities=quantity_table(fit.summary.get("quantities", {})),
        rows=rows_sentence(fit.summary["data"]),
        number=number,
        figures=list(map(partial(_section, captions), drawn, as_pngs(drawn.values()))),
    )
