"""What every solver gives: densities for many θ, predictions, and held-out rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxcal.arrays import Array, Values
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model.codes.base import Evaluation
from jaxcal.model.laplace import Fitter, Normals, differentiated
from jaxcal.model.latent import LatentField
from jaxcal.model.rows import Sites
from jaxcal.runtime.schedule import map_over

# By the name of each term that counts: sum × site. A single row is a sum of one.
Sums = Mapping[str, Sites]
# The parts of a prediction whose variance is wanted: each one's name, and the sources in it.
Parts = tuple[tuple[str, tuple[str, ...]], ...]


class Prediction(NamedTuple):
    """Of each sum of the terms, given the observations."""

    mean: Array
    variances: dict[str, Array]  # by part


class Deletion(NamedTuple):
    """Each fold's rows, given all the others."""

    log_likelihood: Array  # of all rows
    held_out: Array  # fold: the log-density of its rows
    errors: Array  # fold × row: observed minus predicted
    variances: Array
    blurs: Array | float = 0.0  # the latent value's variance, if that is not among the `variances`


class Solver(ABC):
    @staticmethod
    @abstractmethod
    def suits(field: LatentField, is_small: bool) -> bool:
        """`is_small` says that n × n matrices are affordable, and wanted."""

    @abstractmethod
    def thetas_a_factorisation(self, field: LatentField) -> int:
        """How many values of θ are worth evaluating on each."""

    def for_many_thetas(self, field: LatentField) -> "Solver":
        """One that may take longer to factorise, if each of thousands of θ then takes less."""
        return self

    def factorise(self, field: LatentField, hyper: Values) -> Any:
        """The work that all θ share, as a pytree."""
        return None

    @abstractmethod
    def densities(self, field: LatentField, hyper: Values, factor: Any, code: Evaluation) -> Array:
        """The log-likelihood of several θ, given what `factorise` made of the hyperparameters."""

    def fitter(self, field: LatentField, hyper: Values, code: Evaluation) -> Fitter:
        """At one θ, for any pseudo-observations."""

        def log_density(pseudo: Normals) -> Array:
            normal = field.with_pseudo(pseudo)
            factor = self.factorise(normal, hyper)
            return self.densities(normal, hyper, factor, code.as_several())[0]

        return differentiated(log_density)

    def makes_theta_cheap(self, field: LatentField) -> bool:
        """Whether ten thousand values of θ at one set of hyperparameters take only a second."""
        return False

    @abstractmethod
    def gram(self, field: LatentField, hyper: Values, columns: Array) -> tuple[Array, Array]:
        """The inner products of the `columns` under K⁻¹, and log |K|, if θ does not change K."""

    def predict(
        self,
        field: LatentField,
        hyper: Values,
        code: Evaluation,
        sums: Sums,
        parts: Parts,
        batch: int,
    ) -> Prediction:
        """`batch` is how many sums may be worked on at a time."""
        raise TypeError("Only terms that tie the rows together are conditioned on them.")

    @abstractmethod
    def delete(
        self, field: LatentField, hyper: Values, code: Evaluation, folds: Array, real: Array
    ) -> Deletion:
        """`folds` holds row numbers, padded to one length; `real` is false on the padding."""

    @abstractmethod
    def deletion_bytes(self, field: LatentField, longest_fold: int) -> float:
        """The memory that `delete` needs; infinite if calibrating again would be quicker."""

    @abstractmethod
    def working_bytes(self, field: LatentField) -> float:
        """A generous estimate of the memory that one factorisation needs."""

    def for_likelihood(self, field: LatentField) -> "Solver":
        """With whatever can be computed once for all its likelihoods."""
        return self

    def state(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {}

    def missed_share(self, field: LatentField, hyper: Values) -> float | None:
        """The variance that it takes for white noise, over the real one; None if it is exact."""
        return None


def delete_blocks(
    block: Callable[[Array], tuple[Array, Array]], log_likelihood: Array, folds: Array, real: Array
) -> Deletion:
    """With P the precision and r the residuals, fold f's errors given the rest have mean
    P_ff⁻¹ (P r)_f and covariance P_ff⁻¹ (Sundararajan and Keerthi 2001). `block` gives both."""

    def of_fold(fold: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        index, kept = fold
        precision, scores = block(index)
        own = Factor.of(add_diagonal(precision * kept[:, None] * kept, 1.0 * ~kept))
        root = own.inverse()
        white = root @ (scores * kept)
        density = gaussian_log_density(white @ white, -own.log_determinant(), kept.sum())
        return density, white @ root, (root**2).sum(axis=0)

    return Deletion(log_likelihood, *map_over(of_fold, (folds, real)))
