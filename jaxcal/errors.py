"""The errors and the warning that jaxcal raises."""

import difflib
from collections.abc import Iterable
from enum import StrEnum, auto


class JaxcalError(RuntimeError):
    """A job could not be finished. The message gives the cause and what to change."""


class InputError(JaxcalError, ValueError):
    """A config, a table or an argument is wrong."""


class FailedRunError(JaxcalError):
    """One run of a code failed. The message goes on from "The run at this θ"."""


class JaxcalWarning(UserWarning):
    """An answer was produced, but there is a reason to doubt it."""


class Topic(StrEnum):
    """What a warning is about. Code tells warnings apart by this, never by their text."""

    DATA = auto()
    SIMULATOR = auto()
    FAILED_RUN = auto()
    EMULATOR = auto()
    APPROXIMATION = auto()
    NOISE = auto()
    PRIOR = auto()
    PREDICTION = auto()
    CONVERGENCE = auto()  # any of these means that the result is not converged


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Known: {shortlist(by_lower_case.values(), 16) or 'none'}."


def shortlist(items: Iterable[object], limit: int = 5) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
