"""Read a text file however it was saved. Light to import, because configs need it."""

import codecs
import hashlib
import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from jaxcal.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman"),
    *("cp932", "gbk", "cp949", "big5"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := path.stat().st_size) > limit:
            raise InputError(
                f"{path}: {size / 1e6:,.0f} MB is over the limit of {limit / 1e6:,.0f} MB. "
                "Keep only the rows and columns that are needed."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


@lru_cache(maxsize=100_000)
def _digest(path: Path, *status: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def file_digest(path: Path) -> str:
    """Of its content, which is read again only once the file has been touched."""
    try:
        status = Path(path).stat()
        return _digest(Path(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def files_named(given: Path | Sequence[Path]) -> list[Path]:
    """A name that no file has is a pattern, if it holds a * or a ?. One with no match is kept."""
    found = []
    for path in [given] if isinstance(given, Path) else given:
        matches = []
        if not os.path.exists(path) and set(str(path)) & set("*?"):  # noqa: PTH110  (never raises)
            folder = next(own for own in path.parents if os.path.isdir(own))  # noqa: PTH112
            matches = sorted(filter(Path.is_file, folder.glob(str(path.relative_to(folder)))))
        found += matches or [path]
    return list(dict.fromkeys(found))


def _likely_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(
    raw: bytes, path: Path, encoding: str | None = None, expected: tuple[str, ...] = ()
) -> str:
    """With plain line ends. Among legacy code pages, the one that spells `expected` is taken."""
    try:
        text = raw.decode(encoding or _likely_encoding(raw))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{path}: not readable as {encoding} ({error}). Check encoding."
            ) from None
        heads = {page: raw[:20_000].decode(page, "replace").casefold() for page in _CODE_PAGES}
        page = max(heads, key=lambda page: sum(name.casefold() in heads[page] for name in expected))
        text = raw.decode(page, "replace")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
