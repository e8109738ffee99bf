"""The parts of a measurement's covariance. Each owns its priors, its units and its matrix."""

from jaxcal.model.terms.base import ErrorTerm
from jaxcal.model.terms.covariance import KnownCovariance
from jaxcal.model.terms.discrepancy import Discrepancy, OrthogonalDiscrepancy, ScaledDiscrepancy
from jaxcal.model.terms.drift import DailyShape, FastDrift, Season, SlowDrift
from jaxcal.model.terms.white import KnownNoise, PlateauNoise, RelativeNoise, WhiteNoise

# A model has each of these that its settings want. The emulator joins it as its code.
TERMS: tuple[type[ErrorTerm], ...] = (
    WhiteNoise,
    KnownNoise,
    RelativeNoise,
    PlateauNoise,
    FastDrift,
    SlowDrift,
    DailyShape,
    Season,
    KnownCovariance,
    Discrepancy,
    OrthogonalDiscrepancy,
    ScaledDiscrepancy,
)
