"""The public seam for a kind of simulator. Light to import, because configs need it."""

import os
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field

from jaxcal.runtime.programs import execute
from jaxcal.settings.base import OneOrMany, Positive, Settings, validated
from jaxcal.text import file_digest

Extent = Literal["row", "series", "table"]

# Keys that say how the runs are made, and have no bearing on what they give.
_HANDLING = {"folder", "timeout", "max_failures", "keep_runs"}


@dataclass(frozen=True)
class Run:
    """What one run of a `Simulator` is asked for.

    Attributes:
        x: The `inputs` and any `axis`, each an array with a value for each row. A `time` of stamps
            is in UTC seconds since 1970. It is empty for a code that writes a table.
        theta: A number for each parameter, or an array for a vector.
        outputs: The names of those that were observed.
        zone: The data's time zone, if the `axis` is its stamps.
        timeout: The seconds that a program may take.
        folder: An empty folder of the run's own. In `Simulator.check` there is none yet.
    """

    x: Mapping[str, Any]
    theta: Mapping[str, Any]
    outputs: tuple[str, ...] = ()
    zone: str | None = None
    timeout: float = 3600.0
    folder: Path = Path(os.devnull)

    def execute(self, command: Sequence[object], within: Path | None = None) -> None:
        """Run a program, with no shell. If it fails or passes the timeout, so does the run.

        What it prints goes to `stdout.txt` and `stderr.txt` in the run's folder.

        Args:
            command: The program and its arguments.
            within: Its working folder, if that is not the run's own.
        """
        execute(list(map(str, command)), self.folder, within or self.folder, self.timeout)


class Simulator(Settings):
    """A kind of code that jaxcal runs once for each θ. Subclass it, and write `simulate`.

    The annotated attributes of a subclass are further keys of its config, and the arguments of its
    constructor. They are checked, cannot be assigned to, and are stored with a result. jaxcal
    counts, stores and parallelises the runs, and a crash or a hang is one failed run.

    Attributes:
        inputs: The columns of the data that a run gets.
        key: For a code that writes a table, the column of labels by which rows find their lines.
        axis: The column along which such a table is interpolated. It may be `time`.
        folder: Where the files that it names are looked for. In a config, that file's own.
        timeout: The seconds that one run may take.
        max_failures: The share of the runs that may fail.
        keep_runs: Whether the folders of runs that worked are kept.
    """

    # Now, since the names in a user's annotations may be gone by the time of its first use.
    model_config = ConfigDict(defer_build=False)

    inputs: Annotated[tuple[str, ...], OneOrMany] = ()
    key: str | None = None
    axis: str | None = None
    folder: Path = Path()
    timeout: Positive = 3600.0
    max_failures: float = Field(default=0.2, ge=0, le=1)
    keep_runs: bool = False

    @abstractmethod
    def simulate(self, run: Run) -> Any:
        """Make one run. An exception fails that run alone, but an `InputError` ends the job.

        Args:
            run: Its inputs, its θ and its folder.

        Returns:
            A DataFrame or a mapping, with a column for each output. It has a value for each row of
                `run.x`; or, for a table, any lines and the columns `key` and `axis` too. A table
                may also come as a list of several.
        """

    def extent(self) -> Extent:
        """What one run gives: a `series` of rows in their order, one `row`, or a `table`."""
        return "table" if self.key or self.axis else "series"

    def check(self, run: Run) -> Iterable[str] | None:
        """Raise `InputError` for what can be seen to be wrong, before any run is made.

        Args:
            run: One like those that will be made.

        Returns:
            Any warnings.
        """
        return None

    def parameters(self) -> Mapping[str, str] | None:
        """The unit of each parameter that it can take, which may be empty. None if it takes any."""
        return None

    def labels(self) -> Collection[str] | None:
        """Every value of `key` that its table has, if that is known. Rows that were not measured
        are then simulated too, and quantities may name them."""
        return None

    def files(self) -> Iterable[Path]:
        """Those that it reads. Once one of them changes, no stored run is used again."""
        return ()

    def fingerprint(self) -> Iterable[object]:
        """All that its outputs depend on: by default its keys, and the content of its files."""
        return [self.model_dump(mode="json", exclude=_HANDLING), *map(file_digest, self.files())]

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """The simulator of a scenario.

        Args:
            changes: Other values for some of its keys.
        """
        return validated(type(self), self.model_dump() | dict(changes), "simulator")

    def story(self) -> str:
        """How it is called, in a few words for the summary."""
        return f"{type(self).__name__}, a simulator of your own"
