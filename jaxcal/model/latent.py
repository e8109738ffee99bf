"""The latent Gaussian field of one output: ρ f(x, θ) plus the sum of its terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Values, pytree
from jaxcal.gp.markov import Process
from jaxcal.model.codes.base import Code, rho
from jaxcal.model.families.normal import Normal
from jaxcal.model.laplace import Normals, RowLikelihood
from jaxcal.model.observation import Observation
from jaxcal.model.rows import Rows, Sites
from jaxcal.model.terms.base import DiagonalTerm, ErrorTerm, LowRankTerm, MarkovTerm, Term
from jaxcal.model.terms.white import PseudoNoise

Kind = TypeVar("Kind", bound=Term)


@pytree
class LatentField:
    """All that a solver sees. `hyper` maps the names of its hyperparameters to their values."""

    code: Code
    errors: tuple[ErrorTerm, ...]
    rows: Rows
    observation: Observation

    @property
    def observed(self) -> Floats:
        """On the latent scale."""
        return self.observation.suggested

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.errors, *self.code.terms)

    def having(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def markov(self) -> list[MarkovTerm]:
        return self.having(MarkovTerm)

    @property
    def low_rank(self) -> list[LowRankTerm]:
        """Any that varies with θ comes last."""
        return self.having(LowRankTerm)

    @property
    def varies(self) -> bool:
        """Whether its covariance changes with θ."""
        return any(term.varies for term in self.low_rank)

    @property
    def is_diagonal(self) -> bool:
        return not (self.markov or self.low_rank)

    @property
    def is_certain(self) -> bool:
        """Whether θ alone gives its latent values."""
        return self.is_diagonal and not self.code.terms

    @property
    def is_iterated(self) -> bool:
        return not (self.is_certain or self.observation.is_normal)

    @property
    def noise_names(self) -> list[str]:
        """Of the terms that are errors of single measurements, and so are not latent."""
        return [term.name for term in self.errors if isinstance(term, DiagonalTerm)]

    def noise_variance(self, hyper: Values, sites: Mapping[str, Sites]) -> Array:
        return self.white_variance(hyper, {name: sites[name] for name in self.noise_names})

    def row_likelihood(self, hyper: Values) -> RowLikelihood:
        variances = self.noise_variance(hyper, self.rows.sites)
        return lambda latent: self.observation.log_density(latent, variances, hyper)

    def each_alone(self, hyper: Values) -> Normals:
        return self.observation.each_alone(self.noise_variance(hyper, self.rows.sites), hyper)

    def with_pseudo(self, pseudo: Normals) -> Self:
        """With these normal observations in place of its measurements and their noise."""
        sites = dict(self.rows.sites)
        for name in self.noise_names:
            sites[name] = jax.tree.map(jnp.zeros_like, sites[name])
        sds = jnp.sqrt(pseudo.variances)
        sites[PseudoNoise.name] = sites[PseudoNoise.name]._replace(weights=sds)
        observation = Observation.of(Normal(), pseudo.means)  # type: ignore[arg-type]
        return replace(self, rows=replace(self.rows, sites=sites), observation=observation)

    def residuals(self, hyper: Values, outputs: Array) -> Array:
        """What the terms have to explain of the code's `outputs`. Its first axis is the rows'."""
        return (self.observed - rho(hyper) * outputs).T

    def white_variance(
        self, hyper: Values, sites: Mapping[str, Sites], outputs: Array | None = None
    ) -> Array:
        """Of the diagonal terms that `sites` holds. A diagonal field gives the code's `outputs`."""
        terms = [term for term in self.having(DiagonalTerm) if term.name in sites]
        if outputs is None:
            return jnp.asarray(sum(term.variance(hyper, sites[term.name]) for term in terms))
        each = (term.variance(hyper, term.at_outputs(sites[term.name], outputs)) for term in terms)
        return sum(each, np.zeros(()))

    def drift(self, hyper: Values, sites: Mapping[str, Sites]) -> Process | None:
        """The Markov terms that `sites` holds, as one process."""
        terms = [term for term in self.markov if term.name in sites]
        processes = [term.process(hyper, sites[term.name]) for term in terms]
        return Process.sum_of(processes) if processes else None
