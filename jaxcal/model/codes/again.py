"""For a prediction that the calibration's code cannot make: another code gives the new rows."""

import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, pytree
from jaxcal.model.codes.base import Code
from jaxcal.model.layout import Layout
from jaxcal.model.rows import Prepared, Rows, Sites
from jaxcal.model.terms.base import Term
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator


@pytree
class RunAgain(Code):
    """The `calibrated` code, which may be an emulator, still gives the observed rows. Its errors
    count there, and not at the new rows, which the `direct` one gives."""

    direct: Code
    calibrated: Code
    first_sites: dict[str, Sites]  # of each of the calibrated code's terms, at one observed row

    @classmethod
    def of(cls, direct: Code, calibrated: Code, observed: Rows) -> "RunAgain":
        first = {term.name: observed.sites[term.name].take(slice(1)) for term in calibrated.terms}
        return cls(direct, calibrated, first)

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.direct.layout

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.calibrated.terms

    @property
    def is_thread_safe(self) -> bool:
        return self.calibrated.is_thread_safe

    def own_sites(self, prepared: Prepared) -> dict[str, Sites]:
        count = len(prepared.table)
        return {
            name: Sites(np.repeat(sites.points, count, axis=0), np.zeros(count))
            for name, sites in self.first_sites.items()
        }

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        return self.direct.means(simulator, rows, thetas, work)

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return self.calibrated.arguments(simulator, rows, thetas, work)

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return self.calibrated.outputs(rows, arguments)
