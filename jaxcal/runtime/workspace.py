"""What one job carries through all its stages."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from jaxcal.errors import JaxcalWarning, Topic
from jaxcal.runtime.compute import computing, on_each_call
from jaxcal.runtime.executors import LocalProcesses
from jaxcal.runtime.journal import Journal
from jaxcal.runtime.lock import claimed
from jaxcal.runtime.progress import Progress


@dataclass
class Effort:
    """What the job has cost so far."""

    likelihoods: int = 0
    factorisations: int = 0
    device_calls: int = 0
    new_runs: int = 0  # of a slow code, that were not found among the stored ones

    def count_device_call(self) -> None:
        self.device_calls += 1


@dataclass
class Workspace:
    folder: Path | None = None
    executor: Executor | None = None
    executor_chosen: bool = False  # by the user, so that even quick work goes through it
    progress: Progress = field(default_factory=Progress)
    topics: dict[str, Topic] = field(default_factory=dict)  # of each warning so far
    notes: list[str] = field(default_factory=list)
    effort: Effort = field(default_factory=Effort)
    # Each kind of job has its own, so that none discards what a killed one of another kind left.
    draws_file: str | None = "draws.sqlite"
    # If the job goes in waves, the runs that it expects. Each is then stored, whatever the code,
    # and the failures of a small wave are weighed against all of them.
    planned_runs: int = 0

    def __post_init__(self) -> None:
        # Runs of the code are kept for good; likelihood values only until the job is saved.
        self.runs = Journal(self.folder and self.folder / "runs.sqlite")
        self.draws = Journal(
            self.folder / self.draws_file if self.folder and self.draws_file else None
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A worker process starts with a workspace of its own.
        return Workspace, ()

    @property
    def warnings(self) -> list[str]:
        return list(self.topics)

    @property
    def runs_folder(self) -> Path | None:
        """Where a program's runs have their folders."""
        return self.folder and self.folder.resolve() / "runs"

    def warn(self, topic: Topic, *messages: str) -> None:
        self.topics |= dict.fromkeys(messages, topic)

    def count(self, topic: Topic) -> int:
        return list(self.topics.values()).count(topic)

    def draft(self) -> "Workspace":
        """For work that may be done over. Its warnings and notes count only if it is adopted."""
        return Workspace(progress=self.progress, effort=self.effort)

    def aside(self) -> "Workspace":
        """For work that shares this job's runs, but whose warnings and notes are not the user's."""
        aside = replace(self, topics={}, notes=[])
        aside.runs = self.runs
        return aside

    def adopt(self, draft: "Workspace") -> None:
        """What is said to it from now on is said to this one."""
        self.topics |= draft.topics
        self.notes += draft.notes
        draft.topics = self.topics
        draft.notes = self.notes

    def close(self) -> None:
        self.runs.close()
        self.draws.close()

    def finish(self) -> None:
        """Once the result is safe, only the code's runs are worth keeping."""
        self.draws.discard()
        for folder in filter(None, (self.runs_folder, self.folder)):
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def working(
    device: str = "auto",
    executor: Executor | None = None,
    folder: Path | None = None,
    progress: bool = False,
    workers: int | None = None,
    draws_file: str | None = Workspace.draws_file,
    callers: int = 0,
) -> Iterator[Workspace]:
    """One job: its device, its executor and its stores. Its warnings are issued at the end, at
    the user's line, which is so many further `callers` up if this is entered by way of others."""
    claim = claimed(folder) if folder else nullcontext()
    with claim, computing(device), LocalProcesses(workers) as pool:
        options = (executor or pool, executor is not None, Progress(progress))
        workspace = Workspace(folder, *options, draws_file=draws_file)
        with closing(workspace), on_each_call(workspace.effort.count_device_call):
            yield workspace
    for message in workspace.warnings:
        warnings.warn(message, JaxcalWarning, stacklevel=4 + callers)
