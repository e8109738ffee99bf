"""The model as plain arrays: y = ρ f(x, θ) + δ(x) + ε, with f the code or its emulator.

Compiled functions take a `Model` as an argument, so the same compiled code serves any data of
the same shape. `hyper` and `theta` are mappings from names to values.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.arrays import Array, Columns, UnitBox
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.markov import Process
from jaxcal.simulators.base import TracedFunction
from jaxcal.simulators.compiled import at_each


class Rows(NamedTuple):
    """What the model needs to know about each row. Parts that are switched off are None."""

    code: Columns | None
    emulator_x: Array
    emulator_scale: Array
    discrepancy_x: Array
    days: Array
    level: Array  # the code's output at a reference θ, which relative noise scales with
    known_variance: Array

    def take(self, index: Array) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)


@dataclass(frozen=True)
class Form:
    """The switches, on which compiled code is specialised."""

    solver: str = "dense"
    function: TracedFunction | None = None
    likelihood: str = "full"
    emulated_parameters: tuple[str, ...] = ()
    emulator_lengthscales: tuple[str, ...] = ()  # named only when they are sampled
    discrepancy_kernel: str | None = None
    discrepancy_lengthscales: tuple[str, ...] = ()
    constraint: str = "none"
    correlated: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    form: Form = field(metadata={"static": True})
    rows: Rows
    observed: Array
    emulator: GaussianEmulator | None = None
    theta_box: UnitBox | None = None
    trend_sd: Array = None  # of the coefficients of the discrepancy's linear mean
    slopes: Array = None  # an orthonormal basis of ∂f/∂θ, for the orthogonal constraint
    scaling: Array = None  # λ, for the scaled constraint
    emulator_anchors: Array = None  # the linear solver's inducing points
    discrepancy_anchors: Array = None
    neighbourhoods: Array = None  # where set, they carry what δ's anchors miss in the likelihood
    emulator_block: Array = None  # the emulator's prior over the rows, when it never changes

    @property
    def has_process(self) -> bool:
        return self.emulator is not None or self.form.discrepancy_kernel is not None

    @property
    def is_diagonal(self) -> bool:
        return not (self.has_process or self.form.correlated)

    def emulator_at(self, hyper: Columns) -> GaussianEmulator:
        assert self.emulator is not None
        if not self.form.emulator_lengthscales:
            return self.emulator
        sampled = jnp.stack([hyper[name] for name in self.form.emulator_lengthscales])
        lengthscales = jnp.broadcast_to(sampled, self.emulator.lengthscales.shape)
        return replace(self.emulator, lengthscales=lengthscales, variance=hyper["emulator_sd"] ** 2)

    def unit_theta(self, theta: Columns) -> Array:
        assert self.theta_box is not None
        columns = [theta[name] for name in self.form.emulated_parameters]
        return self.theta_box.to_unit(jnp.stack(columns, axis=-1))

    def discrepancy_lengthscales(self, hyper: Columns) -> Array:
        return jnp.stack([hyper[name] for name in self.form.discrepancy_lengthscales])

    def trend_features(self, x: Array) -> Array:
        """The discrepancy's linear mean, whose Gaussian coefficients are integrated out."""
        basis = GaussianEmulator.input_basis(x)
        return basis[:, :0] if self.trend_sd is None else self.trend_sd * basis

    def residuals(self, hyper: Columns, thetas: Columns, outputs: Array) -> Array:
        """Row × θ, from `outputs` of the code if it had to be called outside."""
        if outputs is None:
            assert self.form.function is not None and self.rows.code is not None
            outputs = at_each(self.form.function, self.rows.code, thetas)
        return (self.observed - rho(hyper) * outputs).T


def rho(hyper: Columns) -> Array:
    return hyper.get("discrepancy_rho", 1.0)


def white_variance(hyper: Columns, rows: Rows) -> Array:
    variance = hyper["noise_sd"] ** 2 + rows.known_variance
    if rows.level is None:
        return variance
    return variance + (hyper["noise_relative_sd"] * rows.level) ** 2


def noise_process(hyper: Columns, days: Array, level: Array) -> Process:
    """The hours-to-days term and the slow term, both in proportion to the output."""
    sizes = jnp.stack([hyper["noise_correlated_sd"], hyper["noise_slow_sd"]])
    timescales = jnp.stack([hyper["noise_correlated_hours"] / 24, hyper["noise_slow_days"]])
    return Process(days, level[:, None] * sizes, timescales)
