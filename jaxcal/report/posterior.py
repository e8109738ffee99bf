"""Figures of the draws."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcal.arrays import Floats, spread_indices
from jaxcal.fit import Fit
from jaxcal.model.layout import Block
from jaxcal.report import canvas
from jaxcal.report.labels import leading, unit_of, with_unit
from jaxcal.report.lettering import inches

_MOST_PAIRED = 6
_MOST_FORESTS = 12
_MOST_LABELS = 120  # in a forest plot; of more, only some are named
_MOST_UNSORTED = 40  # groups
_LINE_HEIGHT = 0.2  # inches
_SHORT_NAME = 1.0  # inches: three forests with such labels fit side by side


def forest(fit: Fit, blocks: list[Block]) -> Figure:
    blocks, table = blocks[:_MOST_FORESTS], pd.DataFrame(fit.summary["parameters"]).T
    longest = min(max(len(own.elements) for own in blocks), _MOST_LABELS)
    labels = [[name.removeprefix(own.name)[1:-1] for name in own.elements] for own in blocks]
    widest = max(inches(max(own, key=len), 8) for own in labels)
    columns = max(3 - int(widest / _SHORT_NAME), 1)
    figure, axes = canvas.panels(len(blocks), columns, 1.3 + 0.15 * longest, fitted=True)
    for panel, block, names in zip(axes, blocks, labels, strict=True):
        own = table.loc[list(block.elements), ["q05", "q50", "q95"]].astype(float)
        own.index = names
        own = own.sort_values("q50") if block.by and len(own) > _MOST_UNSORTED else own
        rows, thin = np.arange(len(own)), min(_MOST_LABELS / len(own), 1.0) ** 0.5
        panel.hlines(rows, own["q05"], own["q95"], color=canvas.BLUE, linewidth=1.5 * thin)
        panel.plot(own["q50"], rows, "o", color=canvas.INK, markersize=3.5 * thin)
        if block.population:
            mean = block.population[0]
            centre = float(np.median(fit.draws[mean])) if mean in fit.draws else fit.fixed[mean]
            panel.axvline(
                np.exp(centre) if block.is_log else centre, color=canvas.ORANGE, linewidth=1
            )
        named = spread_indices(len(own), _MOST_LABELS)
        canvas.name_rows(panel, own.index[named], named)
        canvas.label(panel, with_unit(block.name, unit_of(fit, block.name)), block.by or "element")
    return figure


def prior_and_posterior(fit: Fit) -> Figure:
    figure, axes = canvas.panels(len(names := leading(fit)), height=2.3)
    for panel, name in zip(axes, names, strict=True):
        values, prior = fit.draws[name], fit.prior_draws[name].ravel()
        low, high = np.quantile(values, [0.001, 0.999])
        reach = 2 * (high - low) or 1e-3 * abs(high) or 1.0
        limits = max(low - reach, min(prior.min(), low)), min(high + reach, max(prior.max(), high))
        for sample, bins, colour, kind in (
            (prior, 12, canvas.GREY, "prior"),
            (values.ravel(), 70, canvas.BLUE, "posterior"),
        ):
            counts, edges = np.histogram(sample, bins, limits)
            density = counts / len(sample) / np.diff(edges)
            panel.stairs(density, edges, fill=True, color=colour, alpha=0.65, label=kind)
        first, last = np.quantile(prior, [0.05, 0.95])
        canvas.label(
            panel, f"{with_unit(name, unit_of(fit, name))}\nprior 90 %: {first:.3g} to {last:.3g}"
        )
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
    canvas.legend(axes[0])
    return figure


def pairs(fit: Fit) -> Figure:
    return pairs_of({name: fit.draws[name] for name in leading(fit, _MOST_PAIRED)})


def pairs_of(draws: dict[str, Floats]) -> Figure:
    names = list(draws)
    size, flat = len(names) - 1, {name: own.ravel() for name, own in draws.items()}
    shown = spread_indices(len(flat[names[0]]), 600)
    figure = Figure((9.6, 1.5 * size + 1.2), dpi=110)
    edge = 0.55 / figure.get_figheight()
    grid = figure.add_gridspec(
        size, size, left=0.09, right=0.99, bottom=edge, top=0.98, wspace=0.08, hspace=0.08
    )
    for row, above in enumerate(names[1:]):
        for column, across in enumerate(names[: row + 1]):
            panel = figure.add_subplot(grid[row, column])
            canvas.dots(panel, flat[across][shown], flat[above][shown])
            panel.locator_params(nbins=3)
            panel.tick_params(labelsize=7)
            is_lowest, is_first = row == size - 1, column == 0
            canvas.label(panel, across * is_lowest, above * is_first, size=8, overhang=0)
            if not is_lowest:
                panel.set_xticks([])
            if not is_first:
                panel.set_yticks([])
    # Wrapped labels would shrink the panels that they were fitted to.
    beside = max(panel.get_ylabel().count("\n") for panel in figure.axes)
    below = max(panel.get_xlabel().count("\n") for panel in figure.axes)
    figure.set_size_inches(figure.get_size_inches() + _LINE_HEIGHT * np.array([beside, below]))
    return figure


def traces(fit: Fit) -> Figure:
    figure, axes = canvas.panels(len(names := leading(fit)), height=2.0)
    for panel, name in zip(axes, names, strict=True):
        chains = fit.draws[name]
        shown = spread_indices(chains.shape[1], 300)
        for chain, colour in zip(chains, canvas.PALETTE, strict=False):
            panel.plot(shown, chain[shown], color=colour, linewidth=0.5, alpha=0.7)
        canvas.label(panel, title=name)
    return figure
