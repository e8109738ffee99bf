"""An external program, with its deck of input files."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxcal.errors import InputError, suggestion
from jaxcal.kinds.deck import Deck, Entries, by_name, expanded, plain_name, replaced
from jaxcal.runtime.programs import PRINTED, search_path
from jaxcal.seam import Extent, Run, Simulator
from jaxcal.text import file_digest

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_LITERAL_OR_PLACEHOLDER = re.compile(r"\\\{([^{}\\]+)\\\}|\{([^{}]+)\}")
_PYTHON = "python"  # in braces, the interpreter that runs jaxcal


def _words(value: object) -> object:
    if isinstance(value, list | tuple):
        # YAML reads an unquoted {name} as a mapping.
        return [
            f"{{{next(iter(p))}}}" if isinstance(p, dict) and len(p) == 1 else str(p) for p in value
        ]
    return shlex.split(value) if isinstance(value, str) else value


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression ({error}).") from None
    return pattern


Pattern = Annotated[str, AfterValidator(_compiles)]


def _fill(text: str, values: Mapping[str, str]) -> str:
    def filling(found: re.Match[str]) -> str:
        literal, name = found.groups()
        return f"{{{literal}}}" if literal in values else values.get(name, found[0])

    return _LITERAL_OR_PLACEHOLDER.sub(filling, text)


def _values(run: Run) -> dict[str, str]:
    from jaxcal.arrays import flattened

    row = {name: column[0] for name, column in run.x.items()}
    return {name: repr(value) for name, value in flattened(row | dict(run.theta)).items()}


class CommandSimulator(Simulator):
    """A program. Its arguments are [a config's keys](your-own-code.md#an-external-program)."""

    kind: Literal["command"] = "command"
    command: Annotated[tuple[str, ...], BeforeValidator(_words), Field(min_length=1)]
    template: Entries | None = None
    copied: Entries = ()
    linked: Entries = ()
    output_file: Entries | None = None
    pattern: Pattern | dict[str, Pattern] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.inputs or self.key or self.axis):
            raise ValueError(
                "give inputs if the program runs once a row, or key or axis if it writes a table."
            )
        if self.pattern and (self.key or self.axis):
            raise ValueError("pattern does not apply to a program that writes a table.")
        return self

    def extent(self) -> Extent:
        return "table" if self.key or self.axis else "row"

    def story(self) -> str:
        if self.extent() == "table":
            return "an external program that writes a table, one process for each θ"
        return "an external program, one process for each row"

    @property
    def _template_entries(self) -> Entries:
        """A file that is given alone goes to the top of a run's folder."""
        if isinstance(self.template, str) and (self.folder / self.template).is_file():
            return {Path(self.template).name: self.template}
        return self.template or ()

    @cached_property
    def _template_files(self) -> dict[str, Path]:
        found = expanded(self._template_entries, self.folder, "template")
        return {name: path for name, path in found.items() if path.is_file()}

    @cached_property
    def _templates(self) -> dict[str, str]:
        files = self._template_files.items()
        return {name: path.read_bytes().decode("utf-8", "surrogateescape") for name, path in files}

    @property
    def _output_files(self) -> list[str]:
        given = self.output_file or ()
        listed = given.values() if isinstance(given, dict) else given
        return list(dict.fromkeys([given] if isinstance(given, str) else listed))

    @cached_property
    def _deck(self) -> Deck:
        outputs = [plain_name(name) for name in self._output_files if not Path(name).is_absolute()]
        return Deck.of(self.folder, self.copied, self.linked, [*self._templates, *outputs])

    def _argument(self, word: str) -> str:
        """A file is made absolute, unless each run has one of its own."""
        deck = self._deck
        if plain_name(word) in (*deck.made, *deck.copied, *deck.linked):
            return word
        for name, source in self._template_files.items():
            if source == self.folder / word:
                return name
        is_file = os.path.isfile(self.folder / word)  # noqa: PTH113  (no error on long text)
        return str(self.folder / word) if is_file else word

    @cached_property
    def _arguments(self) -> list[str]:
        return list(map(self._argument, self.command))

    @property
    def _named_files(self) -> list[Path]:
        paths = map(Path, self._arguments)
        return [path for path in paths if path.is_absolute() and os.path.isfile(path)]  # noqa: PTH113

    def files(self) -> Iterable[Path]:
        return [*self._template_files.values(), *self._deck.sources]

    def fingerprint(self) -> Iterator[object]:
        """Stored results find their runs by this, so for a plain program it must never change."""
        import numpy as np

        texts = self._templates
        yield self.command
        yield texts if len(texts) > 1 else "".join(texts.values())
        yield self.output_file
        yield self.pattern
        yield from (np.fromfile(file, np.uint8) for file in self._named_files)
        for name, source in (self._deck.copied | self._deck.linked).items():
            yield name, source.is_file() and file_digest(source)

    def parameters(self) -> Mapping[str, str]:
        texts = [*self.command, *self._templates.values()]
        return dict.fromkeys((name for text in texts for name in _PLACEHOLDER.findall(text)), "")

    def _check_outputs(self, outputs: tuple[str, ...]) -> None:
        for key, given in (("pattern", self.pattern), ("output_file", self.output_file)):
            for name in given.keys() - set(outputs) if isinstance(given, dict) else ():
                hint = suggestion(name, outputs)
                raise InputError(f"simulator.{key}: '{name}' is not observed. {hint}")
        if isinstance(self.pattern, str) and len(outputs) > 1:
            raise InputError(
                "simulator.pattern: with several outputs, give a pattern for each, as "
                f"{{{outputs[0]}: ...}}."
            )

    def check(self, run: Run) -> None:
        self._check_outputs(run.outputs)
        program = _fill(self._arguments[0], {_PYTHON: sys.executable})
        program = str((self._deck.copied | self._deck.linked).get(plain_name(program), program))
        if shutil.which(program, path=search_path(self.folder)) is None:
            raise InputError(
                f"simulator.command: '{self.command[0]}' is not an executable program, on the "
                f"PATH or in {self.folder}. No shell is used; give the program and its arguments."
            )
        given = set(_values(run))
        for name in sorted(given - set(self.parameters())):
            raise InputError(
                f"simulator.command: '{name}' never reaches the program. "
                f"Put {{{name}}} in the command or the template."
            )
        in_command = set(_PLACEHOLDER.findall(" ".join(self.command)))
        for name in sorted(filter(str.isidentifier, in_command - given - {_PYTHON})):
            raise InputError(
                f"simulator.command: {{{name}}} is neither a parameter nor a row's input."
            )

    def changed(self, changes: Mapping[str, Any]) -> Self:
        other = super().changed(changes)
        old = {"template": self._template_entries, "copied": self.copied, "linked": self.linked}
        old = {key: by_name(entries, self.folder) for key, entries in old.items() if key in changes}
        deck = {
            key: replaced(entries, getattr(other, key) or (), other.folder, key, other.command)
            for key, entries in old.items()
        }
        return other.model_copy(update=deck)

    def simulate(self, run: Run) -> Any:
        from jaxcal.kinds.output_files import read_numbers, read_tables

        values = _values(run)
        filled = {name: _fill(text, values) for name, text in self._templates.items()}
        words = [_fill(word, {_PYTHON: sys.executable} | values) for word in self._arguments]
        with self._deck.laid_out(run.folder, filled) as home:
            run.execute(words, home)
        paths = [home / plain_name(name) for name in self._output_files] or [run.folder / PRINTED]
        if self.extent() == "table":
            return read_tables(paths, run, self.key, self.axis)
        own = self.output_file if isinstance(self.output_file, dict) else {}
        sources = {name: [home / own[name]] if name in own else paths for name in run.outputs}
        return read_numbers(sources or {"": paths}, self.pattern)
