"""The `init` command."""

import zipfile
from importlib import import_module
from pathlib import Path

from jaxcal.errors import InputError
from jaxcal.starters import examples
from jaxcal.starters.writing import CONFIG, Project, write


def _project(folder: Path, example: str | None, model: Path | None) -> Project:
    if model is None:
        return examples.project_of(example or "pv")
    if example is not None:
        raise InputError("Give --example or --from, not both.")
    if not model.is_file():
        raise InputError(f"--from: there is no file {model}. Give an FMU, or a PEST control file.")
    is_fmu = model.suffix.lower() == ".fmu" or zipfile.is_zipfile(model)
    starter = import_module(f"jaxcal.starters.from_{'fmu' if is_fmu else 'pest'}")
    return starter.project_of(model, folder)


def start_project(folder: Path, example: str | None, model: Path | None) -> None:
    project = _project(folder, example, model)
    write(project, folder)
    for note in project.notes:
        print(note)
    steps = project.next_steps or [f"jaxcal run {folder / CONFIG}"]
    print(f"Wrote {folder / CONFIG} and its data. Next: " + "\nThen: ".join(steps))
