"""Call a user's function f(x, theta), and say clearly when it is the call that is wrong."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, Floats, Indices, Values, flattened, length
from jaxcal.errors import InputError, suggestion
from jaxcal.runtime.journal import Journal, digest
from jaxcal.runtime.processes import ProcessEndedError
from jaxcal.simulators import clocks
from jaxcal.simulators.base import ByRow, Function, Point
from jaxcal.simulators.examination import SINGLE_PRECISION
from jaxcal.simulators.operations import Operations, in_float64
from jaxcal.simulators.run_tables import ONLY_OUTPUT, RunTable, run_table
from jaxcal.simulators.tally import Tally

_MENDS = {
    "inputs": "If it is a column of the data, add it to simulator.inputs (to x, in the library).",
    "parameters": "If it is a parameter, give it a prior or a value.",
}


@jax.tree_util.register_pytree_node_class
class _Named(dict):
    """A dict that says which name is missing. It is a pytree, so `odeint` and diffrax take it."""

    def __init__(self, values: Any = (), setting: str = "names") -> None:
        super().__init__(values)
        self.setting = setting

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"The simulator asks for '{name}', which is not among its {self.setting}. "
            f"{suggestion(str(name), self)} {_MENDS.get(self.setting, '')}".rstrip()
        )

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], str]]:
        return type(self), (dict(self), self.setting)

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, ...], str]]:
        return [self[name] for name in sorted(self)], (tuple(sorted(self)), self.setting)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[tuple[str, ...], str], values: list[Any]) -> "_Named":
        return cls(zip(fixed[0], values, strict=True), fixed[1])


@dataclass(frozen=True)
class Traced:
    """Equal for the same function, so that a second calibration compiles nothing."""

    function: Function
    outputs: tuple[str, ...] = ()
    operations: Operations = field(default_factory=Operations)

    def __call__(self, x: Values, theta: Values | Point, xp: Any = jnp) -> Array:
        """One value a row, or if there are several `outputs`, output × row."""
        try:
            given = self.function(_Named(x, "inputs"), _Named(theta, "parameters"))
        except SystemExit as ended:
            raise ProcessEndedError(f"it ended its process, with status {ended.code}") from None
        if not isinstance(given, Mapping | pd.DataFrame):
            if len(self.outputs) > 1:
                example = ", ".join(f"'{name}': ..." for name in self.outputs)
                raise InputError(
                    f"The simulator returned a {type(given).__name__}, but several outputs are "
                    f"observed. It must return a mapping, as {{{example}}}."
                )
            return _a_value_a_row(given, length(x), "", xp)
        for name in self.outputs:
            if name not in given:
                hint = suggestion(name, map(str, given))
                raise InputError(f"The simulator returns no output '{name}'. {hint}")
        parts = [
            _a_value_a_row(given[name], length(x), f" of '{name}'", xp) for name in self.outputs
        ]
        if len(parts) == 1:
            return parts[0]
        return xp.stack([xp.broadcast_to(part, length(x)) for part in parts])


class _ShapeError(InputError):
    pass


def _real(given: Any, subject: str, xp: Any) -> Array:
    """An imaginary part that is only rounding, as after an inverse FFT, is dropped."""
    if np.ma.isMaskedArray(given):
        given = np.where(given.mask, np.nan, given.data)
    if not xp.iscomplexobj(given):
        return xp.asarray(given, float)
    values = xp.asarray(given)
    is_complex = abs(values.imag) > SINGLE_PRECISION * xp.nan_to_num(abs(values), posinf=0).max()
    if xp is np and is_complex.any():
        raise InputError(
            f"The simulator returned complex numbers{subject}, such as "
            f"{values[is_complex].flat[0]:.4g}. Return what was measured: the modulus, the phase, "
            "or the real and the imaginary part as two outputs. If they come from the root of a "
            "negative number, bound the priors."
        )
    return xp.asarray(xp.where(is_complex, np.nan, values.real), float)


def _a_value_a_row(given: Any, rows: int, subject: str, xp: Any) -> Array:
    output = _real(given, subject, xp)
    if output.ndim and output.shape != (rows,):
        raise _ShapeError(
            f"The simulator returned an array{subject} of shape {output.shape} for {rows} rows. "
            "It must return one value a row."
        )
    return output


@dataclass(frozen=True)
class Refusal:
    """Stands for a function that is not at hand, so that its result can still be opened."""

    message: str

    def __call__(self, x: Values, theta: Values) -> NoReturn:
        raise InputError(self.message)


class Deferred:
    """A stored function, whose source is run only when it is first called."""

    def __init__(self, load: Callable[[], Function]) -> None:
        self._load = load
        self._function: Function | None = None

    def __call__(self, *arguments: Any) -> Any:
        self._function = self._function or self._load()
        return self._function(*arguments)


def call(code: Traced, x: Columns, theta: Point, broadcast: bool = True) -> Floats:
    """The outputs at `x` and `theta`. With `broadcast`, one number serves for all rows."""
    # Copies, so that a function which works in place cannot alter the data.
    columns, rows = {name: np.array(column) for name, column in x.items()}, length(x)
    theta = {name: np.array(own) if np.ndim(own) else own for name, own in theta.items()}
    with np.errstate(all="ignore"):
        output = in_float64(lambda: np.array(code(columns, theta, np)))
    if not (output.ndim or broadcast or rows == 1):
        raise _ShapeError(f"The simulator returned one number for {rows} rows.")
    return output if output.ndim else np.broadcast_to(output, rows)


def on_rows(theta: Point, rows: Indices, is_series: bool) -> Point:
    """With each parameter by group cut to these `rows`, or for a series code to one value."""
    return {
        name: (float(own[rows[0]]) if is_series else own[rows]) if isinstance(own, ByRow) else own
        for name, own in theta.items()
    }


def attempt(code: Traced, x: Columns, theta: Point) -> Floats | Exception:
    """As `call`, but what the function itself raises is returned."""
    try:
        return call(code, x, theta)
    except InputError:
        raise
    except Exception as error:
        return error


def run_one(code: Traced, parameters: Sequence[str], point: Point, _: str) -> Floats | str:
    """The outputs at one `point`, or the story of its failure."""
    x = {name: np.array([value]) for name, value in point.items() if name not in parameters}
    outcome = attempt(code, x, {name: point[name] for name in parameters})
    if isinstance(outcome, Exception):
        return f"raised {type(outcome).__name__}: {outcome}"
    values = outcome[..., 0]
    return values if np.isfinite(values).all() else f"returned {values}."


def run_rows(code: Traced, x: Columns, theta: Point, _: str) -> Floats | str:
    """The observed outputs at all rows of `x`, or the story of their failure."""
    outcome = attempt(code, x, theta)
    if isinstance(outcome, Exception):
        return f"raised {type(outcome).__name__}: {outcome}"
    return outcome if np.isfinite(outcome).any() else "returned no finite value."


def _all_outputs(code: Traced, x: Columns, theta: Point) -> Columns:
    """The observed outputs, and any others that have one number a row."""
    returned: list[Any] = []

    def noting(*arguments: Any) -> Any:
        returned[:] = [code.function(*arguments)]
        return returned[0]

    found = np.atleast_2d(call(Traced(noting, code.outputs), x, theta))
    outputs = dict(zip(code.outputs or (ONLY_OUTPUT,), found, strict=True))
    for name, values in (
        returned[0].items() if isinstance(returned[0], Mapping | pd.DataFrame) else ()
    ):
        with suppress(TypeError, ValueError):
            outputs.setdefault(str(name), np.asarray(_a_value_a_row(values, length(x), "", np)))
    return outputs


def run_whole(
    code: Traced, x: Columns, series: Sequence[Indices], places: Columns, theta: Point, _: str
) -> RunTable | str:
    """All that the code gives for each of the `series` of rows, or the story of its failure."""
    outputs: Columns = {}
    for rows in series:
        try:
            found = _all_outputs(code, {name: own[rows] for name, own in x.items()}, theta)
        except InputError:
            raise
        except Exception as error:
            return f"raised {type(error).__name__}: {error}"
        for name, values in found.items():
            outputs.setdefault(name, np.full(length(x), np.nan))[rows] = values
    if not any(np.isfinite(outputs[name]).any() for name in code.outputs or outputs):
        return "returned no finite value."
    return run_table(places | outputs)


class Counted:
    """The calls of an examination: on chosen rows of `prepared`, at one of `thetas`."""

    def __init__(self, code: Traced, prepared: Columns, thetas: list[Point], tally: Tally) -> None:
        self.code, self.prepared, self.thetas = code, prepared, thetas
        self._tally = tally
        self.is_series = False  # so that a parameter by group is one number
        self.count, self._journal, self._identity, self._broadcast = 0, Journal(), "", True

    def keep_in(self, journal: Journal, identity: str) -> None:
        """For a costly code, which may take one row at a time. A resumed job repeats no call."""
        self._journal, self._identity, self._broadcast = journal, identity, False

    def __call__(self, rows: Indices, theta: int) -> Floats | None:
        x = {name: column[rows] for name, column in self.prepared.items()}
        return self._outputs(x, on_rows(self.thetas[theta], rows, self.is_series))

    def _outputs(self, x: Columns, theta: Point) -> Floats | None:
        def compute() -> list[Floats]:
            try:
                return [call(self.code, x, theta, self._broadcast)]
            except Exception as error:
                if type(error) is InputError:
                    raise
                return []

        self._tally.spend(1)
        self.count += 1
        key = digest(self._identity, self.count, flattened(theta), *x.values())
        return next(iter(self._journal.remember(key, compute)), None)

    def restarting_clock(self, series: Sequence[Indices], scatter: float) -> str:
        """In the first of the `series` that may have one."""
        for rows in series:
            x = {name: column[rows] for name, column in self.prepared.items()}
            if any(clocks.suspects(x)):
                run = partial(self._outputs, theta=on_rows(self.thetas[0], rows, True))
                return clocks.restarting_clock(x, run, scatter)
        return ""

    def knows_time(self, series: Sequence[Indices], outputs: Floats) -> bool:
        """Whether an input rises like a clock, or the first series' `outputs` follow its stamps."""
        x = {name: column[series[0]] for name, column in self.prepared.items()}
        if any((np.diff(x[name]) > 0).all() for name in x if name != "time"):
            return True
        if "time" not in x:
            return False
        theta = on_rows(self.thetas[0], series[0], True)
        slower = self._outputs(x | {"time": 2 * x["time"] - x["time"][0]}, theta)
        return slower is None or not np.array_equal(slower, outputs, equal_nan=True)
