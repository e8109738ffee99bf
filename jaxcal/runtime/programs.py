"""Run a program so that it cannot outlive its timeout, or the job."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from jaxcal.errors import FailedRunError

PRINTED, COMPLAINED = "stdout.txt", "stderr.txt"

_GUARD = (sys.executable, "-I", "-S", str(Path(__file__).with_name("guard.py")))


def search_path(folder: Path) -> str:
    """Where programs are looked for: on the PATH, then in `folder`, and then beside this Python."""
    usual = os.environ.get("PATH", os.defpath)
    return os.pathsep.join([usual, str(folder), str(Path(sys.executable).parent)])


def timed_out(timeout: float) -> FailedRunError:
    return FailedRunError(f"was stopped at its timeout of {timeout:g} s.")


def kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def execute(arguments: Sequence[str], logs: Path, within: Path, timeout: float) -> None:
    """Raises FailedRunError unless it ends well. What it prints goes to the folder of `logs`."""
    with (logs / PRINTED).open("ab") as printed, (logs / COMPLAINED).open("ab") as complained:
        process = subprocess.Popen(
            [*_GUARD, *arguments],
            cwd=within,
            env=os.environ | {"PATH": search_path(within)},
            stdin=subprocess.PIPE,
            stdout=printed,
            stderr=complained,
            start_new_session=True,
        )
    # A wait with a timeout polls, and so would notice the end up to 50 ms late.
    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), kill_group, [process.pid])
    started = time.monotonic()
    with process:
        try:
            timer.start()
            status = process.wait()
        finally:
            timer.cancel()
            kill_group(process.pid)
    if status and time.monotonic() - started >= timeout:
        raise timed_out(timeout)
    if status:
        raise FailedRunError(f"exited with status {status}.")


def work_in(folder: Path) -> None:
    """Make this process work and print in a run's `folder`, as a program would."""
    os.chdir(folder)
    for descriptor, name in ((1, PRINTED), (2, COMPLAINED)):
        with (folder / name).open("ab") as file:
            os.dup2(file.fileno(), descriptor)


def remove_at_exit(folder: str) -> subprocess.Popen[bytes]:
    """Even if this process is killed with all its children, as a worker is. Keep what this returns:
    an orphan removes the `folder` once the pipe to it closes."""
    script = 'exec 3<&0; (cat <&3; rm -rf -- "$0") &'
    silent = subprocess.DEVNULL
    cleaner = subprocess.Popen(
        ["/bin/sh", "-c", script, folder],
        stdin=subprocess.PIPE,
        stdout=silent,
        stderr=silent,
        start_new_session=True,
    )
    cleaner.wait()
    return cleaner


def last_words(folder: Path) -> str:
    """The end of what a run wrote as its errors, or else as its output."""
    for name in (COMPLAINED, PRINTED):
        with contextlib.suppress(OSError):
            if text := (folder / name).read_bytes()[-600:].decode(errors="replace").strip():
                return text
    return "(none)"
