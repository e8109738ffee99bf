"""The examples that come with jaxcal."""

import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from jaxcal.errors import InputError, JaxcalError, suggestion
from jaxcal.starters.writing import Project

EXAMPLES = {
    "pv": "a PV plant",
    "ode": "an ODE with two outputs",
    "house": "a costly function, within a budget of runs",
    "fleet": "units that share a population",
    "cooling": "an external program",
    "wall": "a program that writes a time series",
    "sewer": "a program, and a decision about a larger storm",
    "drain": "a deck of several files, for EPA's SWMM",
    "room": "an FMU",
    "well": "a PEST case",
    "beam": "a table of runs",
}
HELP = "; ".join(f"{name}, {what}" for name, what in EXAMPLES.items()) + "."


def _source(name: str) -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds the checkout's `examples` inside the package.
    others = (
        package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    )
    return package / "example" if name == "pv" else others / name


def _built_fmu(script: Path) -> bytes:
    """An FMU holds binaries, so it is built from its source on the user's machine."""
    if find_spec("pythonfmu") is None:
        raise InputError("This example builds an FMU. Install jaxcal with its [fmu] extra.")
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-B", "-m", "pythonfmu", "build", "-f", str(script), "-d", folder]
        done = subprocess.run(words, capture_output=True, text=True)
        if done.returncode:
            raise JaxcalError(f"PythonFMU could not build {script.name}: {done.stderr[-300:]}")
        return next(Path(folder).glob("*.fmu")).read_bytes()


def project_of(name: str) -> Project:
    if (name := name.strip().lower()) not in EXAMPLES:
        raise InputError(f"--example: there is no '{name}'. {suggestion(name, EXAMPLES)}")
    source = _source(name)
    paths = (path for path in sorted(source.rglob("*")) if path.is_file() and path.suffix != ".pyc")
    files = {str(path.relative_to(source)): path.read_bytes() for path in paths}
    if name == "room":
        files["room.fmu"] = _built_fmu(source / "room.py")
    return Project(files)
