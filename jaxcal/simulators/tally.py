"""Count the calls of a code, and refuse those beyond a limit."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxcal.errors import InputError


class BudgetSpentError(InputError):
    """The calls that were refused have not been made."""


class Tally:
    """A stored run that is replayed counts once, so a resumed job counts as a whole one does."""

    def __init__(self) -> None:
        self.made = 0
        self.limit: int | None = None
        self.counted_runs: set[str] = set()  # their keys

    def spend(self, calls: int) -> None:
        """Before the `calls` are made."""
        if self.limit is not None and self.made + calls > self.limit:
            raise BudgetSpentError(
                f"inference.max_runs: {self.limit:,} calls are too few even to begin. Raise it."
            )
        self.made += calls

    @contextmanager
    def limited(self, limit: int | None) -> Iterator[None]:
        self.limit = limit
        try:
            yield
        finally:
            self.limit = None
