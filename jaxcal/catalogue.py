"""Every kind of simulator, by the name that configs and stored results give it."""

from typing import Any

from jaxcal.pv.simulator import PVSimulator
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.command import CommandSimulator
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.keyed_table import KeyedRunsSimulator
from jaxcal.simulators.table import RunsSimulator
from jaxcal.simulators.table_command import TableCommandSimulator

SIMULATORS: dict[str, type[Simulator]] = {
    "pv": PVSimulator,
    "python": FunctionSimulator,
    "runs": RunsSimulator,
    "command": CommandSimulator,
    "keyed_runs": KeyedRunsSimulator,
    "table_command": TableCommandSimulator,
}


def simulator_for(settings: Any) -> type[Simulator]:
    """For a config's section. With a key or an axis, one run gives a whole table."""
    if getattr(settings, "key", None) or getattr(settings, "axis", None):
        return KeyedRunsSimulator if settings.kind == "runs" else TableCommandSimulator
    return SIMULATORS[settings.kind]
