"""A PEST case as the simulator: its templates, its commands and its instruction files."""

import shlex
import shutil
import subprocess
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from jaxcal.errors import InputError, shortlist
from jaxcal.kinds.deck import Deck, Entries, replaced
from jaxcal.pest.case import Case, config_name
from jaxcal.runtime.programs import search_path
from jaxcal.seam import Run, Simulator
from jaxcal.settings.base import OneOrMany
from jaxcal.settings.data import File
from jaxcal.text import file_digest

_SHELL = "/bin/sh"


def missing_program(command: str, folder: Path) -> str | None:
    """The program that a line for the shell starts with, if it cannot be run from `folder`."""
    try:
        word = next(shlex.shlex(command, posix=True, punctuation_chars=True), "")
    except ValueError:
        return command
    if "/" in word:
        return None if shutil.which(folder / word) else word
    if not word[:1].isalnum() or "=" in word:
        return None
    asking = [_SHELL, "-c", 'command -v "$0"', word]  # the shell knows its own words too
    found = subprocess.run(asking, env={"PATH": search_path(folder)}, capture_output=True)
    return word if found.returncode else None


class PestSimulator(Simulator):
    """A PEST case. Its arguments are the [keys of a config](existing-models.md#a-pest-case)."""

    kind: Literal["pest"] = "pest"
    path: File
    inputs: tuple[()] = ()
    key: str = "name"
    axis: None = None
    command: Annotated[tuple[str, ...], OneOrMany] = ()
    copied: Entries = ()
    linked: Entries = ()

    @property
    def _folder(self) -> Path:
        return (self.folder / self.path).parent

    @cached_property
    def _case(self) -> Case:
        return Case(self.folder / self.path)

    @cached_property
    def _commands(self) -> list[str]:
        return list(self.command or self._case.commands)

    @cached_property
    def _deck(self) -> Deck:
        made = [*self._case.templates, *(name for name, _ in self._case.readers)]
        return Deck.of(self._folder, self.copied, self.linked, made)

    def story(self) -> str:
        return "a PEST case, whose model runs once for each θ"

    @property
    def _model_files(self) -> list[Path]:
        control = self._case.control
        pairs = [*control.templates, *control.instructions]
        return [*(pair.pest_file for pair in pairs), *self._deck.sources]

    def files(self) -> Iterable[Path]:
        return [*self._case.control.files, *self._model_files]

    def fingerprint(self) -> Iterable[object]:
        """Of the control file, only what reaches the model. A new weight so loses no run."""
        parameters = self._case.control.parameters.values()
        reaching = [(p.name, p.initial, p.scale, p.offset, p.parent) for p in parameters]
        names = [*self._deck.made, *self._deck.copied, *self._deck.linked]
        return [self._commands, reaching, names, *map(file_digest, self._model_files)]

    def parameters(self) -> Mapping[str, str]:
        return dict.fromkeys(map(config_name, self._case.control.parameters), "")

    def labels(self) -> Collection[str]:
        return self._case.control.observations.keys()

    def check(self, run: Run) -> Iterator[str]:
        if len(run.outputs) > 1:
            raise InputError("data.observed: a PEST case has one column of values. Name only that.")
        if program := missing_program(self._commands[0], self._folder):
            raise InputError(
                f"simulator.command: '{program}' is not an executable program, on the PATH or in "
                f"{self._folder}. Install it, or give the command that runs the model here."
            )
        parameters = self._case.control.parameters.values()
        adjustable = (config_name(own.name) for own in parameters if own.is_adjustable)
        absent = [name for name in adjustable if name not in run.theta]
        if absent and run.theta.keys() <= self.parameters().keys():
            raise InputError(
                f"parameters: {self.path.name} adjusts {shortlist(absent)}. Give each a prior, or "
                "a number that fixes it."
            )
        yield from self._case.warnings_at(run.theta)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        other = super().changed(changes)
        path = other.path if (other.folder / other.path).exists() else other.path.resolve()
        other = other.model_copy(update={"path": path})
        deck = {
            key: replaced(getattr(self, key), getattr(other, key), other._folder, key)
            for key in ("copied", "linked")
            if key in changes
        }
        return other.model_copy(update=deck)

    def simulate(self, run: Run) -> Any:
        with self._deck.laid_out(run.folder, self._case.inputs_at(run.theta)) as home:
            for command in self._commands:
                run.execute([_SHELL, "-c", command], home)
        readings = self._case.readings(home)
        return {self.key: list(readings), run.outputs[0]: list(readings.values())}
