"""The files that a program needs in each run's folder: filled in, copied or linked."""

import os
import shutil
import stat
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from jaxcal.errors import InputError, shortlist
from jaxcal.text import files_named


def _as_text(value: object) -> object:
    if isinstance(value, Mapping):
        return {os.fspath(name): _as_text(source) for name, source in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


# Files, folders or patterns; or a mapping from their names in a run's folder to them.
Entries = Annotated[str | tuple[str, ...] | dict[str, str], BeforeValidator(_as_text)]
Files = dict[str, Path]  # from the name in a run's folder to the source


def plain_name(name: str) -> str:
    return os.path.normpath(name.replace("\\", "/"))


def by_name(entries: Entries, folder: Path) -> dict[str, str]:
    """From the name of each of the `entries` in a run's folder to its source."""
    if isinstance(entries, dict):
        return {plain_name(name): source for name, source in entries.items()}

    def name_of(entry: str) -> str:
        path = Path(plain_name(entry))
        if not path.is_absolute():
            return str(path)
        return str(path.relative_to(folder)) if path.is_relative_to(folder) else path.name

    return {name_of(entry): entry for entry in ([entries] if isinstance(entries, str) else entries)}


def is_jaxcals(folder: Path) -> bool:
    """Whether it holds a job's results, which no run should be given."""
    marks = ("posterior.nc", "work/job.lock", "work/runs.sqlite")
    return any((folder / mark).exists() for mark in marks)


def _within(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(
            name
            for name in folders
            if not (name.startswith(".") or name == "__pycache__" or is_jaxcals(Path(parent, name)))
        )
        yield Path(parent)
        yield from filter(Path.is_file, (Path(parent, name) for name in sorted(files)))


def expanded(entries: Entries, folder: Path, key: str) -> Files:
    """Each file on its own, and each folder, which may be empty. `key` names the `entries`."""
    found = {}
    for name, entry in by_name(entries, folder).items():
        if Path(name).is_absolute():
            raise InputError(f"simulator.{key}: {name} must be a name within a run's folder.")
        given = folder / plain_name(entry)
        for source in files_named(given):
            if not source.exists():
                raise InputError(f"simulator.{key}: there is no {source}.")
            target = name if source == given else os.path.relpath(source, folder)
            for path in _within(source) if source.is_dir() else [source]:
                found[plain_name(str(target / path.relative_to(source)))] = path
    return found


def replaced(
    old: Entries, new: Entries, folder: Path, key: str, named: Collection[str] = ()
) -> dict[str, str]:
    """A scenario's entries. The program still looks for the `old` names, so each new file takes
    that of one which is left out, unless the command has `named` it. A file is looked for in the
    simulator's `folder`, and then in the present one."""
    before = by_name(old, folder)
    after = {
        name: str(Path(entry).resolve())
        if Path(entry).exists() and not (folder / entry).exists()
        else entry
        for name, entry in by_name(new, folder).items()
    }
    if isinstance(new, dict):
        return before | after
    is_named = {name: name in named or Path(name).name in named for name in after}
    added = [name for name in after if name not in before and not is_named[name]]
    left_out = [name for name in before if name not in after]
    if added and left_out and len(added) != len(left_out):
        raise InputError(
            f"simulator.{key}: it is not clear which of {shortlist(left_out)} is to be replaced. "
            f"Give a mapping, as in {{{left_out[0]}: {added[0]}}}."
        )
    places = dict(zip(added, left_out, strict=False))
    places |= {name: Path(name).name for name in after if is_named[name] and name not in named}
    return {places.get(name, name): entry for name, entry in after.items()}


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class Deck(NamedTuple):
    """Names may lead out of the `folder`, as `../data/rain.dat` does."""

    folder: Path
    copied: Files
    linked: Files
    made: tuple[str, ...]  # the names of those that are filled in, or that the program writes

    @classmethod
    def of(cls, folder: Path, copied: Entries, linked: Entries, made: Collection[str]) -> "Deck":
        """An old copy of a file that is `made` is left out, or it might pass for this run's."""
        taken = {name.casefold() for name in made}
        links = expanded(linked, folder, "linked")
        links = {name: path for name, path in links.items() if name.casefold() not in taken}
        copies = {
            name: path
            for name, path in expanded(copied, folder, "copied").items()
            if name.casefold() not in taken and name not in links
        }
        return cls(folder, copies, links, tuple(made))

    @property
    def sources(self) -> list[Path]:
        return [path for path in (self.copied | self.linked).values() if not path.is_dir()]

    def home(self, run_folder: Path) -> Path:
        """Where the program works: so deep that every name stays inside the `run_folder`."""
        names = [*self.copied, *self.linked, *self.made]
        depth = max((PurePosixPath(name).parts.count("..") for name in names), default=0)
        parts = ("_",) * depth + self.folder.parts[1:]
        return run_folder.joinpath(*parts[len(parts) - depth :])

    @contextmanager
    def laid_out(self, run_folder: Path, filled: Mapping[str, str]) -> Iterator[Path]:
        """With the text of each file that is `filled` in. Gives the program's working folder."""
        home = self.home(run_folder)
        home.mkdir(parents=True, exist_ok=True)
        for name in (*self.copied, *self.linked, *self.made):
            (home / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in (self.copied | self.linked).items():
            if source.is_dir():
                (home / name).mkdir(exist_ok=True)
            elif name in self.linked:
                (home / name).symlink_to(source)
            else:
                shutil.copyfile(source, home / name)
                (home / name).chmod(source.stat().st_mode | stat.S_IWUSR)
        for name, text in filled.items():
            (home / name).write_bytes(text.encode("utf-8", "surrogateescape"))
        before = {path: _stamp(path) for path in self.linked.values() if not path.is_dir()}
        try:
            yield home
        finally:
            for path in (path for path in before if _stamp(path) != before[path]):
                raise InputError(
                    f"simulator.linked: {path} was written to during a run. Restore it, and list "
                    "it under simulator.copied."
                )
