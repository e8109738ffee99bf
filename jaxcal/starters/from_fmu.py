"""A config for an FMU, from its description."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.fmi.description import Description, Scalar
from jaxcal.io.files import as_csv
from jaxcal.spending import MOST_EMULATED, ample_budget
from jaxcal.starters.writing import CONFIG, Project, comment, entry, path_from, section

_DATA = "measurements.csv"
_AXIS = "seconds"
_GUESSED_SPREAD = 0.5  # of a start value, where nothing else is known


def _prior(scalar: Scalar) -> dict[str, Any]:
    low, high = scalar.bounds
    if low is not None and high is not None:
        return {"prior": "uniform", "bounds": [low, high]}
    prior: dict[str, Any]
    if scalar.start > 0 and (low is None or low >= 0):
        prior = {"prior": "lognormal", "median": scalar.start, "sigma": _GUESSED_SPREAD}
    else:
        sd = _GUESSED_SPREAD * abs(scalar.start) or scalar.nominal
        prior = {"prior": "normal", "mean": scalar.start, "sd": sd}
    return prior if low is None and high is None else prior | {"bounds": [low, high]}


def _can_vary(scalar: Scalar) -> bool:
    low, high = scalar.bounds
    return scalar.is_real and (low is None or high is None or low < high) and "/" not in scalar.name


def _calibrated(parameters: list[Scalar]) -> list[Scalar]:
    """A large model has hundreds. Those that its author bounded, or put at its top, come first."""
    varying = filter(_can_vary, parameters)
    return sorted(varying, key=lambda own: (None in own.bounds, own.name.count(".")))[
        :MOST_EMULATED
    ]


def _remark(scalar: Scalar) -> str:
    return "; ".join(filter(None, [scalar.unit, scalar.variable.description]))


def _parameter(scalar: Scalar, is_calibrated: bool) -> str:
    if is_calibrated:
        return entry(scalar.name, _prior(scalar), _remark(scalar))
    return comment(entry(scalar.name, scalar.start, _remark(scalar)), 10**6)


def _without_aliases(description: Description, causality: str) -> list[Scalar]:
    distinct: dict[tuple[str, int, int], Scalar] = {}
    for own in description.having(causality).values():
        distinct.setdefault(own.address, own)
    return list(distinct.values())


def project_of(path: Path, folder: Path) -> Project:
    description = Description.of(path)
    description.interface(None)
    parameters, inputs, outputs = (
        _without_aliases(description, causality) for causality in ("parameter", "input", "output")
    )
    if not (calibrated := _calibrated(parameters)):
        raise InputError(f"{path}: it has no real parameter to calibrate. Export it with some.")
    observed = [own.name for own in outputs] or ["name_of_a_variable"]
    simulator: dict[str, Any] = {"kind": "fmu", "path": path_from(folder, path), "axis": _AXIS}
    simulator |= {"inputs": [own.name for own in inputs]} if inputs else {}
    notes = ["The priors are guesses from the FMU's bounds and start values. Give your own."]
    if len(parameters) > len(calibrated):
        notes.append("A parameter that stands as a comment keeps its start value.")
    columns = [f"{own.name} [{own.unit}]" if own.unit else own.name for own in (*inputs, *outputs)]
    lines = [
        comment(f"{description.model.modelName}, from {path.name}. {' '.join(notes)}"),
        entry("model", "m1"),
        section(
            "data",
            [entry("path", _DATA), entry("observed", observed, "keep those that you measured")],
        ),
        section("simulator", [entry(*own) for own in simulator.items()]),
        section("parameters", [_parameter(own, own in calibrated) for own in parameters]),
        entry("inference", {"max_runs": ample_budget(len(calibrated))}),
    ]
    files = {CONFIG: "\n".join(lines) + "\n"}
    if not (folder / _DATA).exists():
        files[_DATA] = as_csv(pd.DataFrame(columns=[_AXIS, *columns]))
    steps = (f"put your measurements in {folder / _DATA}", f"jaxcal run {folder / CONFIG}")
    return Project(files, tuple(notes), steps)
