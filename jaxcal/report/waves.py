"""Figures of a calibration in waves: where its runs went, how they fitted, and its check."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.arrays import Floats, spread_indices
from jaxcal.calibration.waves.check import MEAN_TOLERANCE, SD_TOLERANCE, TAIL_TOLERANCE
from jaxcal.calibration.waves.ensemble_verdict import MOST_BEND
from jaxcal.emulation.in_waves import Record, WaveEmulation
from jaxcal.fit import Fit
from jaxcal.report import canvas
from jaxcal.report.labels import unit_of, with_unit

_MOST_PARAMETERS = 12
_STAGES = {
    "from the priors": (canvas.GREY, {"design", "probes", "groups"}),
    "search": (canvas.ORANGE, {"climb", "slopes", "scatter", "scouts"}),
    "near the posterior": (canvas.INK, {"first round", "round", "members"}),
}


def _by_stage(panel: Axes, record: Record, across: Floats, values: Floats) -> None:
    purposes = np.array(record.purposes)[record.waves]
    for name, (colour, own) in _STAGES.items():
        if (is_own := np.isin(purposes, list(own)) & np.isfinite(values)).any():
            canvas.dots(panel, across[is_own], values[is_own], colour, name)


def parameters(fit: Fit, emulation: WaveEmulation) -> Figure:
    record = emulation.record
    names = [record.names[n] for n in spread_indices(len(record.names), _MOST_PARAMETERS)]
    figure, axes = canvas.panels(len(names), height=2.3)
    order = np.arange(1.0, len(record.waves) + 1)
    for panel, name in zip(axes, names, strict=True):
        low, high = np.quantile(fit.draws[name], [0.05, 0.95])
        panel.axhspan(low, high, facecolor=canvas.BLUE, edgecolor=canvas.BLUE, alpha=0.3)
        _by_stage(panel, record, order, record.points[:, record.names.index(name)])
        canvas.label(panel, "run", with_unit(name, unit_of(fit, name)))
    return figure


def misfits(fit: Fit, emulation: WaveEmulation) -> Figure:
    record = emulation.record
    figure, (panel,) = canvas.panels(1, height=3.0)
    _by_stage(panel, record, record.waves + 1.0, record.misfits)
    panel.set_yscale("log")
    canvas.label(panel, "wave", "residuals, over those of the best run")
    canvas.legend(panel)
    return figure


def _of_emulator(record: Record, left: Axes, right: Axes) -> None:
    checks = record.findings["checks"]
    tolerances = {"mean": MEAN_TOLERANCE, "sd": SD_TOLERANCE, "tail": TAIL_TOLERANCE}
    for (name, tolerance), colour in zip(tolerances.items(), canvas.PALETTE, strict=False):
        sizes = [max(check[name] / tolerance, 0.01) for check in checks]
        left.semilogy([check["runs"] for check in checks], sizes, "o-", color=colour, label=name)
    left.axhline(1, color=canvas.INK, linewidth=0.6)
    canvas.label(
        left, "runs made", "error, over its tolerance", "Each round" if checks else "No round"
    )
    canvas.legend(left)
    depths, errors = record.fresh[np.isfinite(record.fresh).all(axis=1)].T
    canvas.dots(right, depths, errors)
    right.axhline(0, color=canvas.INK, linewidth=0.6)
    right.yaxis.set_major_formatter("{x:.3g}")  # a common factor would lie on the title
    canvas.label(right, "log-density below the top", "code less emulator", "The last round")


def _of_ensemble(record: Record, left: Axes, right: Axes) -> None:
    marks = record.findings["expected_misfit"], MOST_BEND
    labels = ("χ² of a member", "Misfit"), ("distance from its linear answer", "Nonlinearity")
    for panel, values, mark, label in zip(
        (left, right), record.fresh.T, marks, labels, strict=True
    ):
        panel.hist(values[np.isfinite(values)], 30, color=canvas.BLUE, alpha=0.6)
        panel.axvline(mark, color=canvas.INK, linewidth=0.8)
        canvas.label(panel, label[0], "members", label[1])


def check(fit: Fit, emulation: WaveEmulation) -> Figure:
    figure, (left, right) = canvas.panels(2, columns=2, height=3.0)
    (_of_ensemble if emulation.is_ensemble else _of_emulator)(emulation.record, left, right)
    return figure
