"""An emulator of whole runs in place of the code: f(θ) = centre + basis × scores(θ).

The scores are normal, given the runs. The likelihood integrates them out (`model/coupling.py`).
A prediction takes them at a drawn value, for each posterior draw.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, pytree
from jaxcal.gp.sketch import Sketch
from jaxcal.gp.surface import Moments, Surface, moments_at
from jaxcal.model.codes.base import Code
from jaxcal.model.layout import Layout
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Axes, Level, Prepared, Rows, Sites
from jaxcal.model.terms.base import DiagonalTerm, Term
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator


@pytree
class Truncation(DiagonalTerm):
    """What the components leave out. A site's point holds its row's centre and basis."""

    loadings: dict[int, Floats]  # for each output: row × (truncation, centre, components)

    name = "emulator"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        return False  # it comes with its code

    def sd(self, hyper: Values) -> float:
        return 1.0

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        found = np.zeros((len(prepared.rows), next(iter(self.loadings.values())).shape[1]))
        for number in np.unique(prepared.outputs):
            is_own = prepared.outputs == number
            found[is_own] = np.asarray(self.loadings[number])[prepared.rows[is_own]]
        return Sites(found[:, 1:], found[:, 0])


def centre_and_basis(rows: Rows) -> tuple[Array, Array]:
    """The basis is row × component."""
    points = rows.sites[Truncation.name].points
    return points[:, 0], points[:, 1:]


@pytree
class RunEmulator(Code):
    """The first surface is the calibration's. A prediction adds one for its own rows."""

    surfaces: tuple[Surface, ...]
    parameters: tuple[Axes, ...]  # for each surface
    truncation: Truncation
    errors: Floats | None = None  # of the scores, if they are drawn: posterior draw × component

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.truncation,)

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return Layout.flat(self.parameters[0].names)

    def _unit(self, thetas: Values, number: int, xp: Any = np) -> Array:
        axes = self.parameters[number]
        return axes.box.to_unit(xp.stack([thetas[name] for name in axes.names], -1))

    def moments(self, thetas: Columns, number: int = 0) -> Moments:
        return moments_at(self.surfaces[number], np.asarray(self._unit(thetas, number)))

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        each = [self.moments(thetas, number).means for number in range(len(self.surfaces))]
        scores = np.hstack(each) + (0.0 if self.errors is None else self.errors)
        return np.asarray(self.outputs(rows, {"scores": scores}))

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        means, sds, _ = map(np.asarray, self.moments(thetas))
        errors = 0.0 if self.errors is None else self.errors[:, : means.shape[1]]
        return {"scores": means + errors, "sds": sds}

    def traced_arguments(self, thetas: Values) -> Values:
        means, sds, _ = self.surfaces[0].moments(self._unit(thetas, 0, jnp))
        return {"scores": means, "sds": sds}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        centre, basis = centre_and_basis(rows)
        return centre + arguments["scores"][:, : basis.shape[1]] @ basis.T

    def sketched(self, thetas: Columns) -> Self:
        sketch = Sketch.around(self.surfaces[0], np.asarray(self._unit(thetas, 0)))
        return replace(self, surfaces=(sketch,))

    def without_drawn_errors(self) -> Self:
        return replace(self, errors=None)
