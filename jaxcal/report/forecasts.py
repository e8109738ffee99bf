"""Figures of predictions and totals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcal.analysis.totals import SOURCES
from jaxcal.data import has_time
from jaxcal.report import canvas
from jaxcal.report.labels import with_unit


def predictions(table: pd.DataFrame) -> Figure:
    output = with_unit(table.attrs.get("name", "output"), table.attrs.get("unit", ""))
    figure, axes = canvas.panels(1 + has_time(table), columns=1, height=3)
    if has_time(table):
        canvas.dots(
            axes[0], canvas.clock(axes[0], table.index), table["mean" if "mean" in table else "q50"]
        )
        canvas.label(axes[0], "", output, "The whole period: predicted means")
    across = canvas.band(axes[-1], table, "mean" if "mean" in table else "q50", "prediction")
    canvas.label(axes[-1], across, output, "Its last days" if has_time(table) else "")
    return figure


def totals(table: pd.DataFrame) -> Figure:
    figure, (top, middle, bottom) = canvas.panels(3, columns=1, height=2.4)
    x, median = np.arange(len(table)), table["q50"].where(table["q50"] != 0)
    top.bar(x, table["q50"], color=canvas.BLUE, alpha=0.4, label="P50")
    top.vlines(x, table["q05"], table["q95"], color=canvas.BLUE, label="90 % interval")
    canvas.label(top, "", with_unit("total", table["unit"].iloc[0]))
    low, high, p90 = (100 * (table[key] - median) / median.abs() for key in ("q05", "q95", "p90"))
    middle.bar(x, high - low, bottom=low, color=canvas.BLUE, alpha=0.4, label="90 % interval")
    middle.hlines(p90, x - 0.4, x + 0.4, color=canvas.ORANGE, label="P90")
    middle.axhline(0, color=canvas.INK, linewidth=0.6)
    middle.use_sticky_edges = False
    canvas.label(middle, "", "% from P50")
    if "observed" in table:
        canvas.dots(top, x, table["observed"], canvas.INK, "measured")
        canvas.dots(
            middle, x, 100 * (table["observed"] - median) / median.abs(), canvas.INK, "measured"
        )
    stacked = np.zeros(len(table))
    for source, colour in zip(SOURCES, canvas.PALETTE, strict=True):
        if (share := 100 * table[f"share_{source}"].to_numpy()).any():
            bottom.bar(x, share, bottom=stacked, color=colour, label=source)
            stacked = stacked + share
    canvas.label(bottom, "", "% of the variance")
    ticks = x[:: -(-len(x) // 10)]
    for panel in (top, middle, bottom):
        panel.set_xticks(ticks, table["period"].iloc[ticks])
        panel.set_xlim(-1, len(x))
        if panel.get_legend_handles_labels()[0]:
            canvas.legend(panel)
    return figure
