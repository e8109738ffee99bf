"""Figures of validation, comparison and screening."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcal.report import canvas
from jaxcal.report.labels import with_unit


def validation(scores: Mapping[str, Any], table: pd.DataFrame) -> Figure:
    figure, (left, right) = canvas.panels(2, height=3.3)
    inside = table["probability"].between(0.05, 0.95)
    for rows, colour, name in (
        (table[inside], canvas.BLUE, "inside 90 %"),
        (table[~inside], canvas.ORANGE, "outside"),
    ):
        if len(rows):
            canvas.dots(left, rows["mean"], rows["observed"] - rows["mean"], colour, name)
    left.axhline(0, color=canvas.INK, linewidth=0.6)
    canvas.label(left, with_unit("prediction", scores["unit"]), "error", "Held-out rows")
    canvas.legend(left)
    nominal = np.linspace(0, 1, 51)
    reached = [(abs(table["probability"] - 0.5) <= width / 2).mean() for width in nominal]
    right.plot(100 * nominal, 100 * np.array(reached), color=canvas.BLUE)
    right.axline((0, 0), slope=1, color=canvas.INK, linewidth=0.6)
    canvas.label(right, "stated interval (%)", "rows inside (%)", "Calibration of the intervals")
    return figure


def comparison(results: Mapping[str, Any]) -> Figure:
    figure, axes = canvas.panels(4, columns=4, height=1.3 + 0.35 * len(results), fitted=True)
    unit, rows = next(iter(results.values()))["unit"], np.arange(len(results))
    titles = {
        "rmse": with_unit("RMSE", unit),
        "crps": with_unit("CRPS", unit),
        "coverage_90": "90 % coverage",
        "log_bayes_factor": "log Bayes factor",
    }
    for panel, (key, title) in zip(axes, titles.items(), strict=True):
        values, errors = (
            np.array([s.get(k) for s in results.values()], float) for k in (key, f"{key}_se")
        )
        panel.errorbar(values, rows, xerr=errors, fmt="o", color=canvas.BLUE)
        panel.set_yticks(
            rows, [canvas.literal(name) if panel is axes[0] else "" for name in results]
        )
        panel.set_ylim(len(rows) - 0.5, -0.5)
        canvas.label(panel, title=title)
    axes[2].axvline(0.9, color=canvas.INK, linewidth=0.6)
    return figure


def screening(findings: Mapping[str, Any], prior: pd.DataFrame, output: str) -> Figure:
    figure, (morris, sobol, band) = canvas.panels(3, columns=2, height=3.2)
    band.remove()
    band = figure.add_subplot(2, 2, (3, 4))
    band.spines[["top", "right"]].set_visible(False)
    band.tick_params(labelsize=8)
    table, unit = pd.DataFrame(findings["parameters"]).T, findings["unit"]
    floor = 1e-4 * table["mu_star"].max() or 1.0
    for rank, (name, row) in enumerate(table.iterrows()):
        point = max(row["mu_star"], floor), max(row["sigma"], floor)
        morris.loglog(*point, "o", color=canvas.BLUE if row["influential"] else canvas.GREY)
        morris.annotate(
            canvas.literal(name),
            point,
            xytext=(5, -10 if rank % 2 else 4),
            textcoords="offset points",
            fontsize=9,
        )
    morris.margins(0.2)
    morris.tick_params(which="minor", labelleft=False, labelbottom=False)
    canvas.label(
        morris, with_unit("μ*: size of the effect", unit), "σ: curvature and interaction", "Morris"
    )
    rows = np.arange(len(table))
    sobol.barh(rows - 0.2, table["sobol_first"], 0.4, color=canvas.BLUE, label="first order")
    sobol.barh(rows + 0.2, table["sobol_total"], 0.4, color=canvas.ORANGE, label="total")
    sobol.set_yticks(rows, list(map(canvas.literal, table.index)))
    sobol.invert_yaxis()
    canvas.label(sobol, "share of the variance", "", "Sobol")
    canvas.legend(sobol)
    canvas.label(
        band, canvas.band(band, prior, "q50", "median"), with_unit(output, unit), "Under the priors"
    )
    return figure
