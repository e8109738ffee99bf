"""One run of a simulator on the public seam, in a folder of its own. Workers make these."""

import json
import pickle
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from jaxcal.errors import FailedRunError, InputError
from jaxcal.runtime.processes import Isolated, ProcessEndedError
from jaxcal.runtime.programs import last_words, work_in
from jaxcal.seam import Run, Simulator

Simulate = Callable[[Run], Any]
# From what a run returned to what is stored of it. Raises FailedRunError if that will not do.
Reader = Callable[[Any], NDArray[Any]]

_ASKED = "jaxcal_run.json"


class Packed(NamedTuple):
    """A simulator as it travels. A process unpacks it once, so it may keep what it has read."""

    maker: bytes  # a pickled function that makes it
    version: str  # which changes with its files
    is_users: bool


def _simulated(simulator: Simulator, run: Run) -> Any:
    try:
        return simulator.simulate(run)
    except (FailedRunError, InputError, ProcessEndedError):
        raise
    except (Exception, SystemExit) as error:
        raise FailedRunError(f"raised {type(error).__name__}: {error}") from None


@lru_cache(maxsize=2)
def _unpacked(packed: Packed) -> Simulator:
    return pickle.loads(packed.maker)()


def _simulated_in_its_folder(packed: Packed, run: Run) -> Any:
    simulator = _unpacked(packed)
    work_in(run.folder)
    return _simulated(simulator, run)


def _returned(packed: Packed, run: Run) -> Any:
    """jaxcal's own kinds keep their code out of this process. A user's may not."""
    try:
        if packed.is_users:
            return Isolated(partial(_simulated_in_its_folder, packed), __name__, run.timeout)(run)
        return _simulated(_unpacked(packed), run)
    except ProcessEndedError as error:
        raise FailedRunError(f"crashed: {error}.") from None


def _note_what_was_asked(run: Run) -> None:
    one_row = {name: column[0] for name, column in run.x.items() if len(column) == 1}
    text = json.dumps(one_row | dict(run.theta), indent=1, default=lambda array: array.tolist())
    (run.folder / _ASKED).write_text(text, encoding="utf-8")


def outcome_of(
    packed: Packed, run: Run, read: Reader, root: Path | None, keep: bool, key: str
) -> NDArray[Any] | str:
    """What the `run` gave, or the story of its failure. Its folder is made in `root`, or else
    among the system's temporary ones. That stays if it failed, or if it is to `keep` it."""
    if root is not None:
        root.mkdir(parents=True, exist_ok=True)
    run = replace(run, folder=Path(tempfile.mkdtemp(prefix=f"{key[:12]}-", dir=root)))
    try:
        return read(_returned(packed, run))
    except FailedRunError as error:
        keep = True
        return f"{error} Its folder is {run.folder}. Its last output: {last_words(run.folder)}"
    finally:
        if keep:
            _note_what_was_asked(run)
        else:
            shutil.rmtree(run.folder, ignore_errors=True)
