"""Call a function in another process, so that its crash or its hang cannot end the job."""

import contextlib
import mmap
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from enum import IntEnum
from importlib import import_module
from typing import IO, Any, NamedTuple, cast

import cloudpickle
import psutil

from jaxcal.runtime.programs import kill_group, timed_out

_LONGEST_TIMER = 1e8  # in seconds: what every system takes
_helpers = threading.local()


class ProcessEndedError(RuntimeError):
    pass


def exit_with(owner: int) -> None:
    """Make a worker stop when the job does, even if the job is killed outright."""

    def watch() -> None:
        try:
            process = psutil.Process(owner)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Service(NamedTuple):
    pickled: bytes  # the function
    module: str
    timeout: float
    is_fresh: bool


class _State(IntEnum):
    """Of the fork that makes the calls."""

    WAITING = 0
    BUSY = 1
    USED_UP = 2


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(cloudpickle.dumps(message))
    stream.flush()


class _Server:
    """The helper process. A fork of it makes the calls, so that a new one is soon at hand."""

    def __init__(self) -> None:
        self.requests = os.fdopen(os.dup(0), "rb")
        self.replies = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self.owner, self.service = pickle.load(self.requests)
        self.state = mmap.mmap(-1, 1)
        import_module(self.service.module)
        self.function = pickle.loads(self.service.pickled) if self.service.is_fresh else None

    def _answer(self) -> None:
        arguments = pickle.load(self.requests)
        self.state[0] = _State.BUSY
        signal.setitimer(signal.ITIMER_REAL, min(self.service.timeout, _LONGEST_TIMER))
        try:
            self.function = self.function or pickle.loads(self.service.pickled)
            reply = cloudpickle.dumps(self.function(*arguments))
        except Exception as error:
            reply = cloudpickle.dumps(error)
        signal.setitimer(signal.ITIMER_REAL, 0)
        sys.stdout.flush()
        self.replies.write(reply)
        self.replies.flush()
        self.state[0] = _State.USED_UP if self.service.is_fresh else _State.WAITING

    def _fork(self) -> int:
        """Returns its status, once it has ended with every process that it started."""
        self.state[0] = _State.WAITING
        if not (child := os.fork()):
            try:
                os.setsid()
                exit_with(self.owner)
                while self.state[0] == _State.WAITING:
                    self._answer()
            finally:
                os._exit(0)
        try:
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        finally:
            kill_group(child)

    def serve(self) -> None:
        # A request that came before this reply would be read again by every fork.
        _send(self.replies, None)
        while True:
            status = self._fork()
            if self.state[0] == _State.WAITING:
                return
            if self.state[0] == _State.BUSY and status == -signal.SIGALRM:
                _send(self.replies, timed_out(self.service.timeout))
            elif self.state[0] == _State.BUSY:
                ended = ProcessEndedError(f"it ended its process, with status {status}")
                _send(self.replies, ended)


def serve() -> None:
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        _Server().serve()


class _Helper:
    def __init__(self, service: _Service) -> None:
        self.service = service
        words = [sys.executable, "-c", f"import {__name__} as m; m.serve()"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        self.process: Any = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        _send(cast(IO[bytes], self.process.stdin), (os.getpid(), service))
        pickle.load(cast(IO[bytes], self.process.stdout))

    def __del__(self) -> None:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self.process.stdin.close()
            self.process.stdout.close()
            self.process.wait(2)


class Isolated:
    """Each thread that calls it keeps one helper process, until it calls another function.

    The helper imports `module` once. With `is_fresh`, it unpickles the function once too, and each
    call starts from that state. A `timeout` of zero is none.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        module: str,
        timeout: float = 0.0,
        is_fresh: bool = False,
    ) -> None:
        self._service = _Service(cloudpickle.dumps(function), module, timeout, is_fresh)

    def __call__(self, *arguments: Any) -> Any:
        helper = vars(_helpers).pop("last", None)
        if helper is None or helper.service != self._service:
            helper = _Helper(self._service)
        _send(helper.process.stdin, arguments)
        reply = pickle.load(helper.process.stdout)
        _helpers.last = helper
        if isinstance(reply, Exception):
            raise reply
        return reply
