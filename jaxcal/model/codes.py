"""The code f(x, θ) as a model sees it: compiled into the likelihood, or called from the host."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, pytree, static
from jaxcal.model.rows import Prepared, Rows
from jaxcal.model.terms.base import Term
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator, TracedFunction
from jaxcal.simulators.batch import evaluate_compiled


def rho(hyper: Values) -> Array | float:
    """The factor on the code's output."""
    return hyper.get("discrepancy_rho", 1.0)


class Code(ABC):
    is_traceable: ClassVar[bool] = True

    @property
    def terms(self) -> tuple[Term, ...]:
        """Its own uncertainty."""
        return ()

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
        return thetas

    @abstractmethod
    def outputs(self, rows: Rows, arguments: Values) -> Array:
        """θ × row, in compiled code: what is known exactly, and so is not one of its `terms`."""

    def exact_part(self, means: Floats) -> Floats | float:
        """The part of `means` that `outputs` gives."""
        return means


@pytree
class CompiledCode(Code):
    function: TracedFunction = static()

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        return evaluate_compiled(self.function, rows.batch, thetas)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return rows.batch.traced(self.function, arguments)


@pytree
class HostCode(Code):
    """JAX cannot trace it, so it is called first, and its outputs stand in for θ."""

    is_traceable = False

    def means(self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace) -> Floats:
        return rows.batch.untraced(simulator, thetas, work)

    def arguments(
        self, simulator: Simulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return {"outputs": self.means(simulator, rows, thetas, work)}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return arguments["outputs"]


def direct_code(simulator: Simulator) -> Code:
    """The code itself, with no emulator."""
    return HostCode() if simulator.traced is None else CompiledCode(simulator.traced)
