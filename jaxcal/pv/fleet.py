"""Rank the devices of a fleet by their health, and name those that are credibly low."""

from typing import TypedDict

import numpy as np

from jaxcal.errors import shortlist
from jaxcal.fit import Fit

LOW = 0.98  # of the fleet's median: meters and nameplates alone differ by about this much
CREDIBLY = 0.95


class RankedDevice(TypedDict):
    """Its health over the median of the others'."""

    device: str
    q05: float
    q50: float
    q95: float
    credibly_low: bool


def ranked_devices(fit: Fit, name: str) -> list[RankedDevice]:
    """By the parameter of this `name`, lowest first. Each is compared with the others' median
    within one draw, so that what all of them share, such as a sensor's error, cancels."""
    block = next((own for own in fit.problem.layout.grouped if own.name == name), None)
    if block is None or len(block.labels) < 2:
        return []
    draws, found = np.array([fit.draws[own].ravel() for own in block.elements]), []
    for number, label in enumerate(block.labels):
        ratios = draws[number] / np.median(np.delete(draws, number, axis=0), axis=0)
        q05, q50, q95 = map(float, np.quantile(ratios, [0.05, 0.5, 0.95]))
        is_low = bool((ratios < LOW).mean() >= CREDIBLY)
        found.append(RankedDevice(device=label, q05=q05, q50=q50, q95=q95, credibly_low=is_low))
    return sorted(found, key=lambda own: own["q50"])


def low_devices(ranking: list[RankedDevice]) -> str:
    """In a sentence."""
    low = [f"{own['device']} ({own['q50'] - 1:+.1%})" for own in ranking if own["credibly_low"]]
    if not low:
        return f"None of the {len(ranking)} devices is credibly low."
    return f"Credibly low, against the median of the other devices: {shortlist(low, 20)}."
