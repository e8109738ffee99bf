"""Call a user's function f(x, theta), and say clearly when it is the call that is wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Indices, Values, length
from jaxcal.errors import InputError, suggestion
from jaxcal.runtime.journal import Journal, digest
from jaxcal.simulators.base import Function, Point


@jax.tree_util.register_pytree_node_class
class _Named(dict):
    """A dict that says which name is missing. It is a pytree, so `odeint` and diffrax take it."""

    def __init__(self, values: Any = (), setting: str = "names") -> None:
        super().__init__(values)
        self.setting = setting

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"The simulator asks for '{name}', which is not among its {self.setting}. "
            f"{suggestion(str(name), self)}"
        )

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, ...], str]]:
        return [self[name] for name in sorted(self)], (tuple(sorted(self)), self.setting)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[tuple[str, ...], str], values: list[Any]) -> "_Named":
        return cls(zip(fixed[0], values, strict=True), fixed[1])


@dataclass(frozen=True)
class Traced:
    """Equal for the same function, so that a second calibration compiles nothing."""

    function: Function

    def __call__(self, x: Values, theta: Values | Point) -> Array:
        return self.function(_Named(x, "inputs"), _Named(theta, "parameters"))


@dataclass(frozen=True)
class Refusal:
    """Stands for a function that is not at hand, so that its result can still be opened."""

    message: str

    def __call__(self, x: Values, theta: Values) -> NoReturn:
        raise InputError(self.message)


class _ShapeError(InputError):
    pass


def call(function: Function, x: Columns, theta: Point, broadcast: bool = True) -> Floats:
    """The outputs at `x` and `theta`. With `broadcast`, one number serves for all rows."""
    # Copies, so that a function which works in place cannot alter the data.
    columns, rows = {name: np.array(column) for name, column in x.items()}, length(x)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        output = np.array(Traced(function)(columns, theta), float)
    if output.shape != (rows,) and (output.ndim or not (broadcast or rows == 1)):
        raise _ShapeError(
            f"The simulator returned an array of shape {output.shape} for {rows} rows. "
            "It must return one value a row."
        )
    return np.broadcast_to(output, rows)


def attempt(function: Function, x: Columns, theta: Point) -> Floats | Exception:
    """As `call`, but what the function itself raises is returned."""
    try:
        return call(function, x, theta)
    except InputError:
        raise
    except Exception as error:
        return error


def run_one(function: Function, parameters: Sequence[str], point: Point, _: str) -> float | str:
    """The output at one `point`, or the story of its failure."""
    x = {name: np.array([value]) for name, value in point.items() if name not in parameters}
    outcome = attempt(function, x, {name: point[name] for name in parameters})
    if isinstance(outcome, Exception):
        return f"raised {type(outcome).__name__}: {outcome}"
    return float(outcome[0]) if np.isfinite(outcome[0]) else f"returned {outcome[0]}."


class Counted:
    """The calls of an examination: on chosen rows of `prepared`, at one of `thetas`."""

    def __init__(self, function: Function, prepared: Columns, thetas: list[Point]) -> None:
        self.function, self.prepared, self.thetas = function, prepared, thetas
        self.count, self._journal, self._identity, self._broadcast = 0, Journal(), "", True

    def keep_in(self, journal: Journal, identity: str) -> None:
        """For a costly code, which may take one row at a time. A resumed job repeats no call."""
        self._journal, self._identity, self._broadcast = journal, identity, False

    def __call__(self, rows: Indices, theta: int) -> Floats | None:
        return self._outputs({name: self.prepared[name][rows] for name in self.prepared}, theta)

    def _outputs(self, x: Columns, theta: int) -> Floats | None:
        def compute() -> list[Floats]:
            try:
                return [call(self.function, x, self.thetas[theta], self._broadcast)]
            except Exception as error:
                if type(error) is InputError:
                    raise
                return []

        self.count += 1
        key = digest(self._identity, self.count, self.thetas[theta], *x.values())
        return next(iter(self._journal.remember(key, compute)), None)

    def knows_time(self, series: Sequence[Indices], outputs: Floats) -> bool:
        """Whether an input rises like a clock, or the first series' `outputs` follow its stamps."""
        x = {name: column[series[0]] for name, column in self.prepared.items()}
        if any((np.diff(x[name]) > 0).all() for name in x if name != "time"):
            return True
        if "time" not in x:
            return False
        slower = self._outputs(x | {"time": 2 * x["time"] - x["time"][0]}, 0)
        return slower is None or not np.array_equal(slower, outputs, equal_nan=True)
