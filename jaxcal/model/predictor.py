"""The predictive distribution of one output at new rows, over a set of posterior draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, Values, length, pad_rows
from jaxcal.errors import JaxcalError
from jaxcal.model.codes.base import Code, rho
from jaxcal.model.mixture import Mixture
from jaxcal.model.output import Output, rows_for
from jaxcal.model.rows import Level, Prepared, Rows, Sites
from jaxcal.model.solvers.base import Parts, Prediction, Sums
from jaxcal.model.terms.base import DiagonalTerm
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import Batches, map_over
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator

_BATCH_ROWS = 16_384
_LATENT = ("emulator", "discrepancy")
TOTAL: Parts = (("total", (*_LATENT, "noise")),)
# The data tie the sources together, so their variances do not add up to the total's.
BY_SOURCE: Parts = (*TOTAL, ("latent", _LATENT), *((name, (name,)) for name in TOTAL[0][1]))


@partial(jit, static_argnames=("parts", "batch"))
def predict_each(
    output: Output, hypers: Values, arguments: Values, sums: Sums, parts: Parts, batch: int
) -> Prediction:
    """Along a first axis of draws."""

    def predict(draw: tuple[Values, Values]) -> Prediction:
        hyper, argument = draw
        code = output.code.at_one(output.rows, argument)
        return output.solver.predict(output.normal_at(hyper, code), hyper, code, sums, parts, batch)

    return map_over(predict, (hypers, arguments))


def _batch_size(rows: int) -> int:
    batches = -(-rows // _BATCH_ROWS)
    return -(-rows // batches)


def each_alone(rows: Rows) -> dict[str, Sites]:
    """Each row as a sum of one."""
    return jax.tree.map(lambda part: part[:, None], rows.sites)


def _without_noise(output: Output, sums: Sums) -> dict[str, Sites]:
    """The white terms stay, with no weight, so that there is always a term to count sums by."""
    silent = [term.name for term in output.low_rank if term.source == "noise"] + output.noise_names
    kept = {term.name: sums[term.name] for term in output.low_rank}
    return kept | {name: Sites(sums[name].points, 0 * sums[name].weights) for name in silent}


def _stacked(sums: Sequence[Sites]) -> Sites:
    longest = max(len(sites.weights) for sites in sums)
    return Sites(
        np.array([pad_rows(sites.points, longest) for sites in sums]),
        np.array([np.pad(sites.weights, (0, longest - len(sites.weights))) for sites in sums]),
    )


def owners_of(groups: Sequence[Indices]) -> Indices:
    """For the rows of all `groups` end to end, the number of each one's group."""
    return np.repeat(np.arange(len(groups)), [len(group) for group in groups])


@dataclass
class Predictor:
    output: Output
    simulator: BaseSimulator
    reference: dict[str, float]  # the least-squares θ
    hyper: Columns
    theta: Columns
    workspace: Workspace
    calibrated: BaseSimulator | None = None  # that gives the observed rows, if `simulator` does not

    def with_code(self, code: Code) -> "Predictor":
        return replace(self, output=replace(self.output, code=code))

    def at_reference(self, rows: Rows) -> Floats:
        """The code's latent outputs at the least-squares θ."""
        code = self.output.code.without_drawn_errors() or self.output.code
        thetas = {name: np.array([value]) for name, value in self.reference.items()}
        return code.means(self.simulator, rows, thetas, self.workspace)[0]

    def rows(self, prepared: Prepared) -> Rows:
        code = self.output.code
        latent = self.at_reference(code.rows(prepared))
        level = Level.of(prepared, self.output.observation.scale, self.reference, latent)
        return rows_for(self.output.errors, code, self.output.observation.family, prepared, level)

    def code(self, rows: Rows, size: int = _BATCH_ROWS) -> Iterator[Floats]:
        """Draw × row, `size` rows at a time: ρ f(x, θ), with no correction."""
        code = self.output.code
        for means in code.means_in_batches(self.simulator, rows, self.theta, self.workspace, size):
            yield np.reshape(rho(self.hyper), (-1, 1)) * means

    @property
    def hyper_by_draw(self) -> Columns:
        """To broadcast against draw × row."""
        return {name: values[:, None] for name, values in self.hyper.items()}

    def white_variance(self, rows: Rows, means: Floats) -> Floats:
        """Draw × row. `means` are the code's."""
        output, hyper = self.output, self.hyper_by_draw
        if output.is_diagonal:
            return np.broadcast_to(output.white_variance(hyper, rows.sites, means), means.shape)
        terms = [term for term in output.having(DiagonalTerm) if term.name in rows.sites]
        each = (term.variance(hyper, rows.sites[term.name]) for term in terms)
        return np.broadcast_to(sum(each), means.shape)

    def latent(self, rows: Rows, noise: bool = True) -> Iterator[tuple[Floats, Floats]]:
        """Means and variances on the latent scale, draw × row, a batch of rows at a time."""
        size = _batch_size(len(rows))
        for start, code in zip(range(0, len(rows), size), self.code(rows, size), strict=True):
            some = rows.take(slice(start, start + size))
            if self.output.is_diagonal:  # white noise learns nothing from the residuals
                yield code, noise * self.white_variance(some, code)
                continue
            sums = each_alone(some) if noise else _without_noise(self.output, each_alone(some))
            means, variances = self._conditioned(sums, size, TOTAL)
            yield means + self.output.code.exact_part(code), variances["total"]

    def predictive(self, rows: Rows, means: Floats, variances: Floats) -> Mixture:
        """Of measurements, from the means and variances on the latent scale, noise included."""
        noise = variances
        if self.output.is_iterated:
            sites = {name: rows.sites[name] for name in self.output.noise_names}
            noise = self.white_variance(replace(rows, sites=sites), means)
        blur = np.maximum(variances - noise, 0)
        return self.output.observation.predictive(means, blur, noise, self.hyper, rows.inputs)

    def measurements(self, rows: Rows) -> Iterator[Mixture]:
        """Of a new measurement at each row, a batch of rows at a time."""
        size = _batch_size(len(rows))
        for start, moments in zip(range(0, len(rows), size), self.latent(rows), strict=True):
            yield self.predictive(rows.take(slice(start, start + size)), *moments)

    def latent_sums(self, rows: Rows, groups: Sequence[Indices]) -> tuple[Floats, Columns]:
        """Draw × sum, over `groups` of rows in time order: means, and variances by source."""
        sums = {
            term.name: _stacked([term.merged(rows.sites[term.name].take(g)) for g in groups])
            for term in self.output.terms
        }
        size = int(np.clip(_BATCH_ROWS // max(map(len, groups)), 1, len(groups)))
        batches = []
        for start in range(0, len(groups), size):
            some = {name: sites.take(slice(start, start + size)) for name, sites in sums.items()}
            batches.append(self._conditioned(some, size, BY_SOURCE))
        means, variances = jax.tree.map(lambda *parts: np.hstack(parts), *batches)
        owners = owners_of(groups)
        for code in self.code(rows.take(np.concatenate(groups))):
            its_owners, owners = np.split(owners, [code.shape[1]])
            np.add.at(means.T, its_owners, np.transpose(self.output.code.exact_part(code)))
        return means, variances

    def _conditioned(self, sums: Sums, size: int, parts: Parts) -> tuple[Floats, Columns]:
        """Of `sums`, which are padded to `size` so that every batch is compiled for once."""
        output = self.output
        count = len(next(iter(sums.values())).weights)
        widest = max((sums[term.name].weights.shape[1] for term in output.low_rank), default=0)
        batch = -(-size // max(-(-size * widest // 1024), 1))
        terms = [term for term in output.terms if term.name in sums]
        padded = {term.name: term.padded(sums[term.name], size + -size % batch) for term in terms}
        padded = jax.device_put(padded)

        def at(_: Indices, on_device: Output, hypers: Values, arguments: Values) -> Prediction:
            found = jax.device_get(predict_each(on_device, hypers, arguments, padded, parts, batch))
            return jax.tree.map(lambda part: part[:, :count], found)

        found = self.at_each_draw(at, any(term.name in sums for term in output.markov))
        return found.mean, found.variances

    def at_each_draw(
        self, work: Callable[[Indices, Output, Values, Values], Any], is_smoothed: bool
    ) -> Any:
        """Its arrays, by draw. The `work` takes the numbers of some draws, the output on the
        device, and their hyperparameters and arguments. Smoothing a drift takes more memory."""
        output = self.output.for_likelihood() if self.output.is_iterated else self.output
        on_device = jax.device_put(output)
        values = (self.hyper, self._arguments)

        def at(draws: Indices) -> Any:
            return work(draws, on_device, *jax.tree.map(lambda column: column[draws], values))

        needed = output.working_bytes * (10 if is_smoothed else 1)
        found = Batches(1, needed, output.code.is_thread_safe).map(at, length(self.theta))
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
            raise JaxcalError("A prediction is not finite. Check the new inputs for wild values.")
        return found

    @cached_property
    def _arguments(self) -> Columns:
        """What compiled functions are given of each draw, for the observed rows."""
        output, simulator = self.output, self.calibrated or self.simulator
        return output.code.arguments(simulator, output.rows, self.theta, self.workspace)
