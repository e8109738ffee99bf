"""The parts of a measurement's covariance. Each owns its priors, its units and its matrix."""

from typing import Protocol, runtime_checkable

from jaxcal.model.problem import OutputProblem
from jaxcal.model.terms.base import ErrorTerm, Hyperparameter
from jaxcal.model.terms.covariance import KnownCovariance
from jaxcal.model.terms.discrepancy import Discrepancy, OrthogonalDiscrepancy, ScaledDiscrepancy
from jaxcal.model.terms.drift import DailyShape, FastDrift, Season, SlowDrift
from jaxcal.model.terms.white import KnownNoise, PseudoNoise, RelativeNoise, WhiteNoise

# An output has each of these that its settings want. An emulator's terms come with its code.
TERMS: tuple[type[ErrorTerm], ...] = (
    WhiteNoise,
    KnownNoise,
    RelativeNoise,
    PseudoNoise,
    FastDrift,
    SlowDrift,
    DailyShape,
    Season,
    KnownCovariance,
    Discrepancy,
    OrthogonalDiscrepancy,
    ScaledDiscrepancy,
)


@runtime_checkable
class SuppliesTerms(Protocol):
    """A domain that has terms of its own."""

    terms: tuple[type[ErrorTerm], ...]


def wanted_terms(problem: OutputProblem) -> list[type[ErrorTerm]]:
    domain = problem.whole.simulator.domain
    supplied = domain.terms if isinstance(domain, SuppliesTerms) else ()
    return [kind for kind in (*TERMS, *supplied) if kind.is_wanted(problem)]


def error_hyperparameters(problem: OutputProblem) -> dict[str, Hyperparameter]:
    """Those of an output's error terms, and then that of its family."""
    found: dict[str, Hyperparameter] = {}
    for kind in wanted_terms(problem):
        found |= kind.hyperparameters(problem)
    if name := problem.family.shape_name:
        found[name] = Hyperparameter(problem.family.shape_prior(problem.noise))
    return found
