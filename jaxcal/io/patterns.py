"""What a date, a number and a comment look like, before a file's own format is known."""

import re
import unicodedata

from jaxcal.io.censoring import MARK

DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(?:^|[^.,\d])\d{8}[:T ]?\d{4}"
    r"|\d[ -][A-Za-z]{3,9}[ -]\d|[A-Za-z]{3} \d+, \d"
)
NUMBER = rf"(?:{MARK} *)?" r"[-+−(]?[.,]?\d[\d.,' ]*(?:[eEdDqQ][-+]?\d+|[-+]\d{3})?[-)]?"
COMMENT = r"[#%](?:\s|[#%]|$|[A-Za-z][a-z])|```|//"


def is_value(cell: str) -> bool:
    """Whether it is a number or a date."""
    cell = unicodedata.normalize("NFKC", cell)
    return bool(re.fullmatch(NUMBER, cell) or re.search(DATE, cell))
