"""The code itself: compiled into the likelihood, or called from the host."""

from abc import abstractmethod
from typing import Any

import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, length, namespace, pytree, static
from jaxcal.model.codes.base import Code
from jaxcal.model.constraints import Constraints
from jaxcal.model.families import family_named
from jaxcal.model.layout import Layout
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Rows
from jaxcal.model.scales import Scale
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator, TracedFunction
from jaxcal.simulators.batch import evaluate_compiled, operations_in


@pytree
class DirectCode(Code):
    layout: Layout = static()
    scales: tuple[Scale, ...] = static()  # for each output
    constraints: Constraints = static()

    @abstractmethod
    def _called(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        """θ × row, on the data's scale."""

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        """NaN outside the constraints, where the code is not called."""
        if not self.constraints or (is_inside := self.constraints.hold(thetas)).all():
            return self._latent(self._called(simulator, rows, thetas, work), rows)
        values = np.full((len(is_inside), len(rows)), np.nan)
        if is_inside.any():
            inside = {name: column[is_inside] for name, column in thetas.items()}
            values[is_inside] = self._called(simulator, rows, inside, work)
        return self._latent(values, rows)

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

    def _called(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        self.count_compiled(simulator, rows, length(thetas))
        return evaluate_compiled(self.function, rows.batch, self.layout.packed(thetas))

    def count_compiled(self, simulator: BaseSimulator, rows: Rows, thetas: int) -> None:
        simulator.calls.spend(thetas * rows.batch.calls)

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        self.count_compiled(simulator, rows, length(thetas))
        return self.layout.packed(thetas)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return self._latent(rows.batch.traced(self.function, arguments), rows)


@pytree
class HostCode(DirectCode):
    """JAX cannot trace it, so it is called first, and its outputs stand in for θ."""

    is_traceable = False

    def _called(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        return rows.batch.untraced(simulator, self.layout.packed(thetas), work)

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return {"outputs": self.means(simulator, rows, thetas, work)}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return arguments["outputs"]


def host_code(problem: Problem) -> HostCode:
    scales = tuple(family_named(errors.noise.family).scale for errors in problem.errors)
    return HostCode(problem.layout, scales, problem.constraints)


def direct_code(problem: Problem) -> Code:
    host = host_code(problem)
    if (traced := problem.simulator.traced) is None:
        return host
    return CompiledCode(host.layout, host.scales, host.constraints, traced)
