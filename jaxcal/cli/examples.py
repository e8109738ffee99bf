"""The examples that `init` writes."""

from pathlib import Path

from jaxcal.errors import InputError, suggestion

EXAMPLES = {
    "pv": "a PV plant",
    "ode": "an ODE with two outputs",
    "house": "a costly function, within a budget of runs",
    "fleet": "units that share a population",
    "cooling": "an external program",
    "wall": "a program that writes a time series",
    "sewer": "a program, and a decision about a larger storm",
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


def write(name: str, folder: Path) -> Path:
    """Copy the example of this `name` into `folder`, and return its config."""
    if (name := name.strip().lower()) not in EXAMPLES:
        raise InputError(f"--example: there is no '{name}'. {suggestion(name, EXAMPLES)}")
    files = sorted(path for path in _source(name).iterdir() if path.is_file())
    for path in files:
        if (folder / path.name).exists():
            raise InputError(
                f"{folder / path.name} exists, and is left as it is. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in files:
            (folder / path.name).write_bytes(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder."
        ) from None
    return folder / "config.yaml"
