"""The predictive distribution at new rows, over a set of posterior draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, spread_indices
from jaxcal.errors import JaxcalError
from jaxcal.gp.emulator import emulated_means
from jaxcal.model import dense, linear
from jaxcal.model.encoder import Encoder
from jaxcal.model.likelihood import working_bytes
from jaxcal.model.model import Model, Rows, rho
from jaxcal.model.probe import Probe, probe_of
from jaxcal.runtime.compute import across_cores, jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator

_BATCH_ROWS = 16_384


def code_means(
    model: Model, simulator: Simulator, rows: Rows, thetas: Columns, workspace: Workspace
) -> Array:
    """θ × row: the code's output, or the emulator's mean where the code must not be called."""
    if model.emulator is None:
        assert rows.code is not None
        return simulator.evaluate(rows.code, thetas, workspace)
    assert model.theta_box is not None
    theta = np.column_stack([thetas[name] for name in model.form.emulated_parameters])
    unit = model.theta_box.to_unit(theta)
    return emulated_means(model.emulator, rows.emulator_x, unit) * rows.emulator_scale


def with_level(
    model: Model,
    simulator: Simulator,
    rows: Rows,
    reference: dict[str, float],
    workspace: Workspace,
) -> Rows:
    if not model.form.correlated:
        return rows
    theta = {name: np.array([value]) for name, value in reference.items()}
    return rows._replace(level=np.abs(code_means(model, simulator, rows, theta, workspace)[0]))


def representative(draws: Array, count: int) -> Array:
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


@partial(jit, static_argnames=("split", "batch"))
def predict_one(
    model: Model,
    hyper: Columns,
    theta: Columns,
    outputs: Array,
    probe: Probe,
    split: bool,
    batch: int,
) -> tuple[Array, Array]:
    if model.form.solver == "dense":
        return dense.predict(model, hyper, theta, outputs, probe, split, batch)
    return linear.predict(model, hyper, theta, outputs, probe, split)


@dataclass
class Predictor:
    model: Model
    encoder: Encoder
    reference: dict[str, float]  # the least-squares θ
    hyper: Columns
    theta: Columns
    workspace: Workspace

    def rows(self, table: pd.DataFrame, prepared: Columns) -> Rows:
        rows = self.encoder.rows(table, prepared)
        return with_level(self.model, self.encoder.simulator, rows, self.reference, self.workspace)

    def code(self, rows: Rows) -> Array:
        """Draw × row: ρ f(x, θ), with no correction."""
        means = code_means(self.model, self.encoder.simulator, rows, self.theta, self.workspace)
        return np.reshape(rho(self.hyper), (-1, 1)) * means

    def of_rows(self, rows: Rows, noise: bool = True) -> Iterator[tuple[Array, Array]]:
        """Means and variances, draw × row, a batch of rows at a time."""
        count = len(rows.known_variance)
        size = -(-count // -(-count // _BATCH_ROWS))
        for start in range(0, count, size):
            part = rows.take(slice(start, start + size))
            probe = probe_of(part, None)
            if not noise:
                probe = probe._replace(noise=None, squares=0 * probe.squares)
            means, covariances = self._conditioned(probe, size, split=False)
            yield means + (0 if self.model.emulator else self.code(part)), covariances[:, :, 0, 0]

    def of_sums(self, rows: Rows, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Means, draw × sum, and covariances of the emulator's, discrepancy's and noise's parts."""
        probe = probe_of(rows, groups)
        size = int(np.clip(_BATCH_ROWS // max(map(len, groups)), 1, len(groups)))
        parts = [
            self._conditioned(
                jax.tree.map(lambda a, at=start: a[at : at + size], probe), size, True
            )
            for start in range(0, len(groups), size)
        ]
        means, covariances = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        if self.model.emulator is None:
            members = np.concatenate(groups)
            owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
            for start in range(0, len(members), _BATCH_ROWS):
                part = slice(start, start + _BATCH_ROWS)
                np.add.at(means.T, owners[part], self.code(rows.take(members[part])).T)
        return means, covariances

    def _conditioned(self, probe: Probe, size: int, split: bool) -> tuple[Array, Array]:
        model, count = self.model, len(probe.squares)
        spatial = [part.weights.shape[1] for part in probe[:2] if part is not None]
        steps = -(-size * max(spatial, default=1) // 1024)
        batch = -(-size // steps)
        length = batch * -(-size // batch) if model.form.solver == "dense" else size
        probe = jax.device_put(probe.padded(length))
        on_device = jax.device_put(model)
        outside = model.emulator is None and model.form.function is None and not model.is_diagonal
        outputs = self._field_outputs if outside else None

        def one(draw: int) -> tuple[Array, Array]:
            hyper, theta, own = jax.tree.map(lambda a: a[draw], (self.hyper, self.theta, outputs))
            if model.is_diagonal:
                own = model.observed  # unused: white noise learns nothing from the residuals
            return jax.device_get(predict_one(on_device, hyper, theta, own, probe, split, batch))

        draws = range(len(next(iter(self.theta.values()))))
        results = across_cores(one, draws, working_bytes(model) * (10 if probe.noise else 1))
        means, covariances = (np.array(part)[:, :count] for part in zip(*results, strict=True))
        if not (np.isfinite(means).all() and np.isfinite(covariances).all()):
            raise JaxcalError("A prediction is not finite. Check the new inputs for wild values.")
        return means, covariances

    @cached_property
    def _field_outputs(self) -> Array:
        simulator, rows = self.encoder.simulator, self.model.rows
        return code_means(self.model, simulator, rows, self.theta, self.workspace)
