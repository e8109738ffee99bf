"""The distribution of sums of new measurements."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, length
from jaxcal.errors import InputError
from jaxcal.model.mixture import Mixture, NormalMixture, Simulated
from jaxcal.model.predictor import BY_SOURCE, Predictor, owners_of
from jaxcal.model.rows import Rows, Sites

Groups = Sequence[Indices]

_SIMULATED_SUMS = 8192  # fix a total's P90 to 0.02 sd


class Totals(NamedTuple):
    mixture: Mixture
    variances: Columns  # draw × sum, by source
    note: str = ""  # on an approximation


def _each_row(
    predictor: Predictor, rows: Rows, groups: Groups
) -> Iterator[tuple[Mixture, Indices]]:
    """Batches of the rows in `groups`, with the number of each one's group."""
    owners = owners_of(groups)
    for mixture in predictor.measurements(rows.take(np.concatenate(groups))):
        if not np.isfinite(mixture.latent).all():
            raise InputError("The simulator gives NaN at some of the new inputs. Check them.")
        its_owners, owners = np.split(owners, [mixture.latent.shape[1]])
        yield mixture, its_owners


def _independent(predictor: Predictor, rows: Rows, groups: Groups, is_simulated: bool) -> Totals:
    draws, rng = length(predictor.theta), np.random.default_rng(0)
    repeats = -(-_SIMULATED_SUMS // draws) if is_simulated else 0
    means, variances, *samples = np.zeros((2 + repeats, draws, len(groups)))
    for mixture, owners in _each_row(predictor, rows, groups):
        present, starts = np.unique(owners, return_index=True)
        parts = chain(mixture.moments(), (mixture.draw(rng) for _ in samples))
        for total, part in zip([means, variances, *samples], parts, strict=True):
            total[:, present] += np.add.reduceat(part, starts, axis=1)
    by_source: Columns = {part: ("noise" in sources) * variances for part, sources in BY_SOURCE}
    if is_simulated:
        return Totals(Simulated(means, variances, np.vstack(samples)), by_source)
    return Totals(NormalMixture.of(means, variances), by_source)


def _linearised(predictor: Predictor, rows: Rows, groups: Groups) -> Totals:
    """Each row's own variance is taken exactly, and its covariance with the others to first order
    in that of their latent values."""
    family = predictor.output.observation.family
    means, excess, summed_slopes = np.zeros((3, length(predictor.theta), len(groups)))
    mean_slopes = []
    for mixture, owners in _each_row(predictor, rows, groups):
        mean, variance = mixture.moments()
        slopes = mixture.slopes()
        np.add.at(means.T, owners, mean.T)
        np.add.at(summed_slopes.T, owners, slopes.T)
        np.add.at(excess.T, owners, (variance - slopes**2 * mixture.variances).T)
        mean_slopes.append(slopes.mean(axis=0))
    weights = np.zeros(len(rows))
    weights[np.concatenate(groups)] = np.concatenate(mean_slopes)
    weighted = {name: Sites(x, its_own * weights) for name, (x, its_own) in rows.sites.items()}
    linear = predictor.latent_sums(replace(rows, sites=weighted), groups)[1]
    growth = (summed_slopes / np.maximum(summed_slopes.mean(axis=0), 1e-300)) ** 2
    variances = {part: growth * values for part, values in linear.items()}
    variances["total"] += excess
    note = f"A sum of correlated {family.name} rows is approximated from its mean and variance."
    return Totals(family.mixture.for_sum(means, variances["total"]), variances, note)


def totals(predictor: Predictor, rows: Rows, groups: Groups) -> Totals:
    """Over `groups` of rows in time order."""
    is_closed = predictor.output.observation.family.mixture.is_closed_under_sums
    if predictor.output.is_diagonal:
        return _independent(predictor, rows, groups, is_simulated=not is_closed)
    if not is_closed:
        return _linearised(predictor, rows, groups)
    means, variances = predictor.latent_sums(rows, groups)
    return Totals(NormalMixture.of(means, variances["total"]), variances)


def variance_of_drawn_errors(predictor: Predictor, rows: Rows, groups: Groups) -> Floats:
    """The variance of each sum that comes of errors that are drawn for the code."""
    if (exact := predictor.output.code.without_drawn_errors()) is None:
        return np.zeros(len(groups))
    to_data = predictor.output.observation.scale.to_data

    def sums(of: Predictor, group: Indices) -> Floats:
        return np.sum([to_data(code).sum(axis=1) for code in of.code(rows.take(group))], axis=0)

    without = predictor.with_code(exact)
    return np.array([np.var(sums(predictor, group) - sums(without, group)) for group in groups])
