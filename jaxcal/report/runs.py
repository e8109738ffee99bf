"""Figures of an emulator and its runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxcal.arrays import Floats, Indices, spread_indices
from jaxcal.data import SERIES, has_time, labels_of
from jaxcal.emulation.rows import RowEmulation
from jaxcal.emulation.whole import WholeEmulation
from jaxcal.fit import Fit, OutputFit
from jaxcal.report import canvas
from jaxcal.report import waves as in_waves
from jaxcal.report.labels import unit_of, with_unit

_MOST_CURVES, _MOST_POINTS, _MOST_NAMED, _MOST_PARAMETERS = 60, 3000, 24, 12
_WORST_SHOWN = 3


def _across(fit: OutputFit, panel: Axes, is_wide: bool = True) -> tuple[Indices, np.ndarray, str]:
    """Which observations to show, in order, and their places along an axis that is set up."""
    data, inputs = fit.data, fit.simulator.inputs
    shown = spread_indices(len(data.rows), _MOST_POINTS)
    table, labels = data.inputs.iloc[data.rows], fit.simulator.labels
    is_one_curve = SERIES not in table and len(inputs) == 1 and table[inputs[0]].is_unique
    if has_time(table) and table.index.is_unique:
        return shown, canvas.clock(panel, table.index[shown]), ""
    if is_one_curve and (table[inputs[0]].is_monotonic_increasing or not fit.simulator.is_series):
        shown = np.argsort(table[inputs[0]].to_numpy())[spread_indices(len(table), _MOST_POINTS)]
        return shown, table[inputs[0]].to_numpy()[shown], inputs[0]
    if labels and len(table) <= _MOST_NAMED and is_wide:
        canvas.name_columns(panel, shown + 1, table[labels_of(labels[0])])
    return shown, shown + 1, "observation, in the order of the data"


def _lines(panel: Axes, x: np.ndarray, curves: Floats, colour: str, name: str) -> None:
    for number in spread_indices(len(curves), _MOST_CURVES):
        style = {"linewidth": 0.6, "alpha": 0.5, "marker": "_" if len(x) < 2 else ""}
        panel.plot(x, curves[number], color=colour, label=None if number else name, **style)  # type: ignore[arg-type]


def curves(fit: OutputFit, emulation: WholeEmulation) -> Figure:
    figure, (before, after) = canvas.panels(2, columns=1, height=2.9)
    values, waves = emulation.runs.values(fit.data), emulation.runs.waves
    some = spread_indices(fit.whole.draws[emulation.parameters.names[0]].size, _MOST_CURVES // 2)
    thetas = {name: fit.whole.draws[name].ravel()[some] for name in emulation.parameters.names}
    emulated = fit.problem.family.scale.to_data(emulation.moments(fit.problem, thetas)[0])
    for panel, title in ((before, "Before calibration"), (after, "After calibration")):
        shown, x, across = _across(fit, panel)
        if panel is before:
            _lines(panel, x, values[waves == 0][:, shown], canvas.GREY, "first runs")
        else:
            if waves.any():
                _lines(panel, x, values[waves == waves.max()][:, shown], canvas.ORANGE, "last wave")
            _lines(panel, x, emulated[:, shown], canvas.BLUE, "emulator at the posterior")
        canvas.dots(panel, x, fit.data.observed[shown], canvas.INK, "measured")
        canvas.label(panel, across, with_unit(fit.data.name, fit.data.unit), title)
        canvas.legend(panel)
        panel.set_yscale(fit.problem.family.axis)
    return figure


def waves(fit: Fit, emulation: WholeEmulation) -> Figure:
    theta, wave = pd.DataFrame(emulation.theta).iloc[:, :_MOST_PARAMETERS], emulation.runs.waves
    figure, axes = canvas.panels(theta.shape[1], height=2.3)
    order = np.arange(1, len(wave) + 1)
    for panel, (name, values) in zip(axes, theta.items(), strict=True):
        low, high = np.quantile(fit.draws[name], [0.05, 0.95])
        panel.axhspan(low, high, facecolor=canvas.BLUE, edgecolor=canvas.BLUE, alpha=0.3)
        for is_own, colour in (
            (wave == 0, canvas.GREY),
            (wave % 2 == 1, canvas.ORANGE),
            ((wave % 2 == 0) & (wave > 0), canvas.INK),
        ):
            if is_own.any():
                canvas.dots(panel, order[is_own], values[is_own], colour)
        canvas.label(panel, "run", with_unit(str(name), unit_of(fit, str(name))))
    return figure


def left_out(fit: OutputFit, emulation: WholeEmulation) -> Figure:
    values, means, sds = emulation.left_out(fit.problem)
    summary, is_known = fit.summary["emulator"], np.isfinite(values)
    assert summary is not None
    figure, axes = canvas.panels(2 + _WORST_SHOWN, height=2.6)
    canvas.dots(axes[0], values[is_known], means[is_known])
    axes[0].axline((float(np.nanmean(values)),) * 2, slope=1, color=canvas.INK, linewidth=0.6)
    canvas.label(axes[0], "code", "emulator", f"Left out: Q² = {summary['q2']:.4f}")
    scores = ((values - means) / sds)[is_known]
    axes[1].hist(scores.clip(-5, 5), 40, range=(-5, 5), density=True, color=canvas.BLUE, alpha=0.6)
    z = np.linspace(-5, 5, 101)
    axes[1].plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), color=canvas.INK, linewidth=0.8)
    canvas.label(axes[1], "error, in sd", "", f"{summary['coverage_90']:.0%} inside 90 %")
    ranked = np.argsort(np.nansum((values - means) ** 2, axis=1))
    examples = {"best": ranked[0], "median": ranked[len(ranked) // 2], "worst": ranked[-1]}
    for panel, (word, run) in zip(axes[2:], examples.items(), strict=True):
        shown, x, across = _across(fit, panel, is_wide=False)
        reach, mean = ndtri(0.95) * sds[run, shown], means[run, shown]
        panel.fill_between(x, mean - reach, mean + reach, color=canvas.BLUE, alpha=0.4, linewidth=0)
        panel.plot(x, values[run, shown], color=canvas.INK, linewidth=0.7)
        if across.startswith("observation"):
            panel.set_xticks([])
        name = with_unit(fit.data.name, fit.problem.error_unit)
        canvas.label(panel, across.partition(",")[0], name, f"The {word}: run {run + 1}")
    return figure


def of_rows(fit: OutputFit, emulation: RowEmulation) -> Figure:
    code, runs, summary = emulation.outputs[fit.problem.number]
    names, theta = code.parameters.names, code.parameters.box.from_unit(code.fitted.theta)
    figure, axes = canvas.panels(2 + min(len(names), _MOST_PARAMETERS))
    errors, later = runs["left_out_mean"] - runs["output"], runs["sequential"].to_numpy(bool)
    canvas.dots(axes[0], runs["output"], runs["left_out_mean"])
    axes[0].axline((runs["output"].mean(),) * 2, slope=1, color=canvas.INK, linewidth=0.6)
    canvas.label(axes[0], "code", "emulator", f"Left out: Q² = {summary['q2']:.4f}")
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
            *np.quantile(fit.whole.draws[name], [0.05, 0.95]),
            color=canvas.GREY,
            alpha=0.35,
            linewidth=0,
        )
        canvas.dots(panel, values[~later], runs["output"][~later])
        if later.any():
            canvas.dots(panel, values[later], runs["output"][later], canvas.ORANGE)
        canvas.label(panel, name, "code", "Design")
    return figure


# For each kind of emulator, its figures by name.
OF_FIT: dict[str, dict[str, Callable[[Fit, Any], Figure]]] = {
    "rows": {},
    "parameters": {"waves": waves},
    "waves": {"theta": in_waves.parameters, "misfit": in_waves.misfits, "check": in_waves.check},
}
OF_OUTPUT: dict[str, dict[str, Callable[[OutputFit, Any], Figure]]] = {
    "rows": {"emulator": of_rows},
    "parameters": {"runs": curves, "left_out": left_out},
    "waves": {},
}
