"""The families of noise, and the keys of `noise` that each one takes.

A family's own mathematics is in the file of its name, in `model/families/`.
"""

from typing import NamedTuple


class FamilyKeys(NamedTuple):
    shape: str = ""  # a key that only this family has
    unused: tuple[str, ...] = ()
    instead: str = ""  # what to do in place of the unused keys


_SIZES = ("sd", "variance", "sd_column", "relative_sd", "covariance")

FAMILIES = {
    "normal": FamilyKeys(),
    "lognormal": FamilyKeys("", ("relative_sd",), "Its sd is relative already"),
    "gamma": FamilyKeys("", ("relative_sd", "covariance"), "Its sd is relative; or use lognormal"),
    "student_t": FamilyKeys("df", ("covariance",), "Use family: normal"),
    "poisson": FamilyKeys("", _SIZES, "Its variance is its mean; for more, use negative_binomial"),
    "negative_binomial": FamilyKeys("dispersion", _SIZES, "Its spread is set by dispersion"),
}
OWN_FAMILY = FamilyKeys("", _SIZES, "Give its distribution a size, from x or theta")
