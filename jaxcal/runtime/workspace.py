"""What one job carries through all its stages."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path

from jaxcal.runtime.journal import Journal
from jaxcal.runtime.progress import Progress


@dataclass
class Workspace:
    folder: Path | None = None
    executor: Executor | None = None
    executor_chosen: bool = False  # by the user, so that even quick work goes through it
    progress: Progress = field(default_factory=Progress)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Runs of the code are kept for good; likelihood values only until the job is saved.
        self.runs = Journal(self.folder and self.folder / "runs.sqlite")
        self.draws = Journal(self.folder and self.folder / "draws.sqlite")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A worker process starts with a workspace of its own.
        return Workspace, ()

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def close(self) -> None:
        self.runs.close()
        self.draws.close()
