"""Count a job's compiled calls and the steps of their loops, from JAX and not from jaxcal.

    python -m benchmarks.counting CONFIG

It prints the counts as JSON. JAX has no public way to see each call, so this replaces two of its
private functions, and therefore needs a process of its own.
"""

import json
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
from jax._src import pjit
from jax.extend import core

import jaxcal


def _inner_programs(equation: Any) -> Iterator[Any]:
    for value in jax.tree.leaves(equation.params):
        if isinstance(inner := getattr(value, "jaxpr", value), core.Jaxpr):
            yield inner


def loop_steps(program: Any) -> float:
    """At most, one after another. Infinite if the length of a loop is not known beforehand."""
    steps = 0.0
    for equation in program.eqns:
        inside = sum(map(loop_steps, _inner_programs(equation)))
        if equation.primitive.name == "while":
            return float("inf")
        is_loop = equation.primitive.name == "scan"
        steps += equation.params["length"] * (1 + inside) if is_loop else inside
    return steps


def lowers_for_cuda(program: Any) -> bool:
    """With no call back to the host, and none to the CPU's LAPACK."""
    shapes = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in program.in_avals]
    traced = jax.jit(core.jaxpr_as_fun(program)).trace(*shapes)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return "callback" not in text and "lapack" not in text


def counted(config: str) -> dict[str, Any]:
    calls: Counter[tuple[str, Any]] = Counter()
    execute = pjit._pjit_call_impl_python

    def recorded(*arguments: Any, **parameters: Any) -> Any:
        calls[parameters["name"], parameters["jaxpr"]] += 1
        return execute(*arguments, **parameters)

    pjit._pjit_call_impl_python = recorded
    pjit._get_fastpath_data = lambda *_, **__: None  # which would bypass Python from then on
    with tempfile.TemporaryDirectory() as folder:
        fit = jaxcal.run(config, output=folder)
    by_name: Counter[str] = Counter()
    for (name, _), count in calls.items():
        by_name[name] += count
    with jax.enable_x64(True):
        lowered = sum(lowers_for_cuda(program) for _, program in list(calls))
    return {
        "calls": by_name.total(),
        "device_calls": fit.info["device_calls"],
        "loop steps": sum(count * loop_steps(own.jaxpr) for (_, own), count in calls.items()),
        "programs": len(calls),
        "lowered for CUDA": lowered,
        "by name": by_name,
        "converged": fit.converged,
        "parameters": fit.info["parameters"],
    }


if __name__ == "__main__":
    print(json.dumps(counted(sys.argv[1])))
