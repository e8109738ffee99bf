"""The predictive distribution at new rows, over a set of posterior draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import jax
import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, Values, length, pad_rows, spread_indices
from jaxcal.errors import InputError, JaxcalError
from jaxcal.model.codes import rho
from jaxcal.model.mixture import LognormalMixture, Mixture, Simulated
from jaxcal.model.model import Model, rows_for
from jaxcal.model.rows import Prepared, Rows, Sites
from jaxcal.model.solvers.base import Parts, Prediction, Sums
from jaxcal.model.terms.base import DiagonalTerm
from jaxcal.model.terms.whole_runs import ERRORS
from jaxcal.runtime.compute import across_cores, jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator

_BATCH_ROWS = 16_384
_MOST_PAIRED = 20  # a few hundred draws cannot match more covariances than these have
_SIMULATED_SUMS = 8192  # fix a total's P90 to 0.02 sd
_LATENT = ("emulator", "discrepancy")
TOTAL: Parts = (("total", (*_LATENT, "noise")),)
# The data tie the sources together, so their variances do not add up to the total's.
BY_SOURCE: Parts = (*TOTAL, ("latent", _LATENT), *((name, (name,)) for name in TOTAL[0][1]))


def representative(draws: Floats, count: int) -> Indices:
    """Indices of draws whose averages match the whole sample's in their first moments."""
    pool = spread_indices(len(draws), 2000)
    if len(pool) <= count:
        return pool
    varying = draws[pool][:, np.ptp(draws[pool], axis=0) > 0]
    if not varying.size:
        return pool[:1]
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(varying.T)))
    z = (varying - varying.mean(axis=0)) / varying.std(axis=0) @ axes / np.sqrt(spreads + 1e-9)
    first, second = np.triu_indices(min(z.shape[1], _MOST_PAIRED))
    features = np.hstack([2 * z, z[:, first] * z[:, second], np.tanh(2 * z), z**4 / 10])
    features -= features.mean(axis=0)
    lengths, chosen = (features**2).sum(axis=1), spread_indices(len(pool), count)
    for slot in list(range(count)) * 2:
        others = np.delete(chosen, slot)
        mismatch = lengths + 2 * features @ features[others].sum(axis=0)
        mismatch[others] = np.inf
        chosen[slot] = mismatch.argmin()
    return pool[chosen]


@partial(jit, static_argnames=("parts", "batch"))
def predict_one(
    model: Model, hyper: Values, theta: Values, sums: Sums, parts: Parts, batch: int
) -> Prediction:
    return model.solver.predict(model, hyper, theta, sums, parts, batch)


def each_alone(rows: Rows) -> dict[str, Sites]:
    """Each row as a sum of one."""
    return jax.tree.map(lambda part: part[:, None], rows.sites)


def _without_noise(model: Model, sums: Sums) -> dict[str, Sites]:
    """One white term stays, with no weight, so that there is always a term to count sums by."""
    silent = [term.name for term in model.low_rank if term.source == "noise"] + ["noise"]
    kept = {term.name: sums[term.name] for term in model.low_rank}
    return kept | {name: Sites(sums[name].points, 0 * sums[name].weights) for name in silent}


def _stacked(sums: Sequence[Sites]) -> Sites:
    longest = max(len(own.weights) for own in sums)
    return Sites(
        np.array([pad_rows(own.points, longest) for own in sums]),
        np.array([np.pad(own.weights, (0, longest - len(own.weights))) for own in sums]),
    )


@dataclass
class Predictor:
    model: Model
    simulator: Simulator
    reference: dict[str, float]  # the least-squares θ
    hyper: Columns
    theta: Columns
    workspace: Workspace

    def rows(self, prepared: Prepared) -> Rows:
        code, theta = self.model.code, {k: np.array([v]) for k, v in self.reference.items()}
        reference = code.means(self.simulator, code.rows(prepared), theta, self.workspace)[0]
        return rows_for(self.model.terms, prepared, reference)

    def code(self, rows: Rows, size: int = _BATCH_ROWS) -> Iterator[Floats]:
        """Draw × row, `size` rows at a time: ρ f(x, θ), with no correction."""
        arguments = (self.simulator, rows, self.theta, self.workspace, size)
        for means in self.model.code.means_in_batches(*arguments):
            yield np.reshape(rho(self.hyper), (-1, 1)) * means

    @property
    def _by_draw(self) -> Columns:
        return {name: values[:, None] for name, values in self.hyper.items()}

    def white_variance(self, rows: Rows, means: Floats) -> Floats:
        """Draw × row. `means` are the code's."""
        model, sites = self.model, rows.sites
        if model.is_diagonal:
            return np.broadcast_to(model.white_variance(self._by_draw, sites, means), means.shape)
        each = (own.variance(self._by_draw, sites[own.name]) for own in model.having(DiagonalTerm))
        return np.broadcast_to(sum(each), means.shape)

    def mixture(self, means: Floats, variances: Floats) -> Mixture:
        """Of the measurements, from what `of_rows` gave."""
        family = self.model.family
        return family.mixture.even(means, variances, np.asarray(family.shape(self._by_draw)))

    def of_rows(self, rows: Rows, noise: bool = True) -> Iterator[tuple[Floats, Floats]]:
        """Means and variances on the family's scale, draw × row, a batch of rows at a time."""
        size = -(-len(rows) // -(-len(rows) // _BATCH_ROWS))
        for start, code in zip(range(0, len(rows), size), self.code(rows, size), strict=True):
            some = rows.take(slice(start, start + size))
            if self.model.is_diagonal:  # white noise learns nothing from the residuals
                yield code, noise * self.white_variance(some, code)
                continue
            sums = each_alone(some) if noise else _without_noise(self.model, each_alone(some))
            means, variances = self._conditioned(sums, size, TOTAL)
            yield means + self.model.code.exact_part(code), variances["total"]

    def totals(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Mixture, Columns]:
        """Of the sums over `groups` of rows in time order; with each draw's variance by source."""
        if self.model.is_diagonal:
            return self._independent_totals(rows, groups)
        if self.model.family.is_log:
            return self._lognormal_totals(rows, groups)
        means, variances = self.of_sums(rows, groups)
        return Mixture.even(means, variances["total"]), variances

    def between_emulations(self, rows: Rows, groups: Sequence[Indices]) -> Floats:
        """The variance of each sum that comes of an emulator's drawn errors."""
        if ERRORS not in self.theta:
            return np.zeros(len(groups))
        exact = replace(self, theta={k: own for k, own in self.theta.items() if k != ERRORS})

        def sums(predictor: Predictor, group: Indices) -> Floats:
            each = map(self.model.family.inverse, predictor.code(rows.take(group)))
            return np.sum([own.sum(axis=1) for own in each], axis=0)

        return np.array([np.var(sums(self, group) - sums(exact, group)) for group in groups])

    def _each_row(self, rows: Rows, groups: Sequence[Indices]) -> Iterator[tuple[Mixture, Indices]]:
        """Batches of the rows in `groups`, with the number of each one's group."""
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        for means, variances in self.of_rows(rows.take(np.concatenate(groups))):
            own, owners = np.split(owners, [means.shape[1]])
            if not np.isfinite(means).all():
                raise InputError("The simulator gives NaN at some of the new inputs. Check them.")
            yield self.mixture(means, variances), own

    def _independent_totals(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Mixture, Columns]:
        """A sum of normals is normal. Other families' sums are simulated."""
        shape, rng = (length(self.theta), len(groups)), np.random.default_rng(0)
        repeats = 0 if self.model.family.mixture is Mixture else -(-_SIMULATED_SUMS // shape[0])
        means, variances, *samples = np.zeros((2 + repeats, *shape))
        for mixture, owners in self._each_row(rows, groups):
            present, starts = np.unique(owners, return_index=True)
            parts = chain(mixture.moments(), (mixture.draw(rng) for _ in samples))
            for total, part in zip([means, variances, *samples], parts, strict=True):
                total[:, present] += np.add.reduceat(part, starts, axis=1)
        by_source: Columns = {part: ("noise" in sources) * variances for part, sources in BY_SOURCE}
        if not samples:
            return Mixture.even(means, variances), by_source
        return Simulated(means, variances, np.vstack(samples)), by_source

    def _lognormal_totals(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Mixture, Columns]:
        """A lognormal with the sum's moments (Fenton 1960). With M the rows' means and C the
        covariance of their logs, the variance is Σ Mᵢ Mⱼ (exp Cᵢⱼ − 1). That is taken exactly on
        the diagonal, and to first order off it."""
        means, excess = np.zeros((2, length(self.theta), len(groups)))
        sizes = []
        for mixture, owners in self._each_row(rows, groups):
            mean, variance = mixture.moments()
            np.add.at(means.T, owners, mean.T)
            np.add.at(excess.T, owners, (variance - mean**2 * mixture.variances).T)
            sizes.append(mean.mean(axis=0))
        weights = np.zeros(len(rows))
        weights[np.concatenate(groups)] = np.concatenate(sizes)
        sites = {name: Sites(x, own * weights) for name, (x, own) in rows.sites.items()}
        growth = (means / np.maximum(means.mean(axis=0), 1e-300)) ** 2
        linear = self.of_sums(Rows(rows.batch, sites), groups)[1]
        variances = {part: growth * values for part, values in linear.items()}
        variances["total"] += excess
        return LognormalMixture.matching(means, variances["total"]), variances

    def of_sums(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Floats, Columns]:
        """Draw × sum, on the family's scale: means, and variances by source."""
        sums = {
            term.name: _stacked([term.merged(rows.sites[term.name].take(own)) for own in groups])
            for term in self.model.terms
        }
        size = int(np.clip(_BATCH_ROWS // max(map(len, groups)), 1, len(groups)))
        batches = [
            self._conditioned(
                {k: sums[k].take(slice(at, at + size)) for k in sums}, size, BY_SOURCE
            )
            for at in range(0, len(groups), size)
        ]
        means, variances = jax.tree.map(lambda *parts: np.hstack(parts), *batches)
        owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        for number, code in enumerate(self.code(rows.take(np.concatenate(groups)))):
            own = owners[number * _BATCH_ROWS :][:_BATCH_ROWS]
            np.add.at(means.T, own, np.transpose(self.model.code.exact_part(code)))
        return means, variances

    def _conditioned(self, sums: Sums, size: int, parts: Parts) -> tuple[Floats, Columns]:
        model, count = self.model, len(next(iter(sums.values())).weights)
        widest = max((sums[term.name].weights.shape[1] for term in model.low_rank), default=0)
        batch = -(-size // max(-(-size * widest // 1024), 1))
        terms, total = [t for t in model.terms if t.name in sums], batch * -(-size // batch)
        padded = {term.name: term.padded(sums[term.name], total) for term in terms}
        on_device, padded = jax.device_put((model, padded))
        values = (self.hyper, self._arguments)

        def one(draw: int) -> Prediction:
            own = jax.tree.map(lambda column: column[draw], values)
            return jax.device_get(predict_one(on_device, *own, padded, parts, batch))

        needed = model.solver.working_bytes(model) * (
            10 if any(t.name in sums for t in model.markov) else 1
        )
        results = across_cores(one, range(length(self.theta)), needed, model.code.is_thread_safe)
        found = jax.tree.map(lambda *draws: np.array(draws)[:, :count], *results)
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
            raise JaxcalError("A prediction is not finite. Check the new inputs for wild values.")
        return found.mean, found.variances

    @cached_property
    def _arguments(self) -> Columns:
        model = self.model
        return model.code.arguments(self.simulator, model.rows, self.theta, self.workspace)
