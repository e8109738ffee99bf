"""Figures of predictions and totals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.analysis.totals import SOURCES
from jaxcal.data import has_time
from jaxcal.report import canvas
from jaxcal.report.labels import with_unit


def _each_output(table: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """The name, the unit and the rows of each."""
    if "output" not in table:
        return [(table.attrs.get("name", "output"), table.attrs.get("unit", ""), table)]
    units = table.attrs.get("units", {})
    return [(name, units.get(name, ""), own) for name, own in table.groupby("output", sort=False)]


def predictions(table: pd.DataFrame) -> Figure:
    outputs, each = _each_output(table), 1 + has_time(table)
    figure, axes = canvas.panels(each * len(outputs), columns=1, height=3)
    centre = "mean" if "mean" in table else "q50"
    for number, (name, unit, own) in enumerate(outputs):
        first, last, output = (
            axes[each * number],
            axes[each * (number + 1) - 1],
            with_unit(name, unit),
        )
        if has_time(own):
            canvas.dots(first, canvas.clock(first, own.index), own[centre])
            canvas.label(first, "", output, "The whole period: predicted means")
        across = canvas.band(
            last, canvas.last_days(own.dropna(subset=centre)), centre, "prediction"
        )
        canvas.label(last, across, output, "Its last days" if has_time(own) else "")
    return figure


def totals(table: pd.DataFrame) -> Figure:
    outputs = _each_output(table)
    figure, axes = canvas.panels(3 * len(outputs), columns=1, height=2.4)
    for number, (name, _, own) in enumerate(outputs):
        _totals(own, f"total {name}" if "output" in table else "total", *axes[3 * number :][:3])
    return figure


def _totals(table: pd.DataFrame, name: str, top: Axes, middle: Axes, bottom: Axes) -> None:
    x, median = np.arange(len(table)), table["q50"].where(table["q50"] != 0)
    top.bar(x, table["q50"], color=canvas.BLUE, alpha=0.4, label="P50")
    top.vlines(x, table["q05"], table["q95"], color=canvas.BLUE, label="90 % interval")
    canvas.label(top, "", with_unit(name, table["unit"].iloc[0]))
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
