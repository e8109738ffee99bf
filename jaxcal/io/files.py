"""Write files so that a failure part-way leaves the earlier ones whole."""

import json
import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.errors import InputError, JaxcalError


def require_writable(folder: Path) -> None:
    """Fail before the work, not after it."""
    try:
        existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another --output."
        ) from None


def write_files(folder: Path, contents: Mapping[str, bytes | str]) -> None:
    """Nothing is replaced until everything is safely on the disk."""
    drafts = {name: folder / f".{name}.{os.getpid()}.part" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            with drafts[name].open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        for draft in filter(os.path.lexists, drafts.values()):
            draft.unlink()
        raise JaxcalError(
            f"{folder}: cannot write ({error.strerror}). Earlier results are whole. Free some "
            "space or choose another --output, and run again."
        ) from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: Any) -> str:
    """Strict JSON: what is not finite is null."""
    return json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n"


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def as_csv(table: pd.DataFrame) -> str:
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.reset_index(names="time", allow_duplicates=True)
    text = {name: table[name].map(_inert) for name in table.select_dtypes(["str", "object"])}
    return table.assign(**text).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
