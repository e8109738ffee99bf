"""The executors that runs, refits and compared models go through."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from typing import Any

import cloudpickle
import psutil
from loky import ProcessPoolExecutor, cpu_count

from jaxcal.errors import InputError
from jaxcal.runtime import compute
from jaxcal.runtime.processes import exit_with


def _arrive(pickled: bytes) -> "SharingDevice":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return SharingDevice(cloudpickle.loads(pickled))


class SharingDevice:
    """A task whose process takes GPU memory only as it needs it. JAX would claim three quarters.

    That is arranged as the task is unpickled, since its arguments may already start JAX.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _arrive, (cloudpickle.dumps(self.function),)


class LocalProcesses(Executor):
    """A pool that starts nothing until its first task, and kills its workers when it ends."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or cpu_count()
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        if self._pool is None:
            environment = {
                "JAXCAL_THREADS": str(max(1, cpu_count() // self.workers)),
                "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
                **({"JAX_PLATFORMS": "cpu"} if compute.on_cpu() else {}),
                # Otherwise loky mistakes JAX's compiled programs for a leak, and restarts workers.
                "LOKY_MAX_MEMORY_LEAK_SIZE": str(psutil.virtual_memory().total // self.workers),
            }
            self._pool = ProcessPoolExecutor(
                self.workers, initializer=exit_with, initargs=(os.getpid(),), env=environment
            )
        return self._pool.submit(function, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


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
    shared = SharingDevice(function)
    futures = {executor.submit(shared, *task): number for number, task in enumerate(tasks)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        # A loky pool is about to be shut down by its owner, and trips over cancelled futures.
        if not isinstance(executor, LocalProcesses):
            for future in futures:
                future.cancel()
