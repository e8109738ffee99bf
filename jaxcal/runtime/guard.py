"""Run a program, and kill its whole process group when standard input closes.

The job holds the other end of that pipe, so the group dies with the job however the job dies.
This file runs as a script, without the rest of jaxcal.
"""

import os
import signal
import subprocess
import sys
import threading


def _kill_group_at_end_of_input() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_kill_group_at_end_of_input, daemon=True).start()
    try:
        status = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL)
    except OSError as error:
        sys.exit(f"cannot start {sys.argv[1]}: {error.strerror}")
    sys.exit(status if status >= 0 else 128 - status)
