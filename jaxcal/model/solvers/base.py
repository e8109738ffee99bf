"""What every solver gives: densities for many θ, predictions, and held-out rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

from jaxcal.arrays import Array, Values
from jaxcal.gp.dense import Factor, add_diagonal, gaussian_log_density
from jaxcal.model.model import Model
from jaxcal.model.rows import Sites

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


class Densities(ABC):
    """What a likelihood needs."""

    @abstractmethod
    def shared(self, model: Model) -> int:
        """How many values of θ are worth evaluating for each factorisation."""

    def factorise(self, model: Model, hyper: Values) -> Any:
        """The work that all θ share, as a pytree."""
        return None

    @abstractmethod
    def densities(self, model: Model, hyper: Values, factor: Any, thetas: Values) -> Array:
        """The log-likelihood of several θ, given what `factorise` made of the hyperparameters."""

    def log_likelihood(self, model: Model, hyper: Values, thetas: Values) -> Array:
        return self.densities(model, hyper, self.factorise(model, hyper), thetas)

    def makes_theta_cheap(self, model: Model) -> bool:
        """Whether ten thousand values of θ at one set of hyperparameters take only a second."""
        return False


class Solver(Densities):
    @staticmethod
    @abstractmethod
    def suits(model: Model, is_small: bool) -> bool:
        """`is_small` says that n × n matrices are affordable, and wanted."""

    def gram(self, model: Model, hyper: Values, columns: Array) -> tuple[Array, Array]:
        """The inner products of the `columns` under K⁻¹, and log |K|."""
        raise TypeError("Only the covariance of one output, if θ does not change it, has them.")

    def predict(
        self, model: Model, hyper: Values, theta: Values, sums: Sums, parts: Parts, batch: int
    ) -> Prediction:
        """`batch` is how many sums may be worked on at a time."""
        raise TypeError("Only the terms of one output that tie its rows together are conditioned.")

    @abstractmethod
    def delete(
        self, model: Model, hyper: Values, theta: Values, folds: Array, real: Array
    ) -> Deletion:
        """`folds` holds row numbers, padded to one length; `real` is false on the padding."""

    @abstractmethod
    def deletion_bytes(self, model: Model, longest_fold: int) -> float:
        """The memory that `delete` needs; infinite if calibrating again would be quicker."""

    @abstractmethod
    def working_bytes(self, model: Model) -> float:
        """A generous estimate of the memory that one factorisation needs."""

    def for_likelihood(self, model: Model) -> "Solver":
        """With whatever can be computed once for all its likelihoods."""
        return self

    def state(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {}

    def missed_share(self, model: Model, hyper: Values) -> float | None:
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

    return Deletion(log_likelihood, *jax.lax.map(of_fold, (folds, real)))
