"""From a config's section, the library's argument or a stored result to the simulator to call."""

from pathlib import Path
from typing import Any

from jaxcal.errors import InputError
from jaxcal.pv.simulator import PVSimulator
from jaxcal.seam import Simulator
from jaxcal.settings.simulators import OwnCode
from jaxcal.simulators.base import BaseSimulator, Context, Restoring
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.keyed_table import KeyedRunsSimulator
from jaxcal.simulators.recipe import Recipe
from jaxcal.simulators.row_runner import RowRunner
from jaxcal.simulators.runner import MEET_THE_DATA, Runner
from jaxcal.simulators.series_runner import SeriesRunner
from jaxcal.simulators.table import RunsSimulator
from jaxcal.simulators.table_runner import TableRunner

# Those that are not on the public seam: they are compiled, or have no code.
_SIMULATORS: dict[str, type[BaseSimulator]] = {
    "pv": PVSimulator,
    "python": FunctionSimulator,
    "runs": RunsSimulator,
    "keyed_runs": KeyedRunsSimulator,
}
_RUNNERS: dict[str, type[Runner]] = {
    runner.extent: runner for runner in (RowRunner, SeriesRunner, TableRunner)
}


def recipe_of(settings: Any) -> Recipe | None:
    """For a config's section, if its kind is on the public seam."""
    if isinstance(settings, OwnCode):
        return Recipe.from_file(settings.kind, settings.model_dump(exclude={"kind"}))
    return Recipe.of(settings) if isinstance(settings, Simulator) else None


def reads_time(recipe: Recipe) -> bool:
    return "time" in (recipe.keys["axis"], *recipe.keys["inputs"])


def runner_of(recipe: Recipe, outputs: tuple[str, ...], zone: str | None) -> Runner:
    """`zone` is that of the data's stamps, if it has any."""
    simulator = recipe.maker()()
    extent = simulator.extent()
    takes_stamps = reads_time(recipe) if extent == "series" else recipe.keys["axis"] == "time"
    runner = _RUNNERS[extent](recipe, outputs, zone if takes_stamps else None)
    if extent == "table" and not simulator.axis:
        runner.gives_every_row = simulator.labels() is not None
    return runner


def from_settings(settings: Any, context: Context) -> BaseSimulator:
    """For any other section. With a key, a line of a table of runs is a whole run."""
    kind = "keyed_runs" if getattr(settings, "key", None) else settings.kind
    return _SIMULATORS[kind].from_settings(settings, context)


def restored(described: dict[str, Any], stored: Restoring) -> BaseSimulator:
    """From what its `describe` gave."""
    if described["kind"] in _SIMULATORS:
        return _SIMULATORS[described["kind"]].restore(described, stored)
    recipe = Recipe(described["kind"], described["keys"], described["source"])
    runner = _RUNNERS[described["extent"]](
        recipe,
        tuple(described["outputs"]),
        described["zone"],
        described["identity"],
        stored.refusal,
    )
    runner.behaviour = runner.known_behaviour()
    runner.path = described["story"]
    runner.units = described["units"]
    runner.digests = described["digests"]
    runner.gives_every_row = described["gives_every_row"]
    return runner


def given_again(stored: BaseSimulator, simulator: Simulator, path: Path) -> BaseSimulator:
    """With the user's own `simulator` for the `stored` one, as when its files have moved."""
    recipe = Recipe.of(simulator)
    if not isinstance(stored, Runner) or stored.extent != simulator.extent():
        raise InputError(f"{path}: a {type(simulator).__name__} cannot replace {stored.path}.")
    for key in MEET_THE_DATA:
        if recipe.keys[key] != stored.recipe.keys[key]:
            raise InputError(
                f"{path}: simulator.{key} must be {stored.recipe.keys[key]}, as it was."
            )
    stored.recipe = recipe
    stored.refusal = ""
    return stored
