"""The figure of what each candidate measurement is worth."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcal.data import has_time
from jaxcal.report import canvas
from jaxcal.report.lettering import literal, wrapped

_ANSWERS = ["variance_reduction", "pick", "together"]
_MOST_BARS = 20
_LONGEST_LEGEND = 30  # characters, which leave room for the title beside them
_SHARE = "% of the variance removed"


def _in_words(rows: pd.DataFrame) -> list[str]:
    """Each candidate, by its text if that tells it from the others, and else by all that does."""
    varying = rows.loc[:, rows.nunique() > 1].drop(columns=_ANSWERS, errors="ignore")
    if has_time(rows):
        varying = varying.select_dtypes(exclude="number")
        varying = varying.assign(**{"": rows.index.strftime("%Y-%m-%d %H:%M")})
    text = varying.select_dtypes(exclude="number")
    shown = text if text.shape[1] and not text.duplicated().any() else varying.iloc[:, :3]
    return [
        ", ".join(str(v) if k in text else f"{k} = {v:.4g}" for k, v in row.items())
        or "the candidate"
        for row in shown.to_dict("records") or [{}] * len(rows)
    ]


def _mark_picks(panel: Axes, rows: pd.DataFrame, x: np.ndarray, y: np.ndarray) -> None:
    """With a ring. The panel below tells which is which, since picks may lie close together."""
    if (is_pick := rows["pick"].notna().to_numpy()).any():
        style = {"markersize": 13, "fillstyle": "none", "clip_on": False, "label": "picked"}
        panel.plot(x[is_pick], y[is_pick], "o", color=canvas.INK, **style)  # type: ignore[arg-type]


def _kinds(rows: pd.DataFrame) -> dict[str | None, np.ndarray]:
    """The rows of each label, if a column has few and short enough ones for a legend."""
    for _, column in rows.drop(columns=_ANSWERS).select_dtypes(exclude="number").items():
        labels = column.astype(str).to_numpy()
        names = list(dict.fromkeys(labels))
        if 1 < len(names) < len(canvas.PALETTE) and len("".join(names)) <= _LONGEST_LEGEND:
            return {literal(name): labels == name for name in names}
    return {None: np.ones(len(rows), bool)}


def _alone(panel: Axes, rows: pd.DataFrame, title: str) -> None:
    """Along time or one input, on a map of two, or else as bars."""
    shares = 100 * rows["variance_reduction"].to_numpy()
    numbers = rows.drop(columns=_ANSWERS).select_dtypes("number")
    numbers = numbers.loc[:, numbers.nunique() > 1]
    kinds = _kinds(rows)
    is_one_axis = numbers.shape[1] == 1 and not any(
        numbers[own].duplicated().any() for own in kinds.values()
    )
    if has_time(rows) or is_one_axis:
        x = canvas.clock(panel, rows.index) if has_time(rows) else numbers.iloc[:, 0].to_numpy()
        for (name, is_own), colour in zip(kinds.items(), canvas.PALETTE, strict=False):
            canvas.dots(panel, x[is_own], shares[is_own], colour, name)
        _mark_picks(panel, rows, x, shares)
        panel.update_datalim([(panel.dataLim.x0, 0)])
        if panel.get_legend_handles_labels()[0]:
            canvas.legend(panel)
        canvas.label(panel, "" if has_time(rows) else numbers.columns[0], _SHARE, title)
    elif numbers.shape[1] == 2:
        x, y = numbers.to_numpy().T
        dots = panel.scatter(x, y, 80 if len(x) < 100 else 30, shares, cmap="Blues", vmin=0)
        dots.set(edgecolor=canvas.GREY, linewidth=0.4)
        bar = panel.figure.colorbar(dots, ax=panel)
        bar.set_label(_SHARE, fontsize=9)
        bar.ax.tick_params(labelsize=8)
        _mark_picks(panel, rows, x, y)
        panel.margins(0.08)
        canvas.label(panel, numbers.columns[0], numbers.columns[1], title)
    else:
        best = np.argsort(-np.nan_to_num(shares), kind="stable")[:_MOST_BARS]
        panel.barh(np.arange(len(best)), shares[best], color=canvas.BLUE)
        canvas.name_rows(panel, np.array(_in_words(rows))[best])
        title += f": the best {len(best)} of {len(rows):,}" * (len(best) < len(rows))
        canvas.label(panel, _SHARE, "", title)


def worth(table: pd.DataFrame) -> Figure:
    outputs = list(table.groupby("output", sort=False)) if "output" in table else [("", table)]
    picks = np.flatnonzero(table["pick"].notna())
    picks = picks[np.argsort(table["pick"].to_numpy()[picks])]
    heights = [3.8] * len(outputs) + [0.9 + 0.4 * len(picks)] * bool(len(picks))
    figure, axes = canvas.stacked(heights)
    title = f"What would narrow {table.attrs.get('quantity', 'the quantity')}"
    figure.suptitle(literal(wrapped(title, figure.get_figwidth() - 1, 11)), fontsize=11)
    for panel, (name, rows) in zip(axes, outputs, strict=False):
        _alone(panel, rows, f"One measurement of {name}" if name else "One measurement")
    if len(picks):
        names = np.array(_in_words(table))[picks]
        shares = 100 * table["together"].to_numpy()[picks]
        bars = axes[-1].barh(np.arange(len(picks)), shares, color=canvas.ORANGE)
        axes[-1].bar_label(bars, fmt="%.0f %%", padding=3, fontsize=8)
        axes[-1].margins(x=0.08)
        canvas.name_rows(axes[-1], [f"{n}. {name}" for n, name in enumerate(names, 1)])
        canvas.label(axes[-1], _SHARE, "", "The best few: each with those above it")
    return figure
