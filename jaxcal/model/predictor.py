"""The predictive distribution at new rows, over a set of posterior draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, Values, length, pad_rows, spread_indices
from jaxcal.errors import JaxcalError
from jaxcal.model.codes import rho
from jaxcal.model.model import Model, rows_for
from jaxcal.model.rows import Prepared, Rows, Sites
from jaxcal.model.solvers.base import Parts, Prediction, Sums
from jaxcal.runtime.compute import across_cores, jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Point, Simulator

_BATCH_ROWS = 16_384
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
    first, second = np.triu_indices(z.shape[1])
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
    kept = {term.name: sums[term.name] for term in model.low_rank}
    return kept | {"noise": Sites(sums["noise"].points, 0 * sums["noise"].weights)}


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
    reference: Point  # the least-squares θ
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

    def of_rows(self, rows: Rows, noise: bool = True) -> Iterator[tuple[Floats, Floats]]:
        """Means and variances, draw × row, a batch of rows at a time."""
        size = -(-len(rows) // -(-len(rows) // _BATCH_ROWS))
        for start, code in zip(range(0, len(rows), size), self.code(rows, size), strict=True):
            sums = each_alone(rows.take(slice(start, start + size)))
            if not noise:
                sums = _without_noise(self.model, sums)
            means, variances = self._conditioned(sums, size, TOTAL)
            yield means + self.model.code.exact_part(code), variances["total"]

    def of_sums(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Floats, Columns]:
        """Draw × sum, over `groups` of rows in time order: means, and variances by source."""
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
        results = across_cores(one, range(length(self.theta)), needed)
        found = jax.tree.map(lambda *draws: np.array(draws)[:, :count], *results)
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
            raise JaxcalError("A prediction is not finite. Check the new inputs for wild values.")
        return found.mean, found.variances

    @cached_property
    def _arguments(self) -> Columns:
        model = self.model
        if model.is_diagonal:
            return {}  # white noise learns nothing from the residuals
        return model.code.arguments(self.simulator, model.rows, self.theta, self.workspace)
