"""Write the files of a new project, and never over one that exists."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from jaxcal.errors import InputError

CONFIG = "config.yaml"


class Project(NamedTuple):
    files: Mapping[str, bytes | str]  # by their paths from its folder
    notes: tuple[str, ...] = ()  # for its user to read
    next_steps: tuple[str, ...] = ()  # if there is more to do than to run it


def write(project: Project, folder: Path) -> None:
    for name in project.files:
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} exists, and is left as it is. Choose another folder."
            )
    try:
        for name, content in project.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            text = content.encode(errors="replace") if isinstance(content, str) else content
            (folder / name).write_bytes(text)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder."
        ) from None


def path_from(folder: Path, path: Path) -> str:
    """Relative if they are near, so that both may be moved together."""
    relative = os.path.relpath(path.resolve(), folder.resolve())
    return relative if Path(relative).parts.count("..") <= 2 else str(path.resolve())


def comment(text: str, width: int = 98) -> str:
    """Whatever the `text` holds, it stays a comment."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    lines = textwrap.wrap(printable, width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(f"# {line}" for line in lines)


def entry(key: str, value: Any, remark: str = "") -> str:
    """One line of YAML."""
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": float("inf")}
    line = yaml.safe_dump({key: value}, default_flow_style=True, **options).strip()[1:-1]
    line = line.removeprefix("? ").replace(" : ", ": ", line.startswith("? "))
    return f"{line}  {comment(remark, 10**6)}".rstrip()


def section(name: str, lines: list[str]) -> str:
    return "\n".join([f"{name}:", *(f"  {line}" for line in lines)])
