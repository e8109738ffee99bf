"""Times each stage of a job and, on request, shows its progress on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars


class Progress:
    def __init__(self, visible: bool = False) -> None:
        self.visible = visible
        self.seconds: dict[str, float] = {}
        self._bars: Bars | None = None
        # From the unfinished runs of a batch to what is shown, if the batch is part of more.
        self.of_whole_job: Callable[[int], tuple[float, str]] | None = None

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        columns = (
            TextColumn("{task.description:<18}"),
            BarColumn(24),
            TimeElapsedColumn(),
            TextColumn("{task.fields[detail]}", markup=False),
        )
        outer = self._bars
        if self.visible and outer is None:
            self._bars = Bars(*columns, console=Console(stderr=True), redirect_stdout=False)
            self._bars.add_task(name, total=None, detail="")
            self._bars.start()
        try:
            yield
            self.update(1.0)
        finally:
            if self._bars is not None and outer is None:
                self._bars.stop()
            self._bars = outer
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started

    def count_runs(self, done: int, count: int) -> None:
        if self.of_whole_job:
            self.update(*self.of_whole_job(count - done))
        else:
            self.update(done / count, f"{done} of {count} runs")

    def update(self, fraction: float, detail: str | None = None) -> None:
        if self._bars is not None:
            task = self._bars.tasks[0]
            detail = task.fields["detail"] if detail is None else detail
            self._bars.update(task.id, total=1.0, completed=min(fraction, 1.0), detail=detail)
