"""A Gaussian process in place of the code: both the model's mean and a term of its covariance."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, namespace, pytree, static
from jaxcal.gp.dense import Factor, add_diagonal
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.codes.base import Code, rho
from jaxcal.model.layout import Layout
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Axes, Level, Prepared, Rows, Sites
from jaxcal.model.terms import base
from jaxcal.model.terms.base import Features, Hyperparameter, SumMoments, Term, Weights
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator

_MOST_INDUCING = 128  # among the field's rows; an emulator is smooth, so more would add nothing


@pytree
class RowEmulator(Code, base.SmoothTerm):
    fitted: GaussianEmulator
    axes: Axes
    parameters: Axes
    is_scaled: bool = static()  # it learnt the output divided by the simulator's known scale
    is_full: bool = static()  # the likelihood is that of the runs too
    is_sampled: bool = static()  # its variance and length scales are estimated with θ

    name = source = "emulator"
    varies = True

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,)

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return Layout.flat(self.parameters.names)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.axes.names

    @property
    def kernel(self) -> str:  # type: ignore[override]
        return self.fitted.kernel

    @property
    def _lengthscales(self) -> tuple[str, ...]:
        inputs = (*self.axes.names, *self.parameters.names)
        return base.lengthscale_names("emulator", inputs, self.fitted.isotropic)

    def hyperparameters(self, problem: OutputProblem) -> dict[str, Hyperparameter]:
        """Wide priors, centred on the fit to the runs."""
        centres = dict(zip(self._lengthscales, self.fitted.lengthscales, strict=False))
        centres["emulator_sd"] = self.fitted.variance**0.5
        return {
            name: Hyperparameter(Prior.or_number(lognormal(float(centre), 1.0), name))
            for name, centre in centres.items()
            if self.is_sampled
        }

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        scale = prepared.simulator.output_scale(prepared.columns)
        return Sites(self.axes.points(prepared), scale if self.is_scaled else np.ones(len(scale)))

    def process(self, hyper: Values) -> GaussianEmulator:
        if not self.is_sampled:
            return self.fitted
        sampled = jnp.stack([hyper[name] for name in self._lengthscales])
        lengthscales = jnp.broadcast_to(sampled, self.fitted.lengthscales.shape)
        return replace(self.fitted, lengthscales=lengthscales, variance=hyper["emulator_sd"] ** 2)

    def unit_theta(self, theta: Values) -> Array:
        columns = [theta[name] for name in self.parameters.names]
        return self.parameters.box.to_unit(namespace(*columns).stack(columns, -1))

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        theta = np.column_stack([thetas[name] for name in self.parameters.names])
        x, scale = map(np.asarray, rows.sites[self.name])
        return scale * self.fitted.mean_at(x)(self.parameters.box.to_unit(theta))

    def moments(self, prepared: Prepared, thetas: Columns) -> tuple[Floats, Floats]:
        """θ × row: the mean and the sd of a new run."""
        (x, scale), process = self.sites(prepared, Level.uniform(0)), self.fitted

        def at(theta: Array) -> tuple[Array, Array]:
            mean, minus, plus = process.at(x, theta)
            variance = process.variance * (1 + process.new_nugget) - (minus**2).sum(axis=1)
            return scale * mean, scale * np.sqrt(np.maximum(variance + (plus**2).sum(axis=1), 0))

        means, sds = zip(*map(at, self.unit_theta(thetas)), strict=True)
        return np.array(means), np.array(sds)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return jnp.zeros((1, len(rows)))

    def exact_part(self, means: Floats) -> float:
        return 0.0

    def own_log_density(self, hyper: Values) -> Array | float:
        return self.process(hyper).log_marginal() if self.is_full else 0.0

    def covariance(self, hyper: Values, theta: Values, sites: Sites) -> base.Covariance:
        process, unit, x = self.process(hyper), self.unit_theta(theta), sites.points
        field, scale = process.at(x, unit), rho(hyper) * sites.weights

        def of_sum(new: Sites) -> SumMoments:
            points, weights = new.points, rho(hyper) * new.weights
            mean, minus, plus = (weights @ part for part in process.at(points, unit))
            cross = base.weighted_rows(weights, process.prior_covariance(points, x))
            own = weights @ process.prior_covariance(points, points) @ weights
            cross = scale * (cross - field.minus @ minus + field.plus @ plus)
            return SumMoments(mean, cross, own - minus @ minus + plus @ plus)

        matrix = field.covariance(process.prior_covariance(x, x))
        return base.Covariance(scale * field.mean, scale[:, None] * scale * matrix, of_sum)

    def inducing_points(self, sites: Sites, count: int, is_chosen: bool) -> Floats:
        """With the runs' inputs among them, the covariance with the runs is exact."""
        count = count if is_chosen else min(count, _MOST_INDUCING)
        field = super().inducing_points(sites, count, is_chosen)
        return np.unique(np.vstack([self.fitted.x, field]), axis=0)

    def features(self, hyper: Values, inducing: Array) -> Callable[[Array], Features]:
        process = self.process(hyper)
        unit = base.unit_features(process.kernel, inducing, process.x_lengthscales)
        sd = rho(hyper) * jnp.sqrt(process.variance)

        def features(x: Array) -> Features:
            carried, missed = unit(x)
            return Features(sd * jnp.hstack([carried, process.input_basis(x)]), sd**2 * missed)

        return features

    def paths(
        self, hyper: Values, inducing: Array, weights: Array, prior: Cosines
    ) -> Callable[[Array], Array]:
        process = self.process(hyper)
        of_points, of_trend = jnp.split(weights, [len(inducing)])
        unit = base.unit_paths(self.kernel, inducing, process.x_lengthscales, of_points, prior)
        sd = rho(hyper) * jnp.sqrt(process.variance)
        return lambda x: sd * (unit(x) + process.input_basis(x) @ of_trend)

    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        """Given the runs."""
        process, unit, count = self.process(hyper), self.unit_theta(theta), len(inducing)
        prior = process.prior_covariance(inducing, inducing)
        prior = add_diagonal(prior, base.JITTER * process.variance)
        matrix, weights = process.cross_covariance(inducing, unit)
        trend = process.trend_map(unit) / jnp.sqrt(process.variance)
        cross = jnp.pad(Factor.of(prior).whiten(matrix) * weights, ((0, len(trend)), (0, 0)))
        given = process.condition(cross, jnp.pad(trend, ((count, 0), (0, 0))))
        own = jnp.diag((jnp.arange(len(cross)) < count) + base.JITTER)
        return Weights(given.mean, Factor.of(given.covariance(own)).lower)


@pytree
class RowEmulators(Code):
    """One for each output. They have the same runs, and so the same sites."""

    codes: tuple[RowEmulator, ...]

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.codes[0].layout

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.codes[:1]

    def of_output(self, number: int) -> Code:
        return self.codes[number]

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        each = [code.means(simulator, rows, thetas, work) for code in self.codes]
        if len(each) == 1:
            return each[0]
        return np.stack(each, axis=1)[:, rows.batch.outputs, np.arange(len(rows))]

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return jnp.zeros((1, len(rows)))
