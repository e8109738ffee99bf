"""What all figures share. Pyplot is never used, so no global state is touched."""

import io
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from jaxcal.data import has_time
from jaxcal.report.lettering import inches, literal, wrapped

BLUE, ORANGE, GREY, INK = "#2166ac", "#d6604d", "#999999", "#222222"
PALETTE = (BLUE, ORANGE, "#1b9e77", "#7570b3", "#e6ab02")

_WIDTH = 9.6
_MOST_POINTS = 5000
_OVERHANG = 0.35  # inches: a label may be so much longer than its panel
_WIDEST_NAME = 5.0  # inches, beside a row
_TALLEST_NAME = 2.5  # inches, below a column
_CLOSE_UP_DAYS, _CLOSE_UP_STEPS = 6, 100  # whichever is longer


def _encoded(pixels: NDArray[np.uint8]) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).convert("RGB").save(buffer, format="png")
    return buffer.getvalue()


def as_pngs(figures: Iterable[Figure]) -> list[bytes]:
    """Each is compressed in another thread while the next is drawn."""
    with ThreadPoolExecutor(1) as pool:
        encoding = []
        for figure in figures:
            (canvas := FigureCanvasAgg(figure)).draw()
            encoding.append(pool.submit(_encoded, np.array(canvas.buffer_rgba())))
        return [png.result() for png in encoding]


def panels(
    count: int, columns: int = 3, height: float = 2.5, fitted: bool = False
) -> tuple[Figure, list[Axes]]:
    """Margins are fixed unless `fitted` to the labels, which takes twice as long to draw."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure((_WIDTH, height * rows), dpi=110, layout="constrained" if fitted else None)
    if not fitted:
        side, above, below = 0.75, 0.3, 0.62  # inches
        figure.subplots_adjust(
            left=side / _WIDTH,
            right=0.98,
            top=1 - above / (height * rows),
            bottom=below / (height * rows),
            wspace=side / (_WIDTH / columns - side),
            hspace=(above + below) / (height - above - below),
        )
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    return figure, list(map(_styled, axes))


def _styled(panel: Axes) -> Axes:
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=8)
    panel.locator_params(nbins=5)
    return panel


def stacked(heights: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Panels of these heights, one above another, each with margins that fit its own labels."""
    figure = Figure((_WIDTH, sum(heights)), dpi=110, layout="constrained")
    parts = np.ravel(figure.subfigures(len(heights), height_ratios=heights, squeeze=False))
    return figure, [_styled(part.add_subplot()) for part in parts]


def _fit_margins(panel: Axes) -> None:
    figure = panel.get_figure(root=True)
    assert figure is not None
    if figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")


def label(
    panel: Axes,
    x: str = "",
    y: str = "",
    title: str = "",
    size: float = 9,
    overhang: float = _OVERHANG,
) -> None:
    """A long one is wrapped, and the margins then make room. Any names of rows must come first.
    Panels that touch leave no room for an `overhang`."""
    dots_an_inch = panel.figure.dpi
    width, height = panel.bbox.width / dots_an_inch, panel.bbox.height / dots_an_inch
    if panel.yaxis_inverted():
        names = [inches(name.get_text(), 8) for name in panel.get_yticklabels()]
        width = max(width - max(names, default=0.0), 1.0)

    def fitted(text: str, room: float, points: float) -> str:
        if (lines := wrapped(str(text), room + overhang, points)) != str(text):
            _fit_margins(panel)
        return literal(lines)

    panel.set_xlabel(fitted(x, width, size), fontsize=size)
    panel.set_ylabel(fitted(y, height, size), fontsize=size)
    panel.set_title(fitted(title, width - overhang / 2, 10), fontsize=10, loc="left", y=1.0)


def name_rows(panel: Axes, names: Iterable[str], rows: ArrayLike | None = None) -> None:
    """Down the left side: at these `rows`, or at all from zero. Each keeps to one line."""
    names = list(map(str, names))
    rows = np.arange(len(names)) if rows is None else np.asarray(rows)
    widest = max(inches(name, 8) for name in names)
    panel.set_yticks(
        rows, list(map(literal, names)), fontsize=8 * min(_WIDEST_NAME / (widest or 1), 1)
    )
    panel.set_ylim(rows.max() + 0.6, -0.6)
    _fit_margins(panel)


def name_columns(panel: Axes, places: ArrayLike, names: Iterable[str]) -> None:
    """Along the bottom; upright if they would not fit side by side, and the figure then grows."""
    names = list(names)
    room = panel.bbox.width / panel.figure.dpi / (len(names) + 1)
    is_upright = max(inches(name, 7) for name in names) > 0.9 * room
    if is_upright:
        names = [wrapped(name, _TALLEST_NAME, 7) for name in names]
        figure = panel.get_figure(root=True)
        assert figure is not None
        figure.set_figheight(figure.get_figheight() + max(inches(name, 7) for name in names))
        _fit_margins(panel)
    panel.set_xticks(places, list(map(literal, names)), fontsize=7, rotation=90 * is_upright)


def legend(panel: Axes) -> None:
    panel.legend(
        fontsize=8,
        frameon=False,
        ncols=5,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
    )


def dots(
    panel: Axes,
    x: ArrayLike,
    y: ArrayLike,
    colour: str = BLUE,
    name: str | None = None,
    marker: str = "o",
) -> None:
    stride, few = max(-(-np.size(x) // _MOST_POINTS), 1), np.size(x) < 300
    size, alpha = (5, 0.8) if few else (2.5, 0.45)
    panel.plot(
        np.asarray(x)[::stride],
        np.asarray(y)[::stride],
        marker,
        color=colour,
        label=name,
        ms=size,
        alpha=alpha,
        mew=0,
    )


def clock(panel: Axes, index: pd.Index) -> NDArray[np.datetime64]:
    """Local times, with the axis set up for them."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return index.tz_localize(None).to_numpy()


def measurements(
    panel: Axes, x: ArrayLike, y: ArrayLike, sides: ArrayLike, colour: str, is_named: bool = False
) -> None:
    """A censored one is a triangle, which points to where the truth lies."""
    for side, marker, name in ((0, "o", "measured"), (-1, "v", "at most"), (1, "^", "at least")):
        if (is_own := np.equal(sides, side)).any():
            own_x, own_y = np.asarray(x)[is_own], np.asarray(y)[is_own]
            dots(
                panel, own_x, own_y, ORANGE if side else colour, name if is_named else None, marker
            )


def _step_seconds(index: pd.Index) -> float:
    gaps = np.diff(index.unique().sort_values().tz_convert(None)) / np.timedelta64(1, "s")
    return float(np.median(gaps)) if len(gaps) else 0.0


def last_days(table: pd.DataFrame) -> pd.DataFrame:
    """Few enough rows of a record to tell them apart; or all, if they have no time."""
    if not has_time(table):
        return table
    seconds = max(_CLOSE_UP_DAYS * 86400, _CLOSE_UP_STEPS * _step_seconds(table.index))
    return table[table.index > table.index.max() - pd.Timedelta(seconds=seconds)]


def band(
    panel: Axes,
    table: pd.DataFrame,
    centre: str,
    name: str,
    along: pd.Series | None = None,
) -> str:
    """A 90 % band with the measurements, over time, or else `along` an input if one is given.

    Returns the label of the horizontal axis.
    """
    table = table if along is None else table.assign(along=along.to_numpy())
    table = table.dropna(subset=[centre])
    if has_time(table):
        table = table.sort_index()
        step = _step_seconds(table.index)
        x: NDArray[Any]
        x, across = clock(panel, table.index), ""
        # A line must not bridge a night or a gap.
        breaks = 1 + np.flatnonzero(np.diff(x) / np.timedelta64(1, "s") > 2.5 * step)
    elif along is not None:
        table = table.sort_values("along")
        x, across, breaks = table["along"].to_numpy(), str(along.name), np.zeros(0, int)
    else:
        table = table.sort_values(centre)
        x, across, breaks = (
            np.arange(len(table)),
            "rows, in order of the prediction",
            np.zeros(0, int),
        )
    broken = np.insert(x, breaks, x[breaks])
    low, middle, high = (
        np.insert(table[key].to_numpy(), breaks, np.nan) for key in ("q05", centre, "q95")
    )
    panel.fill_between(broken, low, high, color=BLUE, alpha=0.3, linewidth=0, label="90 % band")
    panel.plot(
        broken, middle, color=BLUE, linewidth=0.8, marker="_" if len(x) < 3 else "", label=name
    )
    if "observed" in table:
        sides = np.asarray(table.get("censored", np.zeros(len(table))))
        measurements(panel, x, table["observed"], sides, INK, is_named=True)
    legend(panel)
    return across
