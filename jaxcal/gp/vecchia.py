"""Order rows in compact blocks, and find the earlier rows that each block is conditioned on."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Floats, Indices

PADDING = -1

_CANDIDATE_BLOCKS = 24


def _blocks(points: Floats, index: Indices, size: int) -> list[Indices]:
    """Split along the principal axis until each part fits. Only the last block is short."""
    count = -(-len(index) // size)
    if count == 1:
        return [index]
    centred = points[index] - points[index].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    halves = np.split(index[np.argsort(centred @ axis, kind="stable")], [count // 2 * size])
    return [block for half in halves for block in _blocks(points, half, size)]


def neighbourhoods(points: Floats, size: int) -> Indices:
    """Row numbers, block × 2 `size`: the nearest rows of earlier blocks, then the block's own."""
    blocks = _blocks(points, np.arange(len(points)), size)
    centres = np.array([points[block].mean(axis=0) for block in blocks])
    table = np.full((len(blocks), 2 * size), PADDING)
    for number, block in enumerate(blocks):
        table[number, size : size + len(block)] = block
        if number:
            near = np.argsort(cdist(centres[[number]], centres[:number])[0])[:_CANDIDATE_BLOCKS]
            candidates = table[near, size:].ravel()
            distances = cdist(points[candidates], points[block]).min(axis=1)
            table[number, :size] = candidates[np.argsort(distances, kind="stable")[:size]]
    return table
