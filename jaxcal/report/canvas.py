"""What all figures share. Pyplot is never used, so no global state is touched."""

import io
import math
from collections.abc import Iterable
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

BLUE, ORANGE, GREY, INK = "#2166ac", "#d6604d", "#999999", "#222222"
PALETTE = (BLUE, ORANGE, "#1b9e77", "#7570b3", "#e6ab02")

_WIDTH = 9.6
_MOST_POINTS = 3000


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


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
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=5)
    return figure, axes


def label(panel: Axes, x: str = "", y: str = "", title: str = "") -> None:
    panel.set_xlabel(literal(x), fontsize=9)
    panel.set_ylabel(literal(y), fontsize=9)
    panel.set_title(literal(title), fontsize=10, loc="left", y=1.0)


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


def band(
    panel: Axes,
    table: pd.DataFrame,
    centre: str,
    name: str,
    along: pd.Series | None = None,
    days: int = 6,
) -> str:
    """A 90 % band with the measurements, over time, or else `along` an input if one is given.

    Returns the label of the horizontal axis.
    """
    table = table if along is None else table.assign(along=along.to_numpy())
    table = table.dropna(subset=[centre])
    if has_time(table):
        table = table.sort_index()
        gaps = np.diff(table.index.tz_convert(None)) / np.timedelta64(1, "s")
        step = np.median(gaps) if len(gaps) else 0
        span = pd.Timedelta(seconds=max(days * 86400, 100 * step))
        table = table[table.index > table.index[-1] - span]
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
