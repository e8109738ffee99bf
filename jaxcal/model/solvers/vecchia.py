"""The low-rank solver, with a finer likelihood for a discrepancy that is too rough for it.

A few inducing points carry δ's long range. What they miss stays correlated: the rows are cut into
compact blocks b, and its density is taken as the product of p(r_b | r_N(b)), where N(b) holds the
nearest rows of earlier blocks (Vecchia 1988; Stein, Chi and Welty 2004).
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Values, pytree, static
from jaxcal.gp.dense import Factor
from jaxcal.gp.vecchia import PADDING, neighbourhoods
from jaxcal.model.latent import LatentField
from jaxcal.model.solvers.low_rank import Basis, LowRank, Products, joined, take
from jaxcal.model.terms.discrepancy import Discrepancy
from jaxcal.runtime.compute import is_wide
from jaxcal.runtime.schedule import map_over

_LONG_RANGE_POINTS = 128
_WIDE_ROWS = 4096  # in a step of the wide schedule


@pytree
class Vecchia(LowRank):
    block_size: int = static(default=64)
    blocks: Array | None = None  # each one's neighbours, then its own rows; only likelihoods use it

    @staticmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        # A constraint reaches only what the inducing points carry, and the Kalman filter needs
        # white errors beneath it.
        return not (is_small or field.markov) and Discrepancy in map(type, field.terms)

    def state(self) -> dict[str, Any]:
        return super().state() | {"block_size": self.block_size}

    def is_exact_for(self, term: str) -> bool:
        return term == Discrepancy.name

    def for_likelihood(self, field: LatentField) -> "Vecchia":
        points = np.asarray(field.rows.sites[Discrepancy.name].points)
        return replace(self, blocks=neighbourhoods(points, self.block_size))

    @property
    def _blocks_a_step(self) -> int:
        return -(-_WIDE_ROWS // self.block_size) if is_wide() else 1

    def working_bytes(self, field: LatentField) -> float:
        width = 2 * self.block_size + self.rank
        return super().working_bytes(field) + 8.0 * 6 * width**2 * (self._blocks_a_step - 1)

    def products(self, field: LatentField, hyper: Values, data: Array) -> Products:
        (term,), half = field.having(Discrepancy), self.block_size
        long_range = self.inducing[term.name][: min(half, _LONG_RANGE_POINTS)]
        basis = Basis(field, hyper, self.inducing | {term.name: long_range})

        def of_block(index: Array) -> Products:
            real = index != PADDING
            features = basis.of_each(sites := take(field.rows.sites, index))
            (columns, missed), carried = joined(features, data[index]), features[term.name].carried
            rest = term.covariance(hyper, {}, sites[term.name]).matrix - carried @ carried.T
            variance = jnp.where(real, field.white_variance(hyper, sites) + missed, 1.0)
            is_diagonal = jnp.eye(2 * half, dtype=bool)
            factor = Factor.of(jnp.where(is_diagonal, variance, rest * jnp.outer(real, real)))
            white, own = factor.whiten(columns * real[:, None])[half:], factor.lower[half:, half:]
            moments = {name: each.carried.T[:, :0] for name, each in features.items()}
            return Products(white.T @ white, Factor(own).log_determinant(), moments)

        def step(total: Products, stack: Array) -> tuple[Products, None]:
            each = map_over(of_block, stack)
            return jax.tree.map(lambda so_far, more: so_far + more.sum(axis=0), total, each), None

        assert self.blocks is not None
        count = min(self._blocks_a_step, len(self.blocks))
        blocks = jnp.pad(
            self.blocks, ((0, -len(self.blocks) % count), (0, 0)), constant_values=PADDING
        )
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, blocks[0]))
        return jax.lax.scan(step, nothing, blocks.reshape(-1, count, 2 * half))[0]
