"""Figures of validation, comparison and screening."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.report import canvas
from jaxcal.report.labels import with_unit
from jaxcal.report.lettering import literal

_MOST_SCREENED = 16  # the most influential; the table has them all


def validation(scores: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    outputs = scores.get("outputs", [scores])
    figure, axes = canvas.panels(2 * len(outputs), columns=2, height=3.3)
    for own, left, right in zip(outputs, axes[::2], axes[1::2], strict=True):
        rows = table[table["output"] == own["output"]] if "output" in own else table
        _held_out(rows, with_unit(own.get("output", "prediction"), own["unit"]), left, right)
    return figure


def _held_out(table: pd.DataFrame, across: str, left: Axes, right: Axes) -> None:
    inside = table["probability"].between(0.05, 0.95)
    for rows, colour, name in (
        (table[inside], canvas.BLUE, "inside 90 %"),
        (table[~inside], canvas.ORANGE, "outside"),
    ):
        if len(rows):
            canvas.dots(left, rows["mean"], rows["error"], colour, name)
    left.axhline(0, color=canvas.INK, linewidth=0.6)
    canvas.label(left, across, "error", "Held-out rows")
    canvas.legend(left)
    nominal = np.linspace(0, 1, 51)
    reached = [(abs(table["probability"] - 0.5) <= width / 2).mean() for width in nominal]
    right.plot(100 * nominal, 100 * np.array(reached), color=canvas.BLUE)
    right.axline((0, 0), slope=1, color=canvas.INK, linewidth=0.6)
    canvas.label(right, "stated interval (%)", "rows inside (%)", "Calibration of the intervals")


def comparison(results: Mapping[str, Any]) -> Figure:
    each = list(zip(*(own.get("outputs", [own]) for own in results.values()), strict=True))
    height = 1.3 + 0.35 * len(results)
    figure, axes = canvas.panels(4 * len(each), columns=4, height=height, fitted=True)
    for number, output in enumerate(each):
        merged = {name: results[name] | own for name, own in zip(results, output, strict=True)}
        _scores(merged, output[0].get("output", ""), axes[4 * number :][:4])
    for panel in axes[7::4]:
        panel.remove()  # the evidence is of all outputs together
    return figure


def _scores(results: Mapping[str, Any], output: str, axes: list[Axes]) -> None:
    unit, rows = next(iter(results.values()))["unit"], np.arange(len(results))
    titles = {
        "rmse": with_unit(f"RMSE of {output}" if output else "RMSE", unit),
        "crps": with_unit("CRPS", unit),
        "coverage_90": "90 % coverage",
        "log_bayes_factor": "log Bayes factor",
    }
    for panel, (key, title) in zip(axes, titles.items(), strict=True):
        values, errors = (
            np.array([s.get(k) for s in results.values()], float) for k in (key, f"{key}_se")
        )
        panel.errorbar(values, rows, xerr=errors, fmt="o", color=canvas.BLUE)
        panel.set_yticks(rows, [literal(name) if panel is axes[0] else "" for name in results])
        panel.set_ylim(len(rows) - 0.5, -0.5)
        canvas.label(panel, title=title)
    axes[2].axvline(0.9, color=canvas.INK, linewidth=0.6)


def _paired_bars(panel: Axes, table: pd.DataFrame, names: Mapping[str, str]) -> None:
    rows = np.arange(len(table))
    styles = ((-0.2, canvas.BLUE), (0.2, canvas.ORANGE))
    for (column, name), (shift, colour) in zip(names.items(), styles, strict=True):
        panel.barh(rows + shift, table[column], 0.4, color=colour, label=name)
    canvas.legend(panel)


def screening(findings: Mapping[str, Any], priors: Mapping[str, pd.DataFrame]) -> Figure:
    table = pd.DataFrame(findings["parameters"]).T.head(_MOST_SCREENED)
    height = 1.1 + 0.3 * len(table)
    figure, (morris, sobol, *bands) = canvas.stacked([height, height, *[3.2] * len(priors)])
    _paired_bars(morris, table, {"mu_star": "μ*: size", "sigma": "σ: curvature and interaction"})
    canvas.name_rows(morris, table.index)
    canvas.label(morris, with_unit("effect", findings["unit"]), title="Morris")
    _paired_bars(sobol, table, {"sobol_first": "first order", "sobol_total": "total"})
    canvas.name_rows(sobol, table.index)
    canvas.label(sobol, "share of the variance", title="Sobol")
    for panel, (output, prior) in zip(bands, priors.items(), strict=True):
        across = canvas.band(panel, canvas.last_days(prior), "q50", "median")
        canvas.label(panel, across, output, "Under the priors")
    return figure
