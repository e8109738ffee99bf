"""The pairs of parameters that the data cannot tell apart."""

import numpy as np
from scipy.stats import rankdata

from jaxcal.arrays import Columns, Floats, spread_indices
from jaxcal.fit import Fit
from jaxcal.summary import PairSummary

# At this correlation, either parameter's sd would more than halve if the other were known.
CONFOUNDED = 0.9
# A prior that ties two so closely, as it does near places, is the likelier cause.
_IN_THE_PRIOR = 0.5
_MOST_PAIRS = 10
_MOST_DRAWS = 2000


def _rank_correlations(draws: Columns, names: list[str]) -> Floats:
    """Of ranks, so that a curved ridge counts as a straight one does."""
    flat = np.array([draws[name].ravel() for name in names])
    ranks = rankdata(flat[:, spread_indices(flat.shape[1], _MOST_DRAWS)], axis=1)
    ranks -= ranks.mean(axis=1, keepdims=True)
    ranks /= np.linalg.norm(ranks, axis=1, keepdims=True) + 1e-300
    return ranks @ ranks.T


def confounded_pairs(fit: Fit) -> list[PairSummary]:
    """The closest first. The groups of one population are alike by design, and are left out."""
    layout = fit.problem.layout
    names = [name for name in fit.draws if name in layout.names]
    if len(names) < 2:
        return []
    correlations = _rank_correlations(fit.draws, names)
    is_tied = abs(correlations) > CONFOUNDED
    is_tied &= abs(_rank_correlations(fit.prior_draws, names)) < _IN_THE_PRIOR
    for block in (block for block in layout.blocks if block.population):
        is_own = np.isin(names, [*block.population, *block.elements])
        is_tied &= ~np.outer(is_own, is_own)
    first, second = np.nonzero(np.triu(is_tied, 1))
    found = correlations[first, second]
    return [
        {"parameters": [names[first[n]], names[second[n]]], "correlation": float(found[n])}
        for n in np.argsort(-abs(found))[:_MOST_PAIRS]
    ]
