"""Keep a user's function inside a result, without pickles.

Source text is the lasting form. A traced function is also kept as an exported JAX program, for
when the source is unknown or reads files that have since gone.
"""

import ast
import base64
import inspect
import json
import re
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, lru_cache
from importlib import import_module
from importlib.util import decode_source
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np

from jaxcal.errors import InputError, suggestion
from jaxcal.simulators.base import Function
from jaxcal.simulators.calling import Deferred

NOT_STORED = "it could not be written as source"
CHANGED = "it no longer gives the outputs it was calibrated with"
_IMPORTING = threading.RLock()


class Source(TypedDict):
    name: str
    text: str
    siblings: dict[str, str]  # modules beside it that it imports, by relative path


def imported_names(text: str) -> Iterator[str]:
    """Every module that the `text` may import, inside its functions too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def read_source(path: Path) -> str:
    return decode_source(path.read_bytes())


def _file_of(name: str, folder: Path) -> Path | None:
    base = folder / name.replace(".", "/")
    return next(filter(Path.is_file, (base.with_suffix(".py"), base / "__init__.py")), None)


class FileFunction:
    """A function of a user's file. The modules `beside` it can be imported while it runs, and
    are otherwise forgotten, so that two projects may each have their own `helpers.py`."""

    def __init__(self, text: str, path: Path, name: str) -> None:
        self.origin, self.beside = (text, path, name), dict[str, types.ModuleType]()
        module, before = types.ModuleType("jaxcal_user_code"), set(sys.modules)
        module.__file__, pending, self._imports_late = str(path), [text], False
        self.beside[module.__name__] = module  # dataclasses look their module up while it loads
        with self._importable(), jax.enable_x64(True):
            try:
                exec(compile(text, path, "exec"), module.__dict__)
                for source in pending:
                    self._imports_late |= bool(re.search(r"(?m)^[ \t]+(from|import) ", source))
                    for other in imported_names(source):
                        if (
                            (file := _file_of(other, path.parent))
                            and file != path
                            and read_source(file) not in pending
                        ):
                            pending.append(read_source(file))
                            with suppress(ImportError):
                                import_module(other)
            finally:
                for other in set(sys.modules) - before:
                    file = _file_of(other, path.parent)
                    if file and str(file) == getattr(sys.modules[other], "__file__", None):
                        self.beside[other] = sys.modules[other]
        del self.beside[module.__name__]
        if not callable(function := vars(module).get(name)):
            known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(f"{path}: there is no function '{name}'. {suggestion(name, known)}")
        self.function = function

    @contextmanager
    def _importable(self) -> Iterator[None]:
        folder = str(self.origin[1].parent)
        with _IMPORTING:
            hidden = {name: sys.modules[name] for name in self.beside if name in sys.modules}
            sys.modules.update(self.beside)
            sys.path.insert(0, folder)
            try:
                yield
            finally:
                sys.path.remove(folder)
                for name in self.beside:
                    sys.modules.pop(name, None)
                sys.modules.update(hidden)

    def __call__(self, *arguments: Any) -> Any:
        with self._importable() if self._imports_late else nullcontext():
            return self.function(*arguments)

    @cached_property
    def source(self) -> Source:
        text, path, name = self.origin
        files = sorted(Path(str(own.__file__)) for own in self.beside.values())
        siblings = {own.relative_to(path.parent).as_posix(): read_source(own) for own in files}
        return Source(name=name, text=text, siblings=siblings)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Another process loads the file itself, since what it holds may not be picklable."""
        return _loaded_once, (json.dumps(self.source), self.origin[1])


@lru_cache(maxsize=4)
def _loaded_once(text: str, path: Path) -> FileFunction:
    source = json.loads(text)
    return (
        FileFunction(source["text"], path, source["name"])
        if path.is_file()
        else from_source(source)
    )


def from_file(path: Path, name: str, key: str) -> tuple[Callable[..., Any], Source]:
    """`key` is the one in the config that names them."""
    try:
        text = read_source(path)
    except (OSError, SyntaxError, UnicodeError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: {cause}. Check {key}.") from None
    try:
        function = FileFunction(text, path.resolve(), name)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: loading it raised {type(error).__name__}: {error}") from error
    return function, function.source


def from_source(source: Source) -> FileFunction:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        for relative, text in source["siblings"].items():
            if not (path := (folder / relative).resolve()).is_relative_to(folder):
                raise ValueError(f"the module {relative} does not lie beside it")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        function = FileFunction(source["text"], folder / "simulator.py", source["name"])
    function.source = source
    return function


def export(
    function: Callable[..., Any],
    columns: Iterable[str],
    example: Mapping[str, Any],
    by_row: Container[str],
) -> str | None:
    """For a θ of the shapes in `example`, but that those `by_row` have one value a row."""
    (rows,) = jax.export.symbolic_shape("rows")
    x = dict.fromkeys(columns, jax.ShapeDtypeStruct((rows,), np.float64))
    theta = {
        name: jax.ShapeDtypeStruct((rows,) if name in by_row else np.shape(value), np.float64)
        for name, value in example.items()
    }
    try:
        with jax.enable_x64(True):
            program = jax.export.export(jax.jit(function), platforms=("cpu", "cuda"))(x, theta)
        return base64.b64encode(program.serialize()).decode()
    except Exception:
        return None  # not every traceable function works for any number of rows


def from_program(program: str) -> Callable[..., Any]:
    call = jax.export.deserialize(bytearray(base64.b64decode(program))).call
    return lambda x, theta: call(dict(x), {name: np.asarray(v, float) for name, v in theta.items()})


def loaders(
    source: Source | None, program: str | None
) -> Iterator[Callable[[], Callable[..., Any]]]:
    """The ways to get a stored function back, best first."""
    if source is not None:
        yield lambda: from_source(source)
    if program is not None:
        yield lambda: from_program(program)


def deferred(source: Source | None, path: Path) -> Function:
    def load() -> Function:
        reason = NOT_STORED
        try:
            if source is not None:
                return from_source(source)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
        raise InputError(unusable(path, reason))

    return Deferred(load)


def unusable(path: Path | str, reason: str) -> str:
    return (
        f"{path}: its Python simulator cannot be used ({reason}). Pass the original "
        "function: jaxcal.load(folder, simulator=f)."
    )
