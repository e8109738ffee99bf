"""Find a column by its name, whatever its letter case, spacing or unit."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_UNIT = re.compile(r"\s*[(\[\uff08]([^()\[\]\uff08\uff09]*)[)\]\uff09]\s*$")  # full-width too


@lru_cache(maxsize=1024)  # the search for a header asks of each cell once for each wanted name
def plain(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def unit_in(name: str) -> str:
    found = _UNIT.search(name)
    return found[1].strip() if found else ""


def without_unit(name: str) -> str:
    return _UNIT.sub("", name).strip()


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions that match most closely."""
    for wanted, spelling in (
        (name.strip(), str.strip),
        (plain(name), plain),
        (plain(name), lambda cell: plain(without_unit(cell))),
    ):
        if found := [i for i, cell in enumerate(header) if cell and spelling(cell) == wanted]:
            return found
    return []
