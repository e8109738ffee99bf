"""The kinds of emulator, and the choice between them."""

import pandas as pd

from jaxcal.emulation.base import DesignedEmulation, Emulation
from jaxcal.emulation.rows import RowEmulation
from jaxcal.emulation.whole import WholeEmulation
from jaxcal.errors import InputError
from jaxcal.model.codes.base import Code
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace

EMULATIONS: dict[str, type[DesignedEmulation]] = {
    "rows": RowEmulation,
    "parameters": WholeEmulation,
}


def code_of(
    problem: Problem, emulation: Emulation | None, workspace: Workspace
) -> tuple[Code, Emulation | None]:
    """The code as the model takes it. An `emulation` that is already made is used again."""
    if problem.emulator is None:
        return direct_code(problem), None
    if emulation is None:
        if problem.emulator.sequential_runs and not problem.simulator.has_code:
            note = "With no code to call, `jaxcal design` proposes the sequential runs."
            workspace.notes.append(note)
        emulation = EMULATIONS[problem.emulator.over or "rows"].of(problem, workspace)
    return emulation.code, emulation


def propose_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
    """Points to run elsewhere: the first design, or the next batch if there are runs already."""
    if problem.emulator is None:
        raise InputError("A design serves an emulator: use model m2 or m4.")
    return EMULATIONS[problem.emulator.over or "rows"].proposed_runs(problem, count, workspace)
