"""Keep a second job out of a folder that is in use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jaxcal.errors import InputError

_LOCK_FILE = "job.lock"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system releases the lock when its process ends, so a killed job leaves none behind.

    Raises InputError if another job holds the `folder`. It is removed again if it stays empty.
    """
    new_parents = [parent for parent in folder.parents if not parent.exists()]
    lock = FileLock(folder / _LOCK_FILE, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
        if not (folder / _LOCK_FILE).exists():  # its last holder has only just removed it
            raise Timeout(str(folder))
    except Timeout:
        raise InputError(
            f"{folder}: another job is using this folder. Wait for it to end, or choose another "
            "--output."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another --output."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK_FILE).unlink()
        lock.release()
        with suppress(OSError):
            for empty in (folder, *new_parents):
                empty.rmdir()
