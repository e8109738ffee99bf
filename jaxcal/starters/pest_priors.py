"""The priors of a PEST case: about its initial values, with the spread that PEST++ gives them."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from jaxcal.errors import InputError, shortlist
from jaxcal.io.matrix import checked_covariance
from jaxcal.pest.case import config_name
from jaxcal.pest.control import Control, Parameter
from jaxcal.pest.covariance import Block, read_covariance

COVARIANCE_OPTIONS = ("parcov", "parameter_covariance", "parcov_filename")
RANGE_OPTION = "par_sigma_range"
SD_COLUMN = "standard_deviation"

_USUAL_RANGE = 4.0  # sds between the bounds
# A smooth field's matrix is singular but for the rounding of its file, which may leave it
# indefinite. This share of each variance is then made independent.
_NUGGET = 1e-5


class Priors(NamedTuple):
    by_name: dict[str, dict[str, Any]]
    correlations: pd.DataFrame | None
    notes: list[str]


def _sigma_range(control: Control) -> float:
    if (given := control.setting(RANGE_OPTION)) is None:
        return _USUAL_RANGE
    if (value := given.line.value(given.value, RANGE_OPTION)) <= 0:
        raise given.line.fault(f"{RANGE_OPTION} must be above zero.")
    return value


def _own_sd(own: Parameter, sigma_range: float) -> float:
    """Of the base-10 log, if it is log-transformed."""
    transformed = math.log10 if own.transform == "log" else float
    sd = own.row.number(SD_COLUMN, (transformed(own.high) - transformed(own.low)) / sigma_range)
    if not 0 < sd < math.inf:
        raise own.row.line.fault(f"the standard deviation of {own.name} must be above zero.")
    return sd


def _prior(own: Parameter, sd: float) -> dict[str, Any]:
    bounds = {"bounds": [own.low, own.high]}
    if own.transform == "log":
        sigma = float(f"{sd * math.log(10):.10g}")
        return {"prior": "lognormal", "median": own.initial, "sigma": sigma} | bounds
    return {"prior": "normal", "mean": own.initial, "sd": float(f"{sd:.10g}")} | bounds


def _of_adjustable(block: Block, adjustable: dict[str, Parameter]) -> Block:
    kept = [number for number, name in enumerate(block.names) if name in adjustable]
    matrix = block.matrix[np.ix_(kept, kept)]
    try:
        matrix = checked_covariance(matrix, block.source) if kept else matrix
    except InputError:
        nudged = (1 - _NUGGET) * matrix + _NUGGET * np.diag(np.diag(matrix))
        matrix = checked_covariance(nudged, block.source)
    return block._replace(names=[block.names[number] for number in kept], matrix=matrix)


def _correlations(blocks: list[Block]) -> pd.DataFrame | None:
    tied = [own for own in blocks if np.count_nonzero(own.matrix) > len(own.names)]
    if not tied:
        return None
    matrix = block_diag(*(own.matrix for own in tied))
    sds = np.sqrt(np.diag(matrix))
    names = [config_name(name) for own in tied for name in own.names]
    return pd.DataFrame(matrix / np.outer(sds, sds), names, names)


def priors_of(control: Control) -> Priors:
    adjustable = {name: own for name, own in control.parameters.items() if own.is_adjustable}
    sigma_range = _sigma_range(control)
    sds = {name: _own_sd(own, sigma_range) for name, own in adjustable.items()}
    spread = f"its bounds span {sigma_range:g} sd"
    if any(SD_COLUMN in own.row.cells for own in adjustable.values()):
        spread = f"its {SD_COLUMN} is the sd, of the base-10 log if it is a log, or else {spread}"
    notes = [f"Each prior is normal about the initial value, and cut at the bounds; {spread}."]
    blocks = []
    if given := control.setting(*COVARIANCE_OPTIONS):
        path = given.line.file(given.value.strip("\"'"), control.path.parent)
        read = read_covariance(path, list(control.parameters))
        blocks = [_of_adjustable(own, adjustable) for own in read]
        covered: dict[str, float] = {}
        for block in blocks:
            covered.update(zip(block.names, np.sqrt(np.diag(block.matrix)).tolist(), strict=True))
        sds |= covered
        notes = [
            "Each prior is normal about the initial value, and cut at the bounds. The sds and "
            f"correlations are those of {path.name}."
        ]
        if lacking := [name for name in adjustable if name not in covered]:
            notes.append(f"{path.name} lacks {shortlist(lacking)}. For each of those, {spread}.")
        if extra := [name for own in read for name in own.names if name not in control.parameters]:
            notes.append(
                f"Not carried over: {shortlist(extra)} of {path.name}, which the case lacks."
            )
    elif beside := [
        own.name for own in control.path.parent.iterdir() if own.suffix in (".cov", ".unc")
    ]:
        notes.append(
            f"Not carried over: {shortlist(sorted(beside))}, which the case does not name. To use "
            "one as the prior, name it as parcov, and run init again."
        )
    priors = {config_name(name): _prior(own, sds[name]) for name, own in adjustable.items()}
    return Priors(priors, _correlations(blocks), notes)
