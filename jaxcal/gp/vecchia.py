"""Order rows in compact blocks, and find the earlier rows that each block is conditioned on."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Array

PADDING = -1

_CANDIDATE_BLOCKS = 24


def _blocks(points: Array, index: Array, size: int) -> list[Array]:
    """Split along the principal axis until each part fits. Only the last block is short."""
    count = -(-len(index) // size)
    if count == 1:
        return [index]
    centred = points[index] - points[index].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    halves = np.split(index[np.argsort(centred @ axis, kind="stable")], [count // 2 * size])
    return [block for half in halves for block in _blocks(points, half, size)]


def _nearest(points: Array, candidates: Array, block: Array) -> Array:
    """As many candidates as the block has room for, padded."""
    own, found = block[block != PADDING], np.full(len(block), PADDING)
    distances = cdist(points[candidates], points[own]).min(axis=1)
    chosen = candidates[np.argsort(distances, kind="stable")[: len(block)]]
    found[: len(chosen)] = chosen
    return found


def neighbourhoods(points: Array, size: int, times: Array = None) -> Array:
    """Row numbers, as block × part × `size`.

    The parts are the nearest rows of earlier blocks, then those nearest in time if there are
    `times`, then the block's own.
    """
    blocks = _blocks(points, np.arange(len(points)), size)
    centres = np.array([points[block].mean(axis=0) for block in blocks])
    table = np.full((len(blocks), 2 if times is None else 3, size), PADDING)
    for number, (block, parts) in enumerate(zip(blocks, table, strict=True)):
        parts[-1, : len(block)] = block
        near = np.argsort(cdist(centres[[number]], centres[:number])[0])[:_CANDIDATE_BLOCKS]
        parts[0] = _nearest(points, table[near, -1].ravel(), parts[-1])
        if times is not None:
            others = np.setdiff1d(table[:number, -1], parts[0])
            parts[1] = _nearest(times[:, None], others, parts[-1])
    return table
