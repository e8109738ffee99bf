"""Write a live function as source text, with all that it refers to."""

import ast
import functools
import inspect
import linecache
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.simulators.isolation import is_installed_file
from jaxcal.simulators.snapshot import Source, imported_names, read_source

Recipe = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]


def _interpolator_recipe(value: Any) -> Recipe | None:
    from scipy import interpolate

    if isinstance(value, interpolate.PPoly) and value.axis == 0:
        return interpolate.PPoly, (value.c, value.x, value.extrapolate), {}
    if isinstance(value, interpolate.BSpline) and value.axis == 0:
        return interpolate.BSpline, (*value.tck, value.extrapolate), {}
    if isinstance(value, interpolate.UnivariateSpline):
        return functools.partial, (interpolate.splev,), {"tck": value._eval_args, "ext": value.ext}
    edges = {key: getattr(value, key, None) for key in ("bounds_error", "fill_value")}
    if isinstance(value, interpolate.interp1d):
        kind = value._spline.k if value._kind == "spline" else value._kind
        return interpolate.interp1d, (value.x, value.y, kind, value.axis), edges
    if isinstance(value, interpolate.RegularGridInterpolator):
        return type(value), (value.grid, value.values, value.method), edges
    return None


def _recipe(value: Any) -> Recipe | None:
    """A call of an installed package that makes the `value` again."""
    if isinstance(value, functools.partial):
        return functools.partial, (value.func, *value.args), value.keywords
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.array, (value.tolist(), str(value.dtype)), {}
    if isinstance(value, np.poly1d):
        return np.poly1d, (value.coeffs,), {}
    if isinstance(value, pd.Series):
        return pd.Series, (value.tolist(), value.index.tolist()), {}
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame, (value.to_dict("list"), value.index.tolist()), {}
    if type(value).__module__.startswith("scipy.interpolate"):
        return _interpolator_recipe(value)
    return None


def _public_home(value: Any) -> str | None:
    """The installed module that gives `value`; a public one, since private ones get renamed."""
    # Before NumPy 2.2, a ufunc did not name its module.
    parts = (getattr(value, "__module__", None) or "numpy").split(".")
    for name in (".".join(parts[: count + 1]) for count in range(len(parts))):
        module = sys.modules.get(name)
        if name != "__main__" and getattr(module, getattr(value, "__name__", "?"), None) is value:
            return (
                name
                if is_installed_file(getattr(module, "__file__", None) or sys.base_prefix)
                else None
            )
    return None


def _definition(function: types.FunctionType) -> ast.FunctionDef | ast.Lambda:
    code = function.__code__
    linecache.checkcache(code.co_filename)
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


class _Writer:
    def __init__(self) -> None:
        self.lines: dict[str, str] = {}  # by the name that each defines, in the order to run them
        self.values: dict[str, Any] = {}
        self.siblings: dict[str, str] = {}

    def keep_module(self, name: str) -> None:
        """If it is the user's own, with the packages above it and the modules that it imports."""
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        if (
            not file.endswith(".py")
            or is_installed_file(file)
            or name.partition(".")[0] in ("jaxcal", "__main__")
        ):
            return
        relative = name.replace(".", "/") + (
            "/__init__.py" if Path(file).stem == "__init__" else ".py"
        )
        if relative not in self.siblings:
            self.siblings[relative] = text = read_source(Path(file))
            for other in (name.rpartition(".")[0], *imported_names(text)):
                self.keep_module(other)

    def expression(self, value: Any) -> str:
        if isinstance(value, types.ModuleType):
            self.keep_module(value.__name__)
            return f"__import__('importlib').import_module({value.__name__!r})"
        if type(value) is float and not np.isfinite(value):
            return f"float('{value}')"
        if type(value) in (bool, int, float, str, type(None)):
            return repr(value)
        if type(value) in (list, tuple):
            return f"{type(value).__name__}([{', '.join(map(self.expression, value))}])"
        if type(value) is dict:
            return f"dict({self.expression(list(value.items()))})"
        if home := _public_home(value):
            return f"{self.expression(sys.modules[home])}.{value.__name__}"
        if recipe := _recipe(value):
            return "{}(*{}, **{})".format(*map(self.expression, recipe))
        if isinstance(inspect.unwrap(value), types.FunctionType):
            self.define(name := f"_function_{len(self.values)}", value)
            return name
        raise TypeError(f"cannot write {type(value).__name__} as source")

    def define(self, name: str, value: Any) -> None:
        if name in self.values:
            if self.values[name] is not value:
                raise ValueError(f"{name} stands for two things")
            return
        self.values[name], function = value, inspect.unwrap(value)
        if not isinstance(function, types.FunctionType) or _public_home(value):
            self.lines[name] = f"{name} = {self.expression(value)}"
            return
        node = _definition(function)
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        scope = function.__globals__ | dict(zip(function.__code__.co_freevars, cells, strict=True))
        for argument in ast.walk(node.args):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        defaults = map(self.expression, function.__defaults__ or ())
        node.args.defaults = [ast.parse(own, mode="eval").body for own in defaults]
        if isinstance(node, ast.FunctionDef):
            node.name, node.decorator_list, node.returns = name, [], None
        used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        for other in sorted(used & scope.keys() - set(function.__code__.co_varnames)):
            self.define(other, scope[other])
        self.lines[name] = (
            "" if isinstance(node, ast.FunctionDef) else f"{name} = "
        ) + ast.unparse(node)
        for other in imported_names(self.lines[name]):
            self.keep_module(other)


def source_of(function: Callable[..., Any]) -> Source | None:
    """None if the `function` holds something that cannot be written as source."""
    writer = _Writer()
    try:
        writer.define("_simulator", function)
    except (TypeError, ValueError, SyntaxError, AttributeError, OSError):
        return None
    return Source(
        name="_simulator", text="\n".join(writer.lines.values()), siblings=writer.siblings
    )
