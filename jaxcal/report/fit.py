"""Figures of the model against its data."""

import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxcal.arrays import Columns
from jaxcal.checks.residuals import shown_rows
from jaxcal.data import has_time, label_columns
from jaxcal.fit import Fit, OutputFit
from jaxcal.model.terms import Discrepancy
from jaxcal.report import canvas
from jaxcal.report.labels import with_unit

_MOST_INPUTS = 8


def _output(fit: OutputFit) -> str:
    return with_unit(fit.data.name, fit.data.unit)


def predictive_band(fit: OutputFit, fitted: pd.DataFrame, prior: pd.DataFrame) -> Figure:
    figure, axes = canvas.panels(2, columns=1, height=2.7)
    data, inputs, along = fit.data, fit.simulator.inputs, None
    if len(inputs) == 1 and not label_columns(data.inputs):
        along = data.table[inputs[0]].iloc[shown_rows(len(data.observed))]
    across = canvas.band(axes[0], prior, "q50", "median", along)
    canvas.label(axes[0], across, _output(fit), "Before calibration")
    canvas.band(axes[1], fitted, "smooth", "mean", along)
    canvas.label(axes[1], across, _output(fit), "After calibration")
    for panel in axes:
        panel.set_yscale(fit.problem.family.axis)
    return figure


def _against_inputs(
    fit: OutputFit, inputs: Columns, values: pd.Series, name: str, sides: ArrayLike
) -> Figure:
    timed = has_time(fit.data.table)
    shown: dict[str, ArrayLike] = dict(list(inputs.items())[:_MOST_INPUTS])
    count = len(shown) + timed
    figure, axes = canvas.panels(count, columns=2 if count == 4 else 3)
    if timed:
        shown = {"": canvas.clock(axes[0], values.index), **shown}
    for panel, (across, x) in zip(axes, shown.items(), strict=True):
        canvas.measurements(panel, x, values, sides, canvas.BLUE)
        panel.axhline(0, color=canvas.INK, linewidth=0.6)
        canvas.label(panel, across, with_unit(name, fit.problem.error_unit))
    return figure


def residuals(fit: OutputFit, fitted: pd.DataFrame) -> Figure:
    table = fit.data.table.iloc[shown_rows(len(fit.data.observed))]
    inputs = {"prediction": fitted["smooth"]} | {str(name): table[name] for name in table}
    return _against_inputs(fit, inputs, fitted["residual"], "residual", fitted["censored"])


def discrepancy(fit: OutputFit, fitted: pd.DataFrame) -> Figure:
    names = fit.output.having(Discrepancy)[0].variables
    x = fit.problem.prepared.variables(names)[shown_rows(len(fit.data.observed))]
    inputs = dict(zip(names, x.T, strict=True))
    return _against_inputs(fit, inputs, fitted["discrepancy"], "discrepancy", [0] * len(fitted))


def rows(fit: Fit) -> Figure:
    account = fit.summary["data"]
    counts = {"used": account["rows_used"], **account["dropped"]}
    figure, (panel,) = canvas.panels(1, height=0.7 + 0.3 * len(counts), fitted=True)
    colours = [canvas.BLUE] + [canvas.GREY] * len(account["dropped"])
    bars = panel.barh(list(counts), list(counts.values()), color=colours)
    panel.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=3, fontsize=8)
    panel.invert_yaxis()
    canvas.label(panel, "rows")
    return figure
