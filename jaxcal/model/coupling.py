"""How the densities of a model's outputs make up its likelihood.

They are independent given θ, unless an emulator of whole runs gives them errors in common.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Values, pytree, spans_of
from jaxcal.gp.dense import Factor, gaussian_log_density
from jaxcal.model.codes.base import Code, Evaluation, rho
from jaxcal.model.codes.run_emulator import RunEmulator, centre_and_basis
from jaxcal.model.output import Output
from jaxcal.runtime.compute import jit

Outputs = Sequence[Output]


@pytree
class Coupling:
    """None: the covariance is block diagonal, and each output's solver takes its own block."""

    def factorise(self, outputs: Outputs, hyper: Values) -> Any:
        return [output.solver.factorise(output, output.select(hyper)) for output in outputs]

    def densities(self, outputs: Outputs, hyper: Values, factor: Any, code: Evaluation) -> Array:
        spans = spans_of(output.observation for output in outputs)
        total: Array = jnp.zeros(())
        for output, own_factor, span in zip(outputs, factor, spans, strict=True):
            own_code = code._replace(outputs=code.outputs[:, span])
            total += output.solver.densities(output, output.select(hyper), own_factor, own_code)
        return total

    def thetas_a_factorisation(self, outputs: Outputs) -> int:
        return max(output.solver.thetas_a_factorisation(output) for output in outputs)

    def makes_theta_cheap(self, outputs: Outputs) -> bool:
        tied = [output for output in outputs if not output.is_diagonal]
        return bool(tied) and all(output.solver.makes_theta_cheap(output) for output in tied)

    def given_data(
        self, code: Code, outputs: Outputs, hyper: Columns, theta: Columns, rng: np.random.Generator
    ) -> Code:
        """The `code` at these posterior draws, with a draw of any errors that the outputs share."""
        return code

    def with_prior_errors(self, arguments: Columns, rng: np.random.Generator) -> Columns:
        """The code's `arguments`, with a draw of any shared errors that ignores the data."""
        return arguments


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


@pytree
class SharedScores(Coupling):
    """The error of an emulator of whole runs: a low-rank term that all outputs share.

    With B its basis, K the covariance of all other errors, and scores w ~ N(m, D C D), let
    G = BᵀK⁻¹B, e the residuals at m, and A = C⁻¹ + D G D. By Woodbury's identity,

        log |K + B D C D Bᵀ| = log |K| + log |C| + log |A|,

    and the sum of squares is eᵀK⁻¹e − sᵀA⁻¹s with s = D BᵀK⁻¹e. The observations enter only through
    inner products under K⁻¹, which each output's own solver gives once for all θ.
    """

    correlation: Array  # C

    def factorise(self, outputs: Outputs, hyper: Values) -> Products:
        correlation = Factor.of(self.correlation)
        gram: Array = jnp.zeros(())
        log_determinant = correlation.log_determinant()
        for output in outputs:
            own_hyper = output.select(hyper)
            centre, basis = centre_and_basis(output.rows)
            residuals = output.residuals(own_hyper, centre)
            columns = jnp.column_stack([rho(own_hyper) * basis, residuals])
            own_gram, own_log_determinant = output.solver.gram(output, own_hyper, columns)
            gram += own_gram
            log_determinant += own_log_determinant
        root = correlation.inverse()
        return Products(gram, log_determinant, root.T @ root)

    def densities(
        self, outputs: Outputs, hyper: Values, factor: Products, code: Evaluation
    ) -> Array:
        count = sum(len(output.observation) for output in outputs)

        def at(argument: Values) -> Array:
            inner, white, squares = factor.given(argument["scores"], argument["sds"])
            log_determinant = factor.log_determinant + inner.log_determinant()
            return gaussian_log_density(squares - white @ white, log_determinant, count)

        return jax.lax.map(at, code.arguments)

    def thetas_a_factorisation(self, outputs: Outputs) -> int:
        return 16

    def makes_theta_cheap(self, outputs: Outputs) -> bool:
        return True

    def given_data(
        self, code: Code, outputs: Outputs, hyper: Columns, theta: Columns, rng: np.random.Generator
    ) -> Code:
        assert isinstance(code, RunEmulator)
        means, sds, _ = code.moments(theta)
        ready = [output.for_likelihood() for output in outputs]
        errors = _drawn_errors(self, ready, hyper, means, sds, rng.standard_normal(sds.shape))
        return replace(code, errors=np.asarray(errors))

    def with_prior_errors(self, arguments: Columns, rng: np.random.Generator) -> Columns:
        normals = rng.standard_normal(arguments["sds"].shape)
        errors = arguments["sds"] * (normals @ np.linalg.cholesky(self.correlation).T)
        return arguments | {"scores": arguments["scores"] + errors}


@jit
def _drawn_errors(
    coupling: SharedScores,
    outputs: Outputs,
    hyper: Values,
    means: Array,
    sds: Array,
    normals: Array,
) -> Array:
    """For each draw, the errors of the scores given the observations, from standard `normals`."""

    def one(draw: tuple[Values, Array, Array, Array]) -> Array:
        own_hyper, mean, sd, normal = draw
        factor, white, _ = coupling.factorise(outputs, own_hyper).given(mean, sd)
        return sd * ((white + normal) @ factor.inverse())

    return jax.lax.map(one, (hyper, means, sds, normals))


def coupling_of(code: Code) -> Coupling:
    if isinstance(code, RunEmulator):
        return SharedScores(code.surfaces[0].correlation)
    return Coupling()
