"""Keep a user's function inside a result, without pickles.

Source text is the lasting form. A traced function is also kept as an exported JAX program, for
when the source is unknown or reads files that have since gone.
"""

import ast
import base64
import inspect
import linecache
import sys
import tempfile
import types
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np

from jaxcal.errors import InputError, suggestion


class Source(TypedDict):
    name: str
    text: str
    siblings: dict[str, str]  # modules beside it that it imports, by relative path


def _execute(text: str, path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The file's names, and the neighbouring modules it imported, which are then forgotten."""
    module = types.ModuleType("jaxcal_user_code")
    module.__file__ = str(path)
    before = set(sys.modules)
    sys.modules[module.__name__] = module  # dataclasses look their module up while it loads
    sys.path.insert(0, str(path.parent))
    siblings = {}
    try:
        with jax.enable_x64(True):
            exec(compile(text, path, "exec"), module.__dict__)
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]
        for name in set(sys.modules) - before:
            base = path.parent / name.replace(".", "/")
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            if file in (base.with_suffix(".py"), base / "__init__.py"):
                siblings[file.relative_to(path.parent).as_posix()] = _read(file)
                del sys.modules[name]
    return module.__dict__, dict(sorted(siblings.items()))


def _read(path: Path) -> str:
    from importlib.util import decode_source

    return decode_source(path.read_bytes())


def from_file(path: Path, name: str) -> tuple[Callable[..., Any], Source]:
    try:
        text = _read(path)
        names, siblings = _execute(text, path.resolve())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check simulator.function.") from None
    except Exception as error:
        raise InputError(f"{path}: loading it raised {type(error).__name__}: {error}") from error
    if not callable(names.get(name)):
        known = [key for key, value in names.items() if inspect.isfunction(value)]
        raise InputError(f"{path}: there is no function '{name}'. {suggestion(name, known)}")
    return names[name], Source(name=name, text=text, siblings=siblings)


def from_source(source: Source) -> Callable[..., Any]:
    with tempfile.TemporaryDirectory() as folder:
        for relative, text in source["siblings"].items():
            path = Path(folder, relative)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        return _execute(source["text"], Path(folder, "simulator.py"))[0][source["name"]]


def _expression(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return f"__import__('importlib').import_module({value.__name__!r})"
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return f"{_expression(np)}.array({_expression(value.tolist())}, {str(value.dtype)!r})"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, bool | int | float | str | None):
        return repr(value)
    if type(value) in (list, tuple):
        return f"{type(value).__name__}([{', '.join(map(_expression, value))}])"
    if type(value) is dict:
        return f"dict({_expression(list(value.items()))})"
    if _is_installed(value):
        return f"{_expression(sys.modules[value.__module__])}.{value.__name__}"
    raise TypeError(f"cannot write {type(value).__name__} as source")


def _is_installed(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    file = getattr(module, "__file__", None) or sys.base_prefix
    return (
        module is not None
        and module.__name__ != "__main__"
        and getattr(module, getattr(value, "__name__", ""), None) is value
        and (file.startswith(sys.base_prefix) or "-packages" in file)
    )


def _definition(function: types.FunctionType) -> ast.FunctionDef | ast.Lambda:
    code = function.__code__
    tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    (node,) = (
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
        == code.co_firstlineno
    )
    return node


def _write(name: str, value: Any, written: dict[str, str]) -> None:
    if name in written:
        return
    function = value if _is_installed(value) else inspect.unwrap(value)
    if not isinstance(function, types.FunctionType) or _is_installed(function):
        written[name] = f"{name} = {_expression(value)}"
        return
    written[name] = ""
    node = _definition(function)
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    scope = function.__globals__ | dict(zip(function.__code__.co_freevars, cells, strict=True))
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    node.args.defaults = [
        ast.parse(_expression(default), mode="eval").body for default in function.__defaults__ or ()
    ]
    if isinstance(node, ast.FunctionDef):
        node.name, node.decorator_list, node.returns = name, [], None
    used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    for other in sorted(used & scope.keys() - set(function.__code__.co_varnames)):
        _write(other, scope[other], written)
    written[name] = ("" if isinstance(node, ast.FunctionDef) else f"{name} = ") + ast.unparse(node)


def of_function(function: Callable[..., Any]) -> Source | None:
    """The function with all that it refers to, or None if that cannot be written as source."""
    written: dict[str, str] = {}
    try:
        _write("_simulator", function, written)
    except (TypeError, ValueError, SyntaxError):
        return None
    return Source(name="_simulator", text="\n".join(written.values()), siblings={})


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
    given: Callable[..., Any] | None, source: Source | None, program: str | None
) -> Iterator[Callable[[], Callable[..., Any]]]:
    """The ways to get a stored function back, best first."""
    if given is not None:
        yield lambda: given
        return
    if source is not None:
        yield lambda: from_source(source)
    if program is not None:
        yield lambda: from_program(program)
