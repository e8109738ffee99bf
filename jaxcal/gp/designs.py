"""Space-filling choices of points."""

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from jaxcal.arrays import Floats, Indices, UnitBox


def maximin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube whose closest two points are pushed apart by swapping coordinates."""
    points = qmc.LatinHypercube(dimension, rng=rng).random(count)
    if count < 3 or dimension < 2:
        return points
    first, second = np.triu_indices(count, 1)
    distances = pdist(points)
    for _ in range(min(1000, int(2e8 / count**2))):
        closest = distances.argmin()
        pair = [rng.choice([first[closest], second[closest]]), rng.integers(count)]
        trial, column = points.copy(), rng.integers(dimension)
        trial[pair, column] = trial[pair[::-1], column]
        trial_distances = pdist(trial)
        if trial_distances.min() > distances[closest]:
            points, distances = trial, trial_distances
    return points


def along_principal_axes(inputs: Floats, unit_points: Floats) -> Floats:
    """Spread points over the box that correlated `inputs` fill in their principal axes."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    standard = (inputs - centre) / np.where(spread > 0, spread, 1.0)
    axes = np.linalg.eigh(standard.T @ standard)[1]
    scores = UnitBox.around(standard @ axes).from_unit(unit_points)
    return centre + spread * (scores @ axes.T)


def farthest_points(points: Floats, count: int, first: int = 0) -> Indices:
    """Indices, each as far as can be from those before; they repeat once all are taken."""
    chosen = [first]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if nearest.max() == 0:
            break
        chosen.append(int(nearest.argmax()))
    return np.resize(chosen, count)


def merge_neighbours(points: Floats, weights: Floats, limit: int) -> tuple[Floats, Floats]:
    """At most `limit` weighted centroids that stand for the weighted points."""
    if len(points) <= limit:
        return points, weights
    cells = [np.arange(len(points))]
    while 2 * len(cells) <= limit:
        ordered = [
            cell[np.argsort(points[cell, np.ptp(points[cell], axis=0).argmax()])] for cell in cells
        ]
        cells = [half for cell in ordered for half in np.array_split(cell, 2)]
    shares = np.abs(weights) + 1e-300
    centroids = [np.average(points[cell], axis=0, weights=shares[cell]) for cell in cells]
    return np.array(centroids), np.array([weights[cell].sum() for cell in cells])
