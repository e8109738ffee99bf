"""The share of a quantity's variance that measurements are expected to remove.

That share is the variance of the quantity's mean given the measurements, over its own. So it is the
R² of a regression of the quantity on simulated measurements (Strong et al. 2015). The regression is
linear, and gains whatever a piecewise linear one explains better of paths that it has not seen.
"""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices

_KNOTS = np.linspace(0, 1, 11)[1:-1]  # as quantiles: so many follow a step to within a few %
_FOLDS = 10
_RIDGE = 1e-9  # only keeps columns that repeat one another from being singular


class Worth(NamedTuple):
    alone: Floats  # of each candidate
    picks: list[int]  # the best few, in the order in which they were chosen
    together: list[float]  # of each pick with those before it


def _standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _hinges(values: Floats) -> Floats:
    return _standardised(np.maximum(values[:, None] - np.quantile(values, _KNOTS), 0))


def _coefficients(gram: Floats) -> Floats:
    """From the inner products of the columns and, last, of what they are to explain."""
    ridge = _RIDGE * gram[..., -1:, -1:] * np.eye(gram.shape[-1] - 1)
    return np.linalg.solve(gram[..., :-1, :-1] + ridge, gram[..., :-1, -1:])[..., 0]


class _Regression:
    """Paths of one posterior draw are held out together, or they would be learnt by heart."""

    def __init__(self, quantity: Floats, origins: Indices) -> None:
        self.quantity = _standardised(quantity)
        self.folds = [np.flatnonzero(origins % _FOLDS == fold) for fold in range(_FOLDS)]

    def _held_out(self, columns: Floats) -> float:
        """The share that is explained of paths that the fit has not seen."""
        table = np.column_stack([np.ones(len(columns)), columns, self.quantity])
        grams = np.array([table[fold].T @ table[fold] for fold in self.folds])
        weights = np.pad(
            _coefficients(grams.sum(axis=0) - grams), ((0, 0), (0, 1)), constant_values=-1
        )
        return float(1 - np.einsum("fi,fij,fj", weights, grams, weights) / len(columns))

    def share(self, measured: Floats) -> float:
        """`measured` is path × measurement."""
        count, size = measured.shape
        table = np.column_stack([measured, self.quantity])
        fitted = measured @ _coefficients(table.T @ table)
        linear = 1 - (1 - fitted.var()) * count / (count - size)
        # Each measurement may tell of the quantity along a curve, and so may their best sum.
        curves = [measured, *map(_hinges, measured.T), *([_hinges(fitted)] if size > 1 else [])]
        gain = self._held_out(np.hstack(curves)) - self._held_out(measured)
        return float(np.clip(linear + max(gain, 0.0), 0, 1))


def worth_of(quantity: Floats, measured: Floats, origins: Indices, best: int) -> Worth:
    """`measured` is path × candidate, and `origins` tells the paths that share a posterior draw.
    Each of the `best` is the candidate that adds most to those before it."""
    regression = _Regression(quantity, origins)
    measured = np.asfortranarray(_standardised(measured))
    candidates = range(measured.shape[1])
    alone = np.array([regression.share(measured[:, [one]]) for one in candidates])
    picks: list[int] = []
    together: list[float] = []
    shares = dict(enumerate(alone))
    for _ in range(min(best, len(candidates))):
        if picks:
            others = [one for one in candidates if one not in picks]
            shares = {one: regression.share(measured[:, [*picks, one]]) for one in others}
        picks.append(max(shares, key=shares.__getitem__))
        together.append(max([shares[picks[-1]], *together]))
    return Worth(alone, picks, together)
