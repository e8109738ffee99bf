"""What a model needs of its code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcal.arrays import Array, Columns, Floats, Values, length
from jaxcal.model.layout import Layout
from jaxcal.model.rows import Level, Prepared, Rows, Sites
from jaxcal.model.terms.base import Term
from jaxcal.runtime.schedule import map_over
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator


def rho(hyper: Values) -> Array | float:
    """The factor on the code's output."""
    return hyper.get("discrepancy_rho", 1.0)


class Evaluation(NamedTuple):
    """The code in compiled code: at one θ, or along a first axis at several."""

    outputs: Array  # what is known exactly, and so is not one of the code's terms
    arguments: Values  # only an emulator reads them again, for its covariance

    def as_several(self) -> "Evaluation":
        return jax.tree.map(lambda part: part[None], self)

    def at_each(self, function: Callable[["Evaluation"], Array]) -> Array:
        """Of several θ."""
        count = length(self.arguments) if self.arguments else len(self.outputs)
        outputs = jnp.broadcast_to(self.outputs, (count, self.outputs.shape[1]))
        return map_over(function, Evaluation(outputs, self.arguments))


class Code(ABC):
    """It takes θ by flat names, and gives each output on that output's latent scale."""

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

    def lean(self) -> "Code":
        """Without what only makes its `arguments`, so that a change in that compiles nothing."""
        return self

    def own_sites(self, prepared: Prepared) -> dict[str, Sites]:
        """All that it reads of these rows, beside their batch."""
        level = Level.uniform(len(prepared.table))
        return {term.name: term.sites(prepared, level) for term in self.terms}

    def rows(self, prepared: Prepared) -> Rows:
        """With all that `means` needs."""
        return Rows(prepared.batch, self.own_sites(prepared))

    @abstractmethod
    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        """θ × row, on the host."""

    def means_in_batches(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace, size: int
    ) -> Iterator[Floats]:
        """The same, `size` rows at a time. A series is simulated only once."""
        step = rows.batch.piece(size)
        for start in range(0, len(rows), step):
            means = self.means(simulator, rows.take(slice(start, start + step)), thetas, work)
            yield from (means[:, at : at + size] for at in range(0, means.shape[1], size))

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        """What compiled functions are given for these θ."""
        return self.layout.packed(thetas)

    def count_compiled(self, simulator: BaseSimulator, rows: Rows, thetas: int) -> None:
        """If compiled functions call the code itself, count their calls at so many `thetas`."""

    def traced_arguments(self, thetas: Values) -> Values:
        """The same in compiled code, from θ as its `layout` packs it."""
        return thetas

    @abstractmethod
    def outputs(self, rows: Rows, arguments: Values) -> Array:
        """θ × row, in compiled code."""

    def at(self, rows: Rows, arguments: Values) -> Evaluation:
        return Evaluation(self.outputs(rows, arguments), arguments)

    def at_one(self, rows: Rows, argument: Values) -> Evaluation:
        arguments = {name: value[None] for name, value in argument.items()}
        return Evaluation(self.outputs(rows, arguments)[0], argument)

    def exact_part(self, means: Floats) -> Floats | float:
        """The part of `means` that `outputs` gives."""
        return means

    def sketched(self, thetas: Columns) -> "Code":
        """A likeness that is quicker, if there is one, and that is best around these `thetas`."""
        return self

    def without_drawn_errors(self) -> "Code | None":
        """If its `means` hold a draw of its errors for each θ: the code without those."""
        return None
