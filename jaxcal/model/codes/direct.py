"""The code itself: compiled into the likelihood, or called from the host."""

from typing import Any

from jaxcal.arrays import Array, Columns, Floats, Values, namespace, pytree, static
from jaxcal.model.codes.base import Code
from jaxcal.model.families import family_named
from jaxcal.model.layout import Layout
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Rows
from jaxcal.model.scales import Scale
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator, TracedFunction
from jaxcal.simulators.batch import evaluate_compiled, operations_in


@pytree
class DirectCode(Code):
    layout: Layout = static()
    scales: tuple[Scale, ...] = static()  # for each output

    def _latent(self, values: Any, rows: Rows) -> Any:
        first = self.scales[0]
        latent = first.to_latent(values)
        for number, scale in enumerate(self.scales):
            if scale != first:
                is_own = rows.batch.outputs == number
                latent = namespace(values).where(is_own, scale.to_latent(values), latent)
        return latent


@pytree
class CompiledCode(DirectCode):
    function: TracedFunction = static()

    @property
    def is_thread_safe(self) -> bool:
        return not operations_in(self.function).factorises_in_batches

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        values = evaluate_compiled(self.function, rows.batch, self.layout.packed(thetas))
        return self._latent(values, rows)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return self._latent(rows.batch.traced(self.function, arguments), rows)


@pytree
class HostCode(DirectCode):
    """JAX cannot trace it, so it is called first, and its outputs stand in for θ."""

    is_traceable = False

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        values = rows.batch.untraced(simulator, self.layout.packed(thetas), work)
        return self._latent(values, rows)

    def arguments(
        self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return {"outputs": self.means(simulator, rows, thetas, work)}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return arguments["outputs"]


def direct_code(problem: Problem) -> Code:
    scales = tuple(family_named(errors.noise.family).scale for errors in problem.errors)
    if (traced := problem.simulator.traced) is None:
        return HostCode(problem.layout, scales)
    return CompiledCode(problem.layout, scales, traced)
