"""The exact likelihood of field data and runs together, with many θ to one large factorisation.

Order the covariance of the n observations and the N runs as

    K = [ A    B(θ) ]
        [ B(θ)ᵀ  D  ].

The field block A does not depend on θ, so it is factorised once, A = L Lᵀ. With W = L⁻¹B(θ), each
θ then needs only the N × N Schur complement S = D − WᵀW (Golub and Van Loan 2013, section 4.2.9):

    log |K| = log |A| + log |S|,    zᵀK⁻¹z = |L⁻¹z₁|² + (z₂ − WᵀL⁻¹z₁)ᵀ S⁻¹ (z₂ − WᵀL⁻¹z₁).

Here z is the data beside the trend's basis, whose coefficients are then integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxcal.arrays import Array, Values, pytree
from jaxcal.gp.dense import Factor, gaussian_log_density, integrate_trend
from jaxcal.model.codes.base import Evaluation, rho
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.latent import LatentField
from jaxcal.model.solvers.dense import Dense, covariances, with_noise
from jaxcal.runtime.schedule import map_skipping_repeats

FEW_RUNS = 160  # with more, the complement of one θ takes half a millisecond


class _Products(NamedTuple):
    """Inner products under A⁻¹, of Z = [observed, input basis] and of B before θ weighs it."""

    data: Array  # Zᵀ A⁻¹ Z
    mixed: Array  # Bᵀ A⁻¹ Z
    runs: Array  # Bᵀ A⁻¹ B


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

    def factorise(self, field: LatentField, hyper: Values) -> _Block:
        (code,) = field.having(RowEmulator)
        emulator, (x, scale) = code.process(hyper), field.rows.sites[code.name]
        scale = rho(hyper) * scale
        prior = emulator.prior_covariance(x, x) if self.field_prior is None else self.field_prior
        others = [own.matrix for own in covariances(field, hyper, {}, field.low_rank[:-1]).values()]
        block = Factor.of(with_noise(field, hyper, [scale[:, None] * scale * prior, *others]))
        # With a product kernel these do not depend on θ.
        products = _products(
            field, hyper, block, emulator.cross_covariance(x, emulator.theta[0])[0]
        )
        return _Block(block if emulator.isotropic else None, block.log_determinant(), products)

    def densities(
        self, field: LatentField, hyper: Values, factor: _Block, code: Evaluation
    ) -> Array:
        (term,) = field.having(RowEmulator)
        (emulator, trend), x = term.process(hyper).detrended(), field.rows.sites[term.name].points
        runs = jnp.column_stack([emulator.outputs, emulator.run_basis()])
        run_covariance, count = emulator.run_covariance(), len(runs)

        def at(theta: Array) -> Array:
            cross, weights = emulator.cross_covariance(x, theta)
            block, block_determinant, inner = factor
            inner = inner if block is None else _products(field, hyper, block, cross)
            to_trend = block_diag(jnp.ones((1, 1)), emulator.trend_map(theta))
            to_trend = to_trend.at[1:, 0].set(-to_trend[1:, 1:] @ trend)
            complement = Factor.of(run_covariance - weights[:, None] * weights * inner.runs)
            rest = complement.whiten(runs - weights[:, None] * (inner.mixed @ to_trend))
            squares, extra = integrate_trend(to_trend.T @ inner.data @ to_trend + rest.T @ rest)
            determinant = block_determinant + complement.log_determinant() + extra
            return gaussian_log_density(squares, determinant, len(x) + count - runs.shape[1] + 1)

        return map_skipping_repeats(at, term.unit_theta(code.arguments))
