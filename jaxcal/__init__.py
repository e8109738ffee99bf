"""Bayesian calibration of numerical codes. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcal.errors import InputError, JaxcalError, JaxcalWarning
from jaxcal.version import __version__

if TYPE_CHECKING:
    from jaxcal.api import calibrate, load, plot
    from jaxcal.jobs import compare, design, run, screen, validate
    from jaxcal.kinds.command import CommandSimulator
    from jaxcal.kinds.fmu import FMUSimulator
    from jaxcal.kinds.pest import PestSimulator
    from jaxcal.pv.simulator import PVSimulator
    from jaxcal.result import Result
    from jaxcal.seam import Run, Simulator
    from jaxcal.settings.errors import Discrepancy, Noise
    from jaxcal.settings.model import Emulator, Inference

__all__ = [
    "CommandSimulator",
    "Discrepancy",
    "Emulator",
    "FMUSimulator",
    "Inference",
    "InputError",
    "JaxcalError",
    "JaxcalWarning",
    "Noise",
    "PVSimulator",
    "PestSimulator",
    "Result",
    "Run",
    "Simulator",
    "__version__",
    "calibrate",
    "compare",
    "design",
    "load",
    "plot",
    "run",
    "screen",
    "validate",
]

# Loaded on first use, so that `--help` and config errors need not wait for JAX.
_HOMES = {
    "api": ("calibrate", "load", "plot"),
    "jobs": ("compare", "design", "run", "screen", "validate"),
    "kinds.command": ("CommandSimulator",),
    "kinds.fmu": ("FMUSimulator",),
    "kinds.pest": ("PestSimulator",),
    "pv.simulator": ("PVSimulator",),
    "result": ("Result",),
    "seam": ("Run", "Simulator"),
    "settings.errors": ("Discrepancy", "Noise"),
    "settings.model": ("Emulator", "Inference"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxcal.{module}"), name)
    raise AttributeError(f"module 'jaxcal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
