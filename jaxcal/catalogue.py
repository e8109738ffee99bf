"""Every kind of simulator, by the name that configs and stored results give it."""

from jaxcal.pv.simulator import PVSimulator
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.command import CommandSimulator
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.table import RunsSimulator

SIMULATORS: dict[str, type[Simulator]] = {
    "pv": PVSimulator,
    "python": FunctionSimulator,
    "runs": RunsSimulator,
    "command": CommandSimulator,
}
