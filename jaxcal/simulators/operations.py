"""Operations in a user's JAX code that cannot be batched or run from several threads as they are.

On a CPU, a batched LAPACK call waits for XLA's pool of threads from inside that pool, so two at
once can deadlock. And XLA may run a callback on a thread of its own, where float64 is off.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend import core

from jaxcal.runtime.compute import float64_in_every_thread
from jaxcal.simulators.base import Function

Value = TypeVar("Value")

_FACTORISATIONS = {
    *("cholesky", "lu", "triangular_solve", "tridiagonal_solve", "tridiagonal", "hessenberg"),
    *("qr", "geqrf", "geqp3", "householder_product", "ormqr", "svd", "eig", "eigh", "schur"),
}
_CALLBACKS = {"pure_callback", "io_callback"}
_DTYPE_FAULT = "Expected: float64, Actual: float32"  # how JAX reports a callback on such a thread


class Operations(NamedTuple):
    factorises: bool = False
    factorises_in_batches: bool = False  # even for one θ
    calls_back: bool = False


def _equations(program: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if isinstance(inner := getattr(value, "jaxpr", value), core.Jaxpr):
                yield from _equations(inner)


def operations_of(function: Callable[..., Any], *arguments: Any) -> Operations:
    """Raises whatever the `function` does, if JAX cannot trace it at these `arguments`."""
    equations = list(_equations(jax.make_jaxpr(function)(*arguments).jaxpr))
    matrices = [own.invars[0].aval for own in equations if own.primitive.name in _FACTORISATIONS]
    return Operations(
        factorises=bool(matrices),
        factorises_in_batches=any(getattr(matrix, "ndim", 0) > 2 for matrix in matrices),
        calls_back=any(own.primitive.name in _CALLBACKS for own in equations),
    )


class CallingBack:
    """A traceable function with a callback, compiled for one θ at a time."""

    def __init__(self, function: Function) -> None:
        self._function, self._compiled = function, jax.jit(function)

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return CallingBack, (self._function,)

    def __call__(self, x: Any, theta: Any) -> Any:
        with float64_in_every_thread():
            return jax.device_get(self._compiled(x, theta))


def in_float64(call: Callable[[], Value]) -> Value:
    """Only a call that fails for lack of it gets float64 in threads that are not ours."""
    with jax.enable_x64(True):
        try:
            return call()
        except (RuntimeError, ValueError) as error:
            if _DTYPE_FAULT not in str(error):
                raise
        with float64_in_every_thread():
            return call()
