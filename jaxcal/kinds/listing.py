"""The kinds on the public seam that come with jaxcal, by their names in a config."""

from jaxcal.kinds.command import CommandSimulator
from jaxcal.kinds.fmu import FMUSimulator
from jaxcal.kinds.pest import PestSimulator
from jaxcal.seam import Simulator

KINDS: dict[str, type[Simulator]] = {
    "command": CommandSimulator,
    "fmu": FMUSimulator,
    "pest": PestSimulator,
}
