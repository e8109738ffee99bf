"""Finished pieces of work, kept on disk so that a killed job replays them and goes on."""

import hashlib
import io
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcal.errors import JaxcalError


def digest(*parts: object) -> str:
    """A stable hash of arrays, and of anything else by its repr."""
    state = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        state.update(b"|" if is_array else b";")
    return state.hexdigest()[:32]


class Journal:
    """A map from keys to arrays. Without a path it keeps nothing, unless it is given a `memory`."""

    def __init__(self, path: Path | None = None, memory: dict[str, Any] | None = None) -> None:
        self.path, self.memory = path, memory
        self.replayed = 0
        self._connection: sqlite3.Connection | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # Only the process that owns the job writes; a worker's copy keeps nothing.
        return Journal, ()

    @contextmanager
    def _database(self, path: Path) -> Iterator[sqlite3.Connection]:
        try:
            if self._connection is None:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._connection = sqlite3.connect(
                    path, timeout=60, isolation_level=None, check_same_thread=False
                )
                self._connection.execute("PRAGMA synchronous = OFF")
                self._connection.execute(
                    "CREATE TABLE IF NOT EXISTS work (key TEXT PRIMARY KEY, arrays BLOB)"
                )
            yield self._connection
        except (sqlite3.Error, OSError) as error:
            raise JaxcalError(
                f"{path}: cannot keep the job's progress ({error}). Free some disk space, choose "
                "another --output, or delete this file if it is damaged. Earlier results are whole."
            ) from None

    def get(self, key: str) -> list[NDArray[Any]] | None:
        if self.memory and key in self.memory:
            self.replayed += 1
            return self.memory[key]
        if self.path is None:
            return None
        with self._database(self.path) as database:
            row = database.execute("SELECT arrays FROM work WHERE key = ?", (key,)).fetchone()
        if row is None:
            return None
        self.replayed += 1
        with np.load(io.BytesIO(row[0])) as stored:
            return [stored[name] for name in stored.files]

    def put(self, key: str, arrays: Sequence[ArrayLike]) -> None:
        if self.memory is not None:
            self.memory[key] = list(arrays)
        if self.path is None:
            return
        buffer = io.BytesIO()
        np.savez(buffer, *arrays)
        with self._database(self.path) as database:
            database.execute("REPLACE INTO work VALUES (?, ?)", (key, buffer.getvalue()))

    def remember(self, key: str, compute: Callable[[], Sequence[ArrayLike]]) -> list[NDArray[Any]]:
        arrays = self.get(key)
        if arrays is None:
            arrays = [np.asarray(array) for array in compute()]
            self.put(key, arrays)
        return arrays

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def discard(self) -> None:
        self.close()
        if self.path is not None:
            self.path.unlink(missing_ok=True)
