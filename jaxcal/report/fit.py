"""Figures of the model against its data."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxcal.arrays import Columns
from jaxcal.checks.residuals import Fitted, shown_rows
from jaxcal.data import devices, has_time
from jaxcal.fit import Fit, OutputFit
from jaxcal.model.terms import Discrepancy
from jaxcal.report import canvas
from jaxcal.report.labels import with_unit

_MOST_INPUTS = 8
_MOST_MEANS = 600
_CROWDED = 3  # a record of so many close-ups is too dense to read row by row


def _output(fit: OutputFit) -> str:
    return with_unit(fit.data.name, fit.data.unit)


def _along(fit: OutputFit) -> pd.Series | None:
    """What orders rows that have no time, if anything does."""
    data, inputs = fit.data, fit.simulator.inputs
    shown = shown_rows(len(data.observed))
    if len(inputs) == 1 and len(devices(data.inputs)) == 1:
        return data.table[inputs[0]].iloc[shown]
    return pd.Series(data.rows[shown] + 1, name="row") if fit.simulator.is_series else None


def _long_record(panel: Axes, record: pd.DataFrame, name: str) -> None:
    """As means over whole days, or hours and so on, so that no daily cycle shows as a trend."""
    wanted = (record.index.max() - record.index.min()) / _MOST_MEANS
    unit = next((unit for unit in ("D", "h", "min") if wanted > pd.Timedelta(0.2, unit)), "s")
    period = wanted.ceil(unit) or pd.Timedelta(seconds=1)
    means = record[["observed", "code"]].resample(period).mean()
    x = canvas.clock(panel, means.index + period / 2)
    panel.plot(x, means["code"], color=canvas.BLUE, linewidth=1, label="calibrated code", zorder=3)
    canvas.dots(panel, x, means["observed"], canvas.GREY, "measured")
    length = f"{period / pd.Timedelta(1, unit):g} {'d' if unit == 'D' else unit}"
    canvas.label(panel, "", name, f"The whole record, as means over {length}")
    canvas.legend(panel)


def predictive_band(fit: OutputFit, fitted: Fitted, prior: pd.DataFrame) -> Figure:
    """The whole record, and for a long one its last days too."""
    table = fitted.table
    close_up = canvas.last_days(table)
    bands = [
        ("Before calibration", prior, "q50", "median"),
        ("After calibration", table, "smooth", "mean"),
    ]
    is_averaged = has_time(table) and len(fitted.record) > len(table)
    if is_averaged:
        bands = [
            ("The last days, before calibration", canvas.last_days(prior), "q50", "median"),
            ("The last days, after calibration", close_up, "smooth", "mean"),
        ]
    elif len(table) > _CROWDED * len(close_up):
        bands.append(("The last days", close_up, "smooth", "mean"))
    figure, axes = canvas.panels(len(bands) + is_averaged, columns=1, height=2.7)
    if is_averaged:
        _long_record(axes[0], fitted.record, _output(fit))
    for panel, (title, rows, centre, name) in zip(axes[is_averaged:], bands, strict=True):
        along = None if has_time(rows) else _along(fit)
        canvas.label(panel, canvas.band(panel, rows, centre, name, along), _output(fit), title)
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
