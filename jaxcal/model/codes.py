"""The code f(x, θ) as a model sees it: compiled into the likelihood, or called from the host."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, pytree, static
from jaxcal.model.families import FAMILIES, TINY
from jaxcal.model.layout import Layout
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Prepared, Rows
from jaxcal.model.terms.base import Term
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator, TracedFunction
from jaxcal.simulators.batch import evaluate_compiled, operations_in


def rho(hyper: Values) -> Array | float:
    """The factor on the code's output."""
    return hyper.get("discrepancy_rho", 1.0)


class Code(ABC):
    """It takes θ by flat names, and gives each output on the scale of that output's family."""

    is_traceable: ClassVar[bool] = True
    layout: Layout  # of θ, as `outputs` takes it

    @property
    def terms(self) -> tuple[Term, ...]:
        """Its own uncertainty."""
        return ()

    @property
    def is_thread_safe(self) -> bool:
        """Whether compiled functions that hold it may run side by side."""
        return True

    def of_output(self, number: int) -> "Code":
        return self

    def rows(self, prepared: Prepared) -> Rows:
        """With all that `means` needs."""
        ones = np.ones(len(prepared.table))
        return Rows(prepared.batch, {term.name: term.sites(prepared, ones) for term in self.terms})

    @abstractmethod
    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        """θ × row, on the host."""

    def means_in_batches(
        self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace, size: int
    ) -> Iterator[Floats]:
        """The same, `size` rows at a time. A series is simulated only once."""
        step = rows.batch.piece(size)
        for start in range(0, len(rows), step):
            means = self.means(simulator, rows.take(slice(start, start + step)), thetas, work)
            yield from (means[:, at : at + size] for at in range(0, means.shape[1], size))

    def arguments(
        self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        """What compiled functions are given for these θ."""
        return self.layout.packed(thetas)

    def traced_arguments(self, thetas: Values) -> Values:
        """The same in compiled code, from θ as its `layout` packs it."""
        return thetas

    @abstractmethod
    def outputs(self, rows: Rows, arguments: Values) -> Array:
        """θ × row, in compiled code: what is known exactly, and so is not one of its `terms`."""

    def exact_part(self, means: Floats) -> Floats | float:
        """The part of `means` that `outputs` gives."""
        return means


@pytree
class DirectCode(Code):
    """The code itself, with no emulator."""

    layout: Layout = static(default=Layout(()))
    logged: tuple[bool, ...] = static(default=(False,))  # for each output

    def _linked(self, values: Any, rows: Rows, xp: Any) -> Any:
        if not any(self.logged):
            return values
        is_log = all(self.logged) or xp.array(self.logged)[rows.batch.outputs]
        return xp.where(is_log, xp.log(xp.maximum(values, TINY)), values)


@pytree
class CompiledCode(DirectCode):
    function: TracedFunction = static(kw_only=True)

    @property
    def is_thread_safe(self) -> bool:
        return not operations_in(self.function).factorises_in_batches

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        values = evaluate_compiled(self.function, rows.batch, self.layout.packed(thetas))
        return self._linked(values, rows, np)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return self._linked(rows.batch.traced(self.function, arguments), rows, jnp)


@pytree
class HostCode(DirectCode):
    """JAX cannot trace it, so it is called first, and its outputs stand in for θ."""

    is_traceable = False

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        values = rows.batch.untraced(simulator, self.layout.packed(thetas), work)
        return self._linked(values, rows, np)

    def arguments(
        self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return {"outputs": self.means(simulator, rows, thetas, work)}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return arguments["outputs"]


def direct_code(problem: Problem) -> Code:
    logged = tuple(FAMILIES[own.noise.family].is_log for own in problem.errors)
    if (traced := problem.simulator.traced) is None:
        return HostCode(problem.layout, logged)
    return CompiledCode(problem.layout, logged, function=traced)
