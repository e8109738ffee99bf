"""How the densities of a model's outputs make up its likelihood.

They are independent given θ, unless an emulator of whole runs gives them errors in common.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Values, pytree, spans_of
from jaxcal.gp.dense import Factor, gaussian_log_density
from jaxcal.model import laplace
from jaxcal.model.codes.base import Code, Evaluation, rho
from jaxcal.model.codes.run_emulator import RunEmulator, centre_and_basis
from jaxcal.model.output import Output
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_over

Outputs = Sequence[Output]


def _each_output(outputs: Outputs, code: Evaluation) -> list[tuple[Output, Evaluation]]:
    spans = spans_of(output.observation for output in outputs)
    codes = [code._replace(outputs=code.outputs[..., span]) for span in spans]
    return list(zip(outputs, codes, strict=True))


@pytree
class Coupling:
    """None: the covariance is block diagonal, and each output's solver takes its own block."""

    def factorise(self, outputs: Outputs, hyper: Values) -> Any:
        return [output.factorise(output.select(hyper)) for output in outputs]

    def densities(self, outputs: Outputs, hyper: Values, factor: Any, code: Evaluation) -> Array:
        total: Array = jnp.zeros(())
        for (output, its_code), its_factor in zip(_each_output(outputs, code), factor, strict=True):
            total += output.densities(output.select(hyper), its_factor, its_code)
        return total

    def joins(self, outputs: Outputs, hyper: Values, code: Evaluation) -> list[laplace.Join]:
        """At one θ: each set of rows whose pseudo-observations are found together."""
        return [
            output.join(output.select(hyper), its_code)
            for output, its_code in _each_output(outputs, code)
            if output.is_iterated
        ]

    def normal_at(self, outputs: Outputs, hyper: Values, code: Evaluation) -> Outputs:
        """As solvers can take them, at one θ."""
        pairs = _each_output(outputs, code)
        return [output.normal_at(output.select(hyper), its_code) for output, its_code in pairs]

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


def _iterated(outputs: Outputs) -> Outputs:
    return [output for output in outputs if output.is_iterated]


def _with_pseudo(outputs: Outputs, pseudo: laplace.Normals) -> Outputs:
    """`pseudo` holds the rows of the iterated outputs, end to end."""
    spans = iter(spans_of(output.observation for output in _iterated(outputs)))

    def normal(output: Output) -> Output:
        span = next(spans)
        return output.with_pseudo(laplace.Normals(pseudo.means[span], pseudo.variances[span]))

    return [normal(output) if output.is_iterated else output for output in outputs]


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

    def factorise(self, outputs: Outputs, hyper: Values) -> Products | None:
        return None if _iterated(outputs) else self._products(outputs, hyper)

    def _products(self, outputs: Outputs, hyper: Values) -> Products:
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
        self, outputs: Outputs, hyper: Values, factor: Products | None, code: Evaluation
    ) -> Array:
        if factor is None:
            return code.at_each(
                partial(laplace.log_likelihood, partial(self._join, outputs), hyper)
            )
        count = sum(len(output.observation) for output in outputs)

        def at(argument: Values) -> Array:
            inner, white, squares = factor.given(argument["scores"], argument["sds"])
            log_determinant = factor.log_determinant + inner.log_determinant()
            return gaussian_log_density(squares - white @ white, log_determinant, count)

        return map_over(at, code.arguments)

    def _join(self, outputs: Outputs, hyper: Values, code: Evaluation) -> laplace.Join:
        iterated = _iterated(outputs)
        spans = spans_of(output.observation for output in iterated)
        likelihoods = [output.row_likelihood(output.select(hyper)) for output in iterated]

        def likelihood(latent: Array) -> Array:
            pairs = zip(likelihoods, spans, strict=True)
            return jnp.concatenate([of(latent[..., span]) for of, span in pairs], axis=-1)

        def log_density(pseudo: laplace.Normals) -> Array:
            normal = _with_pseudo(outputs, pseudo)
            products = self._products(normal, hyper)
            return self.densities(normal, hyper, products, code.as_several())[0]

        each = [output.each_alone(output.select(hyper)) for output in iterated]
        alone = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
        return laplace.Join(likelihood, alone, laplace.differentiated(log_density))

    def joins(self, outputs: Outputs, hyper: Values, code: Evaluation) -> list[laplace.Join]:
        return [self._join(outputs, hyper, code)] if _iterated(outputs) else []

    def normal_at(self, outputs: Outputs, hyper: Values, code: Evaluation) -> Outputs:
        if not _iterated(outputs):
            return outputs
        return _with_pseudo(outputs, laplace.settled(self._join(outputs, hyper, code)))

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
        code = Evaluation(jnp.zeros(0), {"scores": mean, "sds": sd})
        products = coupling._products(coupling.normal_at(outputs, own_hyper, code), own_hyper)
        factor, white, _ = products.given(mean, sd)
        return sd * ((white + normal) @ factor.inverse())

    needed = sum(output.working_bytes for output in outputs)
    return map_over(one, (hyper, means, sds, normals), needed)


def coupling_of(code: Code) -> Coupling:
    if isinstance(code, RunEmulator):
        return SharedScores(code.surfaces[0].correlation)
    return Coupling()
