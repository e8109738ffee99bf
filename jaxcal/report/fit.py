"""Figures of the model against its data."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxcal.analysis.residuals import shown_rows
from jaxcal.arrays import Columns
from jaxcal.calibration.emulation import OutputEmulation
from jaxcal.calibration.fit import Fit
from jaxcal.data import has_time, label_columns
from jaxcal.model.terms import Discrepancy
from jaxcal.report import canvas
from jaxcal.report.labels import with_unit

_MOST_INPUTS = 8


def _output(fit: Fit) -> str:
    return with_unit(fit.data.name, fit.data.unit)


def predictive_band(fit: Fit, fitted: pd.DataFrame, prior: pd.DataFrame) -> Figure:
    figure, axes = canvas.panels(2, columns=1, height=2.7)
    data, inputs, along = fit.data, fit.problem.simulator.inputs, None
    if len(inputs) == 1 and not label_columns(data.inputs):
        along = data.table[inputs[0]].iloc[shown_rows(len(data.observed))]
    across = canvas.band(axes[0], prior, "q50", "median", along)
    canvas.label(axes[0], across, _output(fit), "Before calibration")
    canvas.band(axes[1], fitted, "smooth", "mean", along)
    canvas.label(axes[1], across, _output(fit), "After calibration")
    for panel in axes if fit.model.family.is_log else ():
        panel.set_yscale("log")
    return figure


def _difference(fit: Fit, fitted: pd.DataFrame, first: str, second: str) -> pd.Series:
    """On the model's scale."""
    one, other = (fit.model.family.link(fitted[name].to_numpy()) for name in (first, second))
    return pd.Series(one - other, fitted.index)


def _against_inputs(fit: Fit, inputs: Columns, values: pd.Series, name: str) -> Figure:
    timed = has_time(fit.data.table)
    shown: dict[str, ArrayLike] = dict(list(inputs.items())[:_MOST_INPUTS])
    count = len(shown) + timed
    figure, axes = canvas.panels(count, columns=2 if count == 4 else 3)
    if timed:
        shown = {"": canvas.clock(axes[0], values.index), **shown}
    for panel, (across, x) in zip(axes, shown.items(), strict=True):
        canvas.dots(panel, x, values)
        panel.axhline(0, color=canvas.INK, linewidth=0.6)
        canvas.label(panel, across, with_unit(name, fit.problem.error_unit))
    return figure


def residuals(fit: Fit, fitted: pd.DataFrame) -> Figure:
    table = fit.data.table.iloc[shown_rows(len(fit.data.observed))]
    inputs = {"prediction": fitted["smooth"]} | {str(name): table[name] for name in table}
    return _against_inputs(fit, inputs, _difference(fit, fitted, "observed", "smooth"), "residual")


def discrepancy(fit: Fit, fitted: pd.DataFrame) -> Figure:
    names = fit.model.having(Discrepancy)[0].variables
    x = fit.problem.prepared.variables(names)[shown_rows(len(fit.data.observed))]
    inputs = dict(zip(names, x.T, strict=True))
    return _against_inputs(fit, inputs, _difference(fit, fitted, "smooth", "code"), "discrepancy")


def emulator(fit: Fit, emulation: OutputEmulation) -> Figure:
    runs, code = emulation.runs, emulation.code
    names, theta = code.parameters.names, code.parameters.box.from_unit(code.fitted.theta)
    figure, axes = canvas.panels(2 + min(len(names), _MOST_INPUTS))
    errors, later = runs["left_out_mean"] - runs["output"], runs["sequential"].to_numpy(bool)
    canvas.dots(axes[0], runs["output"], runs["left_out_mean"])
    axes[0].axline((runs["output"].mean(),) * 2, slope=1, color=canvas.INK, linewidth=0.6)
    canvas.label(axes[0], "code", "emulator", f"Left out: Q² = {emulation.summary['q2']:.4f}")
    axes[1].errorbar(
        runs["output"],
        errors,
        1.645 * runs["left_out_sd"],
        fmt="o",
        markersize=3,
        linewidth=0.6,
        color=canvas.BLUE,
    )
    axes[1].axhline(0, color=canvas.INK, linewidth=0.6)
    canvas.label(axes[1], "code", with_unit("error", fit.problem.error_unit), "With 90 % intervals")
    for panel, name, values in zip(axes[2:], names, theta.T, strict=False):
        panel.axvspan(
            *np.quantile(fit.draws[name], [0.05, 0.95]), color=canvas.GREY, alpha=0.35, linewidth=0
        )
        canvas.dots(panel, values[~later], runs["output"][~later])
        if later.any():
            canvas.dots(panel, values[later], runs["output"][later], canvas.ORANGE)
        canvas.label(panel, name, "code", "Design")
    return figure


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
