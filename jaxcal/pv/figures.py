"""Figures of a plant's trend over the years, and of a fleet's devices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcal.fit import Fit
from jaxcal.pv.fleet import LOW
from jaxcal.report import canvas
from jaxcal.runtime.workspace import Workspace

_MOST_DEVICES = 40


def trend(fit: Fit, name: str) -> Figure:
    """`name` is the parameter that makes it."""
    layout, index = fit.problem.layout, fit.data.table.index
    (block,) = (own for own in layout.blocks if own.name == name)
    theta = {
        key: np.full(1, fit.fixed.get(key, np.mean(fit.draws.get(key, 0)))) for key in layout.names
    }
    theta |= dict.fromkeys(block.elements, np.zeros(1))
    code = fit.model.code.means(fit.problem.simulator, fit.model.rows, theta, Workspace())[0]
    rows = pd.DataFrame(
        {"measured": fit.data.observed, "new": fit.problem.outputs[0].family.scale.to_data(code)},
        index,
    )
    months = rows.resample("MS").sum(min_count=1).dropna()
    figure, (panel,) = canvas.panels(1, height=3.2)
    middles = canvas.clock(panel, months.index + pd.Timedelta(days=15))
    canvas.dots(panel, middles, 100 * months["measured"] / months["new"], canvas.INK, "each month")
    rates = np.mean(
        [np.ravel(fit.draws.get(key, fit.fixed.get(key, 0))) for key in block.elements], axis=0
    )
    ends = pd.DatetimeIndex([index.min(), index.max()])
    years = np.array([0, (ends[1] - ends[0]) / pd.Timedelta(days=365.25)])
    low, middle, high = (100 + rate * years for rate in np.quantile(rates, [0.05, 0.5, 0.95]))
    x = canvas.clock(panel, ends)
    panel.fill_between(x, low, high, color=canvas.BLUE, alpha=0.3, linewidth=0, label="90 % band")
    panel.plot(x, middle, color=canvas.BLUE, label=f"{np.median(rates):+.2f} % a year")
    canvas.label(panel, "", "% of the output when new")
    canvas.legend(panel)
    return figure


def fleet(summary: Mapping[str, Any]) -> Figure:
    table = pd.DataFrame(summary["fleet"])
    shown = table.head(_MOST_DEVICES)
    figure, (panel,) = canvas.panels(1, height=1.1 + 0.2 * len(shown), fitted=True)
    low, middle, high = (100 * (shown[key] - 1) for key in ("q05", "q50", "q95"))
    colours = np.where(shown["credibly_low"], canvas.ORANGE, canvas.BLUE).tolist()
    panel.hlines(shown.index, low, high, colors=colours)
    panel.scatter(middle, shown.index, 16, colours)
    panel.axvline(0, color=canvas.INK, linewidth=0.6)
    panel.axvline(100 * (LOW - 1), color=canvas.ORANGE, linewidth=0.6, linestyle="--")
    canvas.name_rows(panel, shown["device"])
    title = f"The lowest {len(shown)} of {len(table)}" if len(shown) < len(table) else ""
    canvas.label(panel, "% from the median of the other devices", "", title)
    return figure
