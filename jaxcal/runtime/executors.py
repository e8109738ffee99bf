"""The executors that runs, refits and compared models go through."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from typing import Any

import psutil
from loky import ProcessPoolExecutor, cpu_count

from jaxcal.errors import InputError


def _exit_with(owner: int) -> None:
    """Make a worker stop when the job does, even if the job is killed outright."""

    def watch() -> None:
        try:
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local_processes(workers: int | None = None) -> Iterator[Executor]:
    """A pool that starts its processes at the first task."""
    count = workers or cpu_count()
    environment = {
        "JAXCAL_THREADS": str(max(1, cpu_count() // count)),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    pool = ProcessPoolExecutor(
        count, initializer=_exit_with, initargs=(os.getpid(),), env=environment
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "executor.address needs Dask. Install jaxcal with its [dask] extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"executor.address: no Dask scheduler answers at {address} ({error}). "
            "Start one, or remove the address to run locally."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def each_finished(
    executor: Executor | None, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> Generator[tuple[int, Any], None, None]:
    """Yield (task number, result) as tasks finish; run them here if there is no executor."""
    if executor is None:
        yield from ((number, function(*task)) for number, task in enumerate(tasks))
        return
    futures = {executor.submit(function, *task): number for number, task in enumerate(tasks)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        # A loky pool is about to be shut down by its owner, and trips over cancelled futures.
        if not isinstance(executor, ProcessPoolExecutor):
            for future in futures:
                future.cancel()
