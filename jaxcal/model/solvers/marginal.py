"""The likelihood under an emulator of whole runs, with the errors of its scores integrated out.

With B the basis, K the covariance of all other errors, and scores w ~ N(m, D C D), let
G = BᵀK⁻¹B, e the residuals at m, and A = C⁻¹ + D G D. By Woodbury's identity,

    log |K + B D C D Bᵀ| = log |K| + log |C| + log |A|,

and the sum of squares is eᵀK⁻¹e − sᵀA⁻¹s with s = D BᵀK⁻¹e. The observations enter only through
inner products under K⁻¹, which each output's own solver gives once for all θ. Adding those up
keeps the emulator's correlation between outputs too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.arrays import Array, Values
from jaxcal.gp.dense import Factor, gaussian_log_density
from jaxcal.model.codes import rho
from jaxcal.model.model import Model
from jaxcal.model.solvers.base import Densities
from jaxcal.model.terms.whole_runs import WholeRunCode
from jaxcal.runtime.compute import jit


class Products(NamedTuple):
    gram: Array  # [B, residuals at w = 0]ᵀ K⁻¹ [the same]
    log_determinant: Array  # log |K| + log |C|
    precision: Array  # C⁻¹

    def given(self, scores: Array, sds: Array) -> tuple[Factor, Array, Array]:
        """The factor of A, s whitened by it, and eᵀK⁻¹e."""
        weights = jnp.append(-scores, 1.0)
        projected = self.gram @ weights
        factor = Factor.of(self.precision + sds[:, None] * sds * self.gram[:-1, :-1])
        return factor, factor.whiten(sds * projected[:-1]), weights @ projected


class Marginal(Densities):
    def factorise(self, model: Model, hyper: Values) -> Products:
        code = model.code
        assert isinstance(code, WholeRunCode)
        each = []
        for number, part in enumerate(model.parts):
            own, (centre, basis) = model.own(hyper, number), code.loadings(part.rows)
            columns = jnp.column_stack([rho(own) * basis, part.observed - rho(own) * centre])
            each.append(part.solver.gram(part, own, columns))
        gram, determinant = (sum(own[1:], own[0]) for own in zip(*each, strict=True))
        root = (factor := Factor.of(code.surfaces[0].correlation)).inverse()
        return Products(gram, determinant + factor.log_determinant(), root.T @ root)

    def densities(self, model: Model, hyper: Values, factor: Products, thetas: Values) -> Array:
        def at(own: tuple[Array, Array]) -> Array:
            inner, white, squares = factor.given(*own)
            determinant = factor.log_determinant + inner.log_determinant()
            return gaussian_log_density(squares - white @ white, determinant, len(model.observed))

        return jax.lax.map(at, (thetas["scores"], thetas["sds"]))

    def shared(self, model: Model) -> int:
        return 16

    def makes_theta_cheap(self, model: Model) -> bool:
        return True


@jit
def drawn_errors(model: Model, hyper: Values, arguments: Values, normals: Array) -> Array:
    """For each draw, the errors of the scores given the observations, from standard `normals`."""

    def one(draw: tuple[Values, Values, Array]) -> Array:
        own, given, normal = draw
        factor, white, _ = Marginal().factorise(model, own).given(given["scores"], given["sds"])
        return given["sds"] * ((white + normal) @ factor.inverse())

    return jax.lax.map(one, (hyper, arguments, normals))
