"""Unpack gzip, bzip2, xz and zip files, which are known by their content."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxcal.errors import InputError
from jaxcal.text import read_bytes

_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_NO_TABLES = (".pdf", ".png", ".jpg", ".md", ".html")
_CHUNK = 2**24


def _within(stream: IO[bytes] | io.BufferedIOBase, path: Path, limit: int) -> bytes:
    """An archive's own account of its size is not believed."""
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        if (size := size + len(chunk)) > limit:
            raise InputError(
                f"{path}: unpacked, it is over the size limit. Keep only the rows and columns "
                "that are needed."
            )
    return b"".join(chunks)


def _members(path: Path, raw: bytes, limit: int) -> Iterator[tuple[Path, bytes]]:
    for mark, opened in _STREAMS.items():
        if raw.startswith(mark):
            yield path, _within(opened(io.BytesIO(raw)), path, limit)  # type: ignore[operator]
            return
    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK\x03\x04") else None
    if archive is None or {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        yield path, raw  # a workbook is a zip too
        return
    for name in sorted(archive.namelist()):
        base = Path(name).name.lower()
        if not (name.endswith(("/", *_NO_TABLES)) or base.startswith((".", "readme", "licen"))):
            yield path / name.lstrip("/"), (content := _within(archive.open(name), path, limit))
            limit -= len(content)


def unpacked(path: Path, limit: int) -> list[tuple[Path, bytes]]:
    """The file's content, or that of each file in it, of at most `limit` bytes in all."""
    try:
        found = list(_members(path, read_bytes(path, limit), limit))
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(f"{path}: damaged or encrypted ({error}). Export it again.") from None
    if not found:
        raise InputError(f"{path}: there is no table in it. Export it again.")
    return found
