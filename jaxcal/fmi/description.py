"""What an FMU says of itself. Reading that runs none of its code."""

import math
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcal.errors import InputError, shortlist, suggestion

_REAL = ("Real", "Float32", "Float64")
_NOT_NUMBERS = ("String", "Binary", "Clock")
_NO_LIMIT = 1e30  # tools write 1e60, or the largest float, for a bound that is absent
INTERFACES = {"co_simulation": "coSimulation", "model_exchange": "modelExchange"}


def _fmpy() -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError("An FMU needs FMPy. Install jaxcal with its [fmu] extra.") from None
    return fmpy


def _number(word: str) -> float:
    return float({"true": 1, "false": 0}.get(word.lower(), word))


class Scalar(NamedTuple):
    """A variable that holds a number, or one element of an array such as `k[0]`."""

    name: str
    variable: Any  # FMPy's
    place: int  # in its array

    def _declared(self, attribute: str) -> Any:
        own = getattr(self.variable, attribute)
        return getattr(self.variable.declaredType, attribute, None) if own is None else own

    def _limit(self, attribute: str) -> float | None:
        given = self._declared(attribute)
        return float(given) if given is not None and abs(float(given)) < _NO_LIMIT else None

    @property
    def address(self) -> tuple[str, int, int]:
        """Which its aliases share."""
        return self.variable.type, self.variable.valueReference, self.place

    @property
    def causality(self) -> str:
        return self.variable.causality

    @property
    def is_real(self) -> bool:
        return self.variable.type in _REAL

    @property
    def is_continuous(self) -> bool:
        return self.is_real and self.variable.variability == "continuous"

    @property
    def unit(self) -> str:
        return self._declared("unit") or ""

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        return self._limit("min"), self._limit("max")

    @property
    def nominal(self) -> float:
        return abs(self._limit("nominal") or 1.0)

    @property
    def starts(self) -> list[float]:
        """Of its whole array. One value may stand for all."""
        given = list(map(_number, str(self.variable.start or 0).split()))
        return np.resize(given, math.prod(self.variable.shape or ())).tolist()

    @property
    def start(self) -> float:
        return self.starts[self.place]


@dataclass(frozen=True)
class Description:
    path: Path
    model: Any  # FMPy's

    @classmethod
    def of(cls, path: Path) -> "Description":
        fmpy = _fmpy()
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Give the path of the FMU.")
        try:
            model = fmpy.read_model_description(str(path), validate=False)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(
                f"{path}: damaged, or not an FMU ({error}). Export it again."
            ) from None
        if not model.fmiVersion.startswith(("2.", "3.")):
            raise InputError(f"{path}: this is FMI {model.fmiVersion}. Export it as FMI 2 or 3.")
        return cls(path, model)

    @property
    def is_version_2(self) -> bool:
        return self.model.fmiVersion.startswith("2.")

    def experiment(self, attribute: str) -> float | None:
        """As its default experiment gives it."""
        given = getattr(self.model.defaultExperiment, attribute, None)
        return None if given is None else float(given)

    @cached_property
    def scalars(self) -> dict[str, Scalar]:
        found = {}
        for variable in self.model.modelVariables:
            if variable.type in _NOT_NUMBERS:
                continue
            for place, index in enumerate(np.ndindex(variable.shape or ())):
                suffix = f"[{','.join(map(str, index))}]" if index else ""
                for alias in (variable, *variable.aliases):
                    found[alias.name + suffix] = Scalar(alias.name + suffix, variable, place)
        return found

    def having(self, causality: str) -> dict[str, Scalar]:
        scalars = self.scalars.items()
        return {name: own for name, own in scalars if own.causality == causality}

    def require(self, name: str, causality: str | None, key: str) -> Scalar:
        """Raises InputError unless it has this variable. `key` is where a config names it."""
        known = self.having(causality) if causality else self.scalars
        if name in known:
            return known[name]
        hint = suggestion(name, known)
        if name in self.scalars:
            raise InputError(
                f"{key}: '{name}' is no {causality} of {self.path.name}, since its causality is "
                f"{self.scalars[name].causality}. {hint}"
            )
        raise InputError(
            f"{key}: {self.path.name} has no {causality or 'variable'} '{name}'. {hint}"
        )

    def depends_on_inputs(self, outputs: list[Scalar]) -> bool | None:
        """Whether any of the `outputs` follows an input at once. None if the FMU does not say."""
        declared = {own.variable.name: own.dependencies for own in self.model.outputs}
        each = [declared.get(output.variable.name) for output in outputs]
        if any(other.causality == "input" for others in each for other in others or ()):
            return True
        return None if None in each else False

    def interface(self, asked: str | None) -> str:
        """The one to use, which has a binary for this machine. Raises InputError if none has."""
        offered = [name for name, own in INTERFACES.items() if getattr(self.model, own)]
        if not offered or asked not in (None, *offered):
            raise InputError(
                f"{self.path}: it does not offer {asked or ' or '.join(INTERFACES)}. Export it so"
                + (", or leave out simulator.interface." if offered else ".")
            )
        chosen = asked or offered[0]
        self._require_binary(getattr(self.model, INTERFACES[chosen]).modelIdentifier)
        return chosen

    def _require_binary(self, identifier: str) -> None:
        fmpy = _fmpy()
        platform = fmpy.platform if self.is_version_2 else fmpy.platform_tuple
        with zipfile.ZipFile(self.path) as archive:
            names = archive.namelist()
        if f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}" in names:
            return
        parts = (name.split("/") for name in names if not name.endswith("/"))
        others = sorted({own[1] for own in parts if own[0] == "binaries" and len(own) > 2})
        has_sources = any(name.startswith("sources/") for name in names)
        raise InputError(
            f"{self.path}: it has no binary for this machine ({platform}), "
            + (f"only for {shortlist(others)}. " if others else "nor for any other. ")
            + ("Build one with `fmpy compile`." if has_sources else f"Export it for {platform}.")
        )
