"""Call a function in another process, so that it cannot end the job, as a Fortran STOP would."""

import contextlib
import functools
import mmap
import os
import pickle
import subprocess
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

import cloudpickle
import jax

from jaxcal.runtime.compute import float64_in_every_thread
from jaxcal.runtime.executors import exit_with

_ENDINGS = {"_exit", "abort", "kill", "killpg", "raise_signal", "ctypes", "cffi"}
# Packages that raise an exception where others would stop.
_SAFE = {"numpy", "scipy", "jax", "jaxlib", "jaxcal", "pandas", "pvlib", "numpyro"}
_SAFE |= sys.stdlib_module_names - {"ctypes", "_ctypes"}
_helpers = threading.local()


class ProcessEndedError(RuntimeError):
    pass


def is_installed_file(file: str) -> bool:
    return file.startswith(sys.base_prefix) or "-packages" in file


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _is_own(module: types.ModuleType | None) -> bool:
    file = getattr(module, "__file__", None) or ".py"
    is_safe = getattr(module, "__name__", "").partition(".")[0] in _SAFE
    return file.endswith(".py") and not (is_installed_file(file) or is_safe)


def _parts(value: Any) -> list[Any]:
    """What calling or using a user's own `value` may reach."""
    if isinstance(value, types.FunctionType):
        names = set(_names(value.__code__))
        used = [
            own for name, own in value.__globals__.items() if name in names and name.isidentifier()
        ]
        used += [sys.modules[name] for name in names & sys.modules.keys() - _SAFE]
        with contextlib.suppress(ValueError):
            used += [cell.cell_contents for cell in value.__closure__ or ()]
        for module in used:  # of the user's own modules, only what the function names
            if isinstance(module, types.ModuleType) and _is_own(module):
                used += [
                    v
                    for k, v in vars(module).items()
                    if k in names and not any(v is u for u in used)
                ]
        return [*used, *(value.__defaults__ or ())]
    if isinstance(value, types.ModuleType):
        return []
    if hasattr(value, "beside"):
        return [
            value.function,
            *(v for own in value.beside.values() for v in vars(own).values() if callable(v)),
        ]
    attributes = {k: v for k, v in getattr(value, "__dict__", {}).items() if k != "__builtins__"}
    return [*attributes.values(), type(value)]


def reaches_foreign_code(value: Any, seen: set[int] | None = None) -> bool:
    """Whether a function uses compiled code, an unknown package, or a call that ends a process."""
    seen = set() if seen is None else seen
    if id(value) in seen:
        return False
    seen.add(id(value))
    if isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, dict | list | tuple):
        parts = list(value.values() if isinstance(value, dict) else value)[:100]
    elif type(value).__name__ == "fortran" or getattr(value, "__name__", "") in ("_exit", "abort"):
        return True
    else:
        is_module = isinstance(value, types.ModuleType)
        home = value.__name__ if is_module else getattr(value, "__module__", type(value).__module__)
        if str(home).partition(".")[0] in _SAFE and not hasattr(value, "beside"):
            return False
        if not (hasattr(value, "beside") or _is_own(value if is_module else sys.modules.get(home))):
            return True
        if isinstance(value, types.FunctionType) and _ENDINGS & set(_names(value.__code__)):
            return True
        parts = _parts(value)
    return any(reaches_foreign_code(own, seen) for own in parts)


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(cloudpickle.dumps(message))
    stream.flush()


def _answer(pickled: bytes, requests: IO[bytes], replies: IO[bytes], busy: mmap.mmap) -> None:
    function = None
    while True:
        arguments = pickle.load(requests)
        busy[0] = 1
        try:
            with jax.enable_x64(True), float64_in_every_thread():
                function = function or pickle.loads(pickled)
                reply = cloudpickle.dumps(jax.device_get(function(*arguments)))
        except Exception as error:
            known = type(error).__module__.partition(".")[0] in _SAFE
            reply = cloudpickle.dumps(error if known else RuntimeError(repr(error)))
        replies.write(reply)
        replies.flush()
        busy[0] = 0


def serve() -> None:
    """The helper process. A fork of it makes the calls, so that a new one is soon at hand."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    (owner, pickled), busy = pickle.load(requests), mmap.mmap(-1, 1)
    _send(replies, None)  # a request that came before this would be read again by every fork
    while True:
        if not (child := os.fork()):
            exit_with(owner)
            try:
                _answer(pickled, requests, replies, busy)
            finally:
                os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if not busy[0]:
            return
        busy[0] = 0
        _send(replies, ProcessEndedError(f"it ended its process, with status {status}"))


class _Helper:
    def __init__(self, pickled: bytes) -> None:
        self.pickled, words = pickled, [sys.executable, "-c", f"import {__name__} as m; m.serve()"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        self.process: Any
        self.process = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        _send(cast(IO[bytes], self.process.stdin), (os.getpid(), pickled))
        pickle.load(cast(IO[bytes], self.process.stdout))

    def __del__(self) -> None:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self.process.stdin.close()
            self.process.stdout.close()
            self.process.wait(2)


class Isolated:
    """Each thread that calls it keeps one helper process, until it calls another function."""

    def __init__(self, function: Any) -> None:
        self.pickled = cloudpickle.dumps(function)

    def __call__(self, *arguments: Any) -> Any:
        helper = vars(_helpers).pop("last", None)
        if helper is None or helper.pickled != self.pickled:
            helper = _Helper(self.pickled)
        _send(helper.process.stdin, arguments)
        reply, _helpers.last = pickle.load(helper.process.stdout), helper
        if isinstance(reply, Exception):
            raise reply
        return reply


def guarded(function: Any, wrapper: Callable[[Any], Any] = lambda function: function) -> Any:
    """The wrapped function in a process of its own, if it might need one and can be sent there."""
    if hasattr(os, "fork") and reaches_foreign_code(function):
        with contextlib.suppress(pickle.PicklingError, TypeError, ValueError, AttributeError):
            return Isolated(wrapper(function))
    return wrapper(function)
