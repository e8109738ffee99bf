"""Give a function a process of its own if it might end the job, as a Fortran STOP would."""

import contextlib
import functools
import os
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax

from jaxcal.runtime.compute import float64_in_every_thread
from jaxcal.runtime.processes import Isolated

_ENDINGS = {"_exit", "abort", "kill", "killpg", "raise_signal", "ctypes", "cffi"}
# Packages that raise an exception where others would stop.
_SAFE = {"numpy", "scipy", "jax", "jaxlib", "jaxcal", "pandas", "pvlib", "numpyro"}
_SAFE |= sys.stdlib_module_names - {"ctypes", "_ctypes"}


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


class _InFloat64:
    """A function in its helper process. It is unpickled late, since that may make JAX arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._pickled = cloudpickle.dumps(function)

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        return pickle.loads(self._pickled)

    def __call__(self, *arguments: Any) -> Any:
        try:
            with jax.enable_x64(True), float64_in_every_thread():
                return jax.device_get(self._function(*arguments))
        except Exception as error:
            if type(error).__module__.partition(".")[0] in _SAFE:
                raise
            raise RuntimeError(repr(error)) from None


def guarded(function: Any, wrapper: Callable[[Any], Any] = lambda function: function) -> Any:
    """The wrapped function in a process of its own, if it might need one and can be sent there."""
    if hasattr(os, "fork") and reaches_foreign_code(function):
        with contextlib.suppress(pickle.PicklingError, TypeError, ValueError, AttributeError):
            return Isolated(_InFloat64(wrapper(function)), __name__)
    return wrapper(function)
