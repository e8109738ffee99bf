"""The exact likelihood of field data and runs together, with many θ to one large factorisation.

Order the covariance of the n observations and the N runs as

    K = [ A    B(θ) ]
        [ B(θ)ᵀ  D  ].

The field block A does not depend on θ, so it is factorised once, A = L Lᵀ. With W = L⁻¹B(θ), each
θ then needs only the N × N Schur complement S = D − WᵀW (Golub and Van Loan 2013, section 4.2.9):

    log |K| = log |A| + log |S|,    zᵀK⁻¹z = |L⁻¹z₁|² + (z₂ − WᵀL⁻¹z₁)ᵀ S⁻¹ (z₂ − WᵀL⁻¹z₁).

Here z is the data beside the trend's basis, whose coefficients are then integrated out.

Under a product kernel θ only weighs the columns of B, so WᵀW is formed once. An isotropic kernel is
a sum of a few dozen such products, which are worth forming if thousands of θ will follow.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxcal.arrays import Array, Values, pytree, static
from jaxcal.gp.dense import Factor, gaussian_log_density, integrate_trend
from jaxcal.gp.kernels import separated_size
from jaxcal.model.codes.base import Evaluation, rho
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.latent import LatentField
from jaxcal.model.solvers.dense import Dense, covariances, with_noise
from jaxcal.runtime.schedule import map_over, map_skipping_repeats

FEW_RUNS = 160  # with more, the complement of one θ takes half a millisecond


class _Products(NamedTuple):
    """Inner products under A⁻¹, of Z = [observed, input basis] and of B before θ weighs it."""

    data: Array  # Zᵀ A⁻¹ Z
    mixed: Array  # Bᵀ A⁻¹ Z
    runs: Array  # Bᵀ A⁻¹ B

    def weighed(self, weights: Array) -> "_Products":
        """Once each run's column of B has its weight."""
        mixed = weights[:, None] * self.mixed
        return _Products(self.data, mixed, weights[:, None] * weights * self.runs)

    def added_up(self, weights: Array) -> tuple[Array, Array]:
        """`mixed` and `runs` for each θ, if B has a column for each run and term. The `weights` are
        θ × run × term."""
        count, runs, terms = weights.shape
        mixed = jnp.einsum("trk,rkz->trz", weights, self.mixed.reshape(runs, terms, -1))
        halfway = jnp.matmul(weights.swapaxes(0, 1), self.runs.reshape(runs, terms, -1))
        return mixed, (halfway.reshape(runs, count, runs, terms) * weights).sum(-1).swapaxes(0, 1)


class _Block(NamedTuple):
    factor: Factor | None  # of A; needed again only if B changes with θ by more than weights
    log_determinant: Array
    products: _Products


def _products(field: LatentField, hyper: Values, block: Factor, cross: Array) -> _Products:
    (code,), count = field.having(RowEmulator), cross.shape[1]
    x, scale = field.rows.sites[code.name]
    scaled = rho(hyper) * scale[:, None] * jnp.hstack([code.fitted.input_basis(x), cross])
    white = block.whiten(jnp.column_stack([field.observed, scaled]))
    gram = white.T @ white
    return _Products(gram[:-count, :-count], gram[-count:, :-count], gram[-count:, -count:])


@pytree
class Schur(Dense):
    field_prior: Array | None = None  # the emulator's part of A, once it is known never to change
    is_separated: bool = static(default=False)  # an isotropic kernel is taken as a sum of products

    @staticmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        return is_small and any(code.is_full for code in field.having(RowEmulator))

    def thetas_a_factorisation(self, field: LatentField) -> int:
        return 4 if field.having(RowEmulator)[0].fitted.isotropic else 16

    def makes_theta_cheap(self, field: LatentField) -> bool:
        emulator = field.having(RowEmulator)[0].fitted
        return not emulator.isotropic and len(emulator.x) <= FEW_RUNS

    def for_likelihood(self, field: LatentField) -> "Schur":
        (code,) = field.having(RowEmulator)
        if code.is_sampled:
            return self
        x = field.rows.sites[code.name].points
        return Schur(code.fitted.prior_covariance(x, x))

    def for_many_thetas(self, field: LatentField) -> "Schur":
        emulator = field.having(RowEmulator)[0].fitted
        runs = len(emulator.x)
        if not emulator.isotropic or runs > FEW_RUNS:
            return self
        # Each θ takes (runs × terms)² operations, in place of runs × rows² / 2.
        is_quicker = 2 * runs * separated_size(emulator.kernel) ** 2 < len(field.observed) ** 2
        return replace(self, is_separated=is_quicker)

    def factorise(self, field: LatentField, hyper: Values) -> _Block:
        (code,) = field.having(RowEmulator)
        emulator, (x, scale) = code.process(hyper), field.rows.sites[code.name]
        scale = rho(hyper) * scale
        prior = emulator.prior_covariance(x, x) if self.field_prior is None else self.field_prior
        others = [own.matrix for own in covariances(field, hyper, {}, field.low_rank[:-1]).values()]
        block = Factor.of(with_noise(field, hyper, [scale[:, None] * scale * prior, *others]))
        if self.is_separated:
            cross = emulator.input_terms(x).reshape(len(x), -1)
        else:
            cross, _ = emulator.cross_covariance(x, emulator.theta[0])
        only_weights_change = self.is_separated or not emulator.isotropic
        products = _products(field, hyper, block, cross)
        return _Block(None if only_weights_change else block, block.log_determinant(), products)

    def densities(
        self, field: LatentField, hyper: Values, factor: _Block, code: Evaluation
    ) -> Array:
        (term,) = field.having(RowEmulator)
        (emulator, trend), x = term.process(hyper).detrended(), field.rows.sites[term.name].points
        runs = jnp.column_stack([emulator.outputs, emulator.run_basis()])
        run_covariance, count = emulator.run_covariance(), len(runs)
        block, block_determinant, shared = factor
        thetas = term.unit_theta(code.arguments)

        def density(theta: Array, inner: _Products) -> Array:
            to_trend = block_diag(jnp.ones((1, 1)), emulator.trend_map(theta))
            to_trend = to_trend.at[1:, 0].set(-to_trend[1:, 1:] @ trend)
            complement = Factor.of(run_covariance - inner.runs)
            rest = complement.whiten(runs - inner.mixed @ to_trend)
            squares, extra = integrate_trend(to_trend.T @ inner.data @ to_trend + rest.T @ rest)
            determinant = block_determinant + complement.log_determinant() + extra
            return gaussian_log_density(squares, determinant, len(x) + count - runs.shape[1] + 1)

        def at(theta: Array) -> Array:
            cross, weights = emulator.cross_covariance(x, theta)
            inner = shared if block is None else _products(field, hyper, block, cross)
            return density(theta, inner.weighed(weights))

        def at_added_up(parts: tuple[Array, Array, Array]) -> Array:
            return density(parts[0], _Products(shared.data, *parts[1:]))

        if self.is_separated:
            return map_over(at_added_up, (thetas, *shared.added_up(emulator.theta_terms(thetas))))
        return map_skipping_repeats(at, thetas)
