"""What the report says, and that all of it can be read."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxcal
from jaxcal.report import posterior

LONG = "hydraulic_conductivity_of_the_upper_sandstone_aquifer_"


def _texts(panel):
    yield from (panel.xaxis.label, panel.yaxis.label, panel._left_title)
    yield from panel.get_legend().get_texts() if panel.get_legend() else ()
    for axis in (panel.xaxis, panel.yaxis):
        yield axis.offsetText
        low, high = sorted(axis.get_view_interval())
        yield from (
            tick.label1
            for tick in axis.get_major_ticks(len(axis.get_majorticklocs()))
            if low <= tick.get_loc() <= high
        )


def illegible(figure):
    """The labels that are cut off, and the pairs that collide."""
    FigureCanvasAgg(figure).draw()
    texts = [text for panel in figure.axes for text in _texts(panel)]
    boxes = [
        (t.get_text(), t.get_window_extent().padded(-1))
        for t in texts
        if t.get_text() and t.get_visible()
    ]
    cut = [
        text
        for text, box in boxes
        if not all(figure.bbox.contains(*corner) for corner in box.get_points())
    ]
    return cut + [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]


def test_a_hundred_groups_and_long_names_stay_legible():
    wells = [f"Observation well {number:03d}, Lower Catchment East" for number in range(100)]
    x = pd.DataFrame({"well": np.repeat(wells, 3), LONG + "depth": np.tile([0.2, 0.6, 1.0], 100)})
    first, second, offset = (LONG + end for end in ("north", "south", "offset"))

    def code(x, theta):
        return (theta[first] + theta[second]) * x[LONG + "depth"] + theta[offset]

    rng = np.random.default_rng(0)
    head = 2 * x[LONG + "depth"] + np.repeat(rng.normal(0, 1, 100), 3) + rng.normal(0, 0.1, 300)
    normal = {"prior": "normal", "mean": 1, "sd": 1}
    priors = {first: normal, second: normal, offset: normal | {"by": "well", "mean": 0}}
    fit = jaxcal.calibrate(code, x, head.rename(LONG + "head"), priors, inference={"method": "map"})
    figures = fit.figures()
    figures["worth"] = jaxcal.plot(fit.worth(x[:30], x[:3], f"max({LONG}head)"))
    figures["screening"] = jaxcal.plot(fit.screen())
    assert {name: found for name, own in figures.items() if (found := illegible(own))} == {}
    assert {text.get_text() for text in figures["forest"].axes[0].get_yticklabels()} == set(wells)
    assert [pair["parameters"] for pair in fit.info["confounded"]] == [[first, second]]


@pytest.mark.parametrize(("count", "letters"), [(2, 120), (3, 30), (4, 55), (4, 160), (6, 80)])
def test_the_labels_of_pairs_stay_apart(count, letters):
    names = [f"{number} {LONG * 3}"[:letters] for number in range(count)]
    rng = np.random.default_rng(0)
    draws = {name: rng.normal(1e-3, 1e-4, (4, 50)) for name in names}
    assert not illegible(posterior.pairs_of(draws))


def test_a_long_record_is_shown_and_scored_whole(tmp_path):
    index = pd.date_range("2020-01-01", periods=6000, freq="h", tz="UTC")
    x = pd.DataFrame({"u": 2 + np.sin(np.arange(6000) / 300)}, index)
    y = 2 * x["u"] + np.random.default_rng(0).normal(0, 0.5, 6000)
    priors = {"a": {"prior": "normal", "mean": 2, "sd": 1}}
    fit = jaxcal.calibrate(
        lambda x, theta: theta["a"] * x["u"], x, y.to_numpy(), priors, inference={"method": "map"}
    )
    expected = 1 - ((y - fit.summary().loc["a", "mean"] * x["u"]) ** 2).mean() / y.var(ddof=0)
    assert fit.info["residuals"]["nse"] == pytest.approx(expected, abs=1e-5)
    band = fit.figures()["band"]
    assert np.ptp(band.axes[0].lines[0].get_xdata()) > np.timedelta64(248, "D")
    assert not illegible(band) and not fit.info["confounded"]
