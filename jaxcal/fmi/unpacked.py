"""An FMU in its helper process, which unpacks a copy once and forks for each run. So no state
that it keeps, and no crash, outlives a run."""

import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import fmpy

from jaxcal.errors import FailedRunError, InputError
from jaxcal.fmi.description import Description
from jaxcal.fmi.instance import Task, Values
from jaxcal.runtime.programs import remove_at_exit, work_in


class _Unpacked:
    def __init__(self, path: Path, interface: str, version: str) -> None:
        self.description = Description.of(path)
        self.simulate = import_module(f"jaxcal.fmi.{interface}").simulate
        self.folder = tempfile.mkdtemp(prefix="jaxcal-fmu-")
        self._cleaner = remove_at_exit(self.folder)
        self.fault = ""
        try:
            fmpy.extract(path, self.folder)
        except Exception as error:  # FMPy raises plain exceptions
            self.fault = f"{path}: it cannot be unpacked ({error}). Export it again."

    def __call__(self, task: Task, folder: Path) -> Values:
        if self.fault:
            raise InputError(self.fault)
        work_in(folder)
        try:
            return self.simulate(self.description, self.folder, task)
        except FailedRunError:
            raise
        except Exception as error:
            if str(error).startswith("Failed to load shared library"):
                cause = str(error).replace(self.folder, "").partition(". ")[2]
                raise InputError(
                    f"{self.description.path}: its binary does not load on this machine ({cause}). "
                    "Install what it needs, or export it again."
                ) from None
            raise FailedRunError(f"failed in the FMU: {error}") from None


class Packed:
    """It unpacks itself as it is unpickled. The `version` changes with the file."""

    def __init__(self, path: Path, interface: str, version: str) -> None:
        self._arguments = (path, interface, version)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _Unpacked, self._arguments
