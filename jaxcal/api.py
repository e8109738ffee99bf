"""Calibrate from arrays, and open what was stored."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxcal.datasets.given import field_of, measured_table
from jaxcal.datasets.own_family import with_own_families
from jaxcal.datasets.places import with_places
from jaxcal.datasets.posing import pose
from jaxcal.datasets.specification import Specification, label_columns_for
from jaxcal.errors import InputError, Topic
from jaxcal.findings import Findings
from jaxcal.questions.quantities import Quantity
from jaxcal.result import Result
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.seam import Simulator
from jaxcal.settings.base import Settings, checked_argument, first_fault
from jaxcal.settings.correlations import as_correlations
from jaxcal.settings.errors import Discrepancy, Errors, Noise, Output, errors_by_output
from jaxcal.settings.model import Emulator, Inference
from jaxcal.settings.priors import as_constraints, as_parameter
from jaxcal.settings.questions import as_quantities
from jaxcal.simulators.base import BaseSimulator
from jaxcal.store import netcdf
from jaxcal.store.own_family import FamilyAccess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcal.pv.simulator import PVSimulator

Kind = TypeVar("Kind", bound=Settings)


def _settings(kind: type[Kind], given: Kind | Mapping[str, Any] | None) -> Kind:
    if given is not None and not isinstance(given, kind | Mapping):
        raise InputError(f"Expected jaxcal.{kind.__name__}(...), not {given!r}.")
    return kind(**given) if isinstance(given, Mapping) else given or kind()


def _parameters(priors: Mapping[str, Any]) -> dict[str, Any]:
    parameters = {}
    for name, given in priors.items():
        try:
            parameters[name] = as_parameter(given)
        except ValueError as error:
            cause = (
                ": ".join(filter(None, first_fault(error)))
                if isinstance(error, ValidationError)
                else error
            )
            raise InputError(f"priors['{name}']: {cause}") from None
    return parameters


def _outputs(given: Mapping[str, Any] | None) -> dict[str, Output]:
    outputs = {}
    for name, own in (given or {}).items():
        try:
            outputs[name] = Output.model_validate(own)
        except ValidationError as error:
            raise InputError("outputs.{}.{}: {}".format(name, *first_fault(error))) from None
    return outputs


def calibrate(
    simulator: "Callable[[Any, Any], Any] | Simulator | PVSimulator | pd.DataFrame",
    x: pd.DataFrame | Mapping[str, Any],
    y: Any,
    priors: Mapping[str, Any],
    *,
    constraints: Sequence[str | Callable[[Any], Any]] = (),
    correlations: Any = None,
    quantities: Mapping[str, Quantity] | None = None,
    discrepancy: Discrepancy | Mapping[str, Any] | None = None,
    emulator: Emulator | Mapping[str, Any] | None = None,
    noise: Noise | Mapping[str, Any] | None = None,
    outputs: Mapping[str, Mapping[str, Any]] | None = None,
    inference: Inference | Mapping[str, Any] | None = None,
    censored: Any = None,
    series: str | None = None,
    rows: Literal["auto", "independent", "series"] = "auto",
    key: str | None = None,
    seed: int = 0,
    device: str = "auto",
    executor: Executor | None = None,
    work_folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Result:
    """Calibrate `simulator` to the observations `y` at the inputs `x`.

    Args:
        simulator: A function `f(x, theta)`, which gets a mapping of columns and a mapping of
            numbers, and returns one value a row, or for several outputs a mapping from their
            names to such arrays. Or a `Simulator`, such as a program or an FMU; or a
            `PVSimulator`. Or a DataFrame of runs, with a column for each input, each calibrated
            parameter and each output.
        x: A DataFrame, or a mapping of arrays. Every numeric column is an input. Time is a
            `DatetimeIndex`, or a column named `time`.
        y: One value a row, or the name of a column of `x`. For several outputs, a list of names,
            or a mapping from names to values. NaN is an observation not made, and text such as
            `<0.5` or `>100` is a censored one.
        priors: For each parameter, a NumPyro distribution, a mapping such as
            `{"prior": "normal", "mean": 0, "sd": 1}`, or a number that fixes it. A distribution
            with a shape, or the key `size`, makes a vector. `{"by": column, "mean": prior,
            "sd": prior}` gives each group a value from a normal population, which with
            `"scale": "log"` is that of the logs; `{"by": column, "prior": prior}` has none.
            With `at` (coordinates, or their file), `kernel` and `lengthscale`, a normal or
            lognormal prior gives a value to each place, and near ones are alike.
        constraints: Conditions that cut the prior, such as `"slow < fast"`, or functions of `theta`
            that return True or False. The simulator is never called outside them.
        correlations: Between normal or lognormal priors: `{"a": {"b": 0.8}}`, a square
            DataFrame whose rows and columns are names, or the file of one.
        quantities: Numbers to give for the calibration's own rows, as `Result.quantities` takes
            them. They then stand in `info` and at the top of the report.
        discrepancy: `Discrepancy()`, or a mapping of its keys, adds the code's structural error
            to the model (M3, or with an emulator M4).
        emulator: `Emulator()`, or a mapping of its keys, replaces a slow code by a Gaussian
            process of a few dozen runs (M2, or with a discrepancy M4).
        noise: `Noise()`, or a mapping of its keys. The default is white noise of unknown size.
        outputs: For any of several outputs, the keys of `noise` and `discrepancy` in which it
            differs, as in `{"lynx": {"noise": {"sd": 0.2}, "discrepancy": False}}`.
        inference: `Inference()`, or a mapping of its keys, chooses the sampler and its effort.
        censored: A flag for each row, or the column of `x` that holds them: −1 if the truth is at
            most the value in `y`, 1 if it is at least that, and 0 if it was measured. For several
            outputs, a mapping from their names to such flags.
        series: The column of `x` whose labels say which rows are simulated together. By default
            all rows are one series, in order of time if they have any, else as given.
        rows: `series` if a row's output depends on other rows or on their order, `independent`
            if not, and `auto` to find out by calling the function.
        key: For a DataFrame of whole runs, with one line a run: the column of `x` that names each
            observation's column in it.
        seed: Fixes every random choice.
        device: `auto`, `cpu`, `gpu`, or one by number, as in `gpu:0`.
        executor: Where slow runs of the code go. The default is a local process for each core.
        work_folder: Where to keep runs and draws, so that a killed job resumes.
        progress: Whether to show progress on standard error.

    Returns:
        The `Result`. Read its `converged` and `warnings` before its numbers.

    Raises:
        InputError: An argument is wrong; the message says which, and how to mend it.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    delta = None if discrepancy is None else _settings(Discrepancy, discrepancy)
    shared, parameters = Errors(_settings(Noise, noise), delta), _parameters(priors)
    stand_in = None if emulator is None else _settings(Emulator, emulator)
    if key is not None and not isinstance(simulator, pd.DataFrame):
        raise InputError("key applies only to a table of runs.")
    own_key = simulator.key if isinstance(simulator, Simulator) else key
    labels = label_columns_for(parameters, series, own_key)
    folder = Path(work_folder) if work_folder else None
    with working(device, executor, folder, progress) as workspace:
        needs_zone = isinstance(simulator, BaseSimulator) and simulator.domain.needs_zone
        table, flags = measured_table(x, y, censored, needs_zone, labels)
        errors = errors_by_output(list(flags), shared, _outputs(outputs))
        parameters = with_places(parameters, workspace)
        errors = with_own_families(errors, parameters)
        specification = Specification(
            parameters,
            errors,
            stand_in,
            _settings(Inference, inference),
            int(seed),
            checked_argument("constraints", as_constraints, constraints),
            checked_argument("quantities", as_quantities, quantities),
            checked_argument("correlations", as_correlations, correlations),
        )
        field = field_of(simulator, table, specification, labels, rows, key)
        problem = pose(specification, field, workspace)[0]
        if missing := problem.data.dropped.get("missing"):
            fate = (
                "are simulated, but not fitted" if problem.simulator.is_series else "were dropped"
            )
            workspace.warn(Topic.DATA, f"{missing} rows with a missing or infinite value {fate}.")
        result = Result._of(problem, workspace, device, specification.quantities)
        if any(flags.values()):
            result._reading = {"censored": {name: own for name, own in flags.items() if own}}
        workspace.finish()
    return result


def load(
    folder: str | os.PathLike[str],
    *,
    simulator: Callable[[Any, Any], Any] | Simulator | None = None,
    family: Callable[[Any, Any, Any], Any] | None = None,
    device: str = "auto",
    trust: bool = True,
) -> Result:
    """Open a stored result. That runs none of its code, and nor do its summary and its draws.

    Args:
        folder: What `run` or `Result.save` wrote, or its `posterior.nc`.
        simulator: Your own function or `Simulator`, in place of the stored one. It is needed if
            that could not be stored, has moved or is not trusted, and must give the same outputs.
        family: The same, in place of a stored family of noise of your own.
        device: Where the result predicts: `auto`, `cpu`, `gpu` or `gpu:0`.
        trust: Whether work that needs the stored function, command or family, as a prediction from
            M1 does, may run it. Set it to False for a stranger's result.
    """
    path = Path(folder)
    stored = netcdf.read(path if path.is_file() else path / netcdf.FILE_NAME)
    if simulator is not None and not (callable(simulator) or isinstance(simulator, Simulator)):
        raise InputError(f"simulator must be a function f(x, theta), not {simulator!r:.60}.")
    described = stored.manifest["simulator"]
    own_copy = (
        ""
        if described.get("keys", described).get("key")
        else "Give a function of your own as simulator=, or "
    )
    refusal = (
        f"{stored.path}: this needs the result's stored code, which is not trusted. "
        f"{own_copy}{'allow' if own_copy else 'Allow'} it with trust=True (--trust)."
    )
    is_function = described["kind"] == "python"
    make_fit = partial(stored.fit, FamilyAccess(trust, family))
    with working(device) as workspace:
        fit = make_fit(workspace, simulator, refusal if is_function or not trust else "")
    result = Result(fit, device, stored.manifest["reading"])
    result._checks = stored.checks
    if trust and is_function and simulator is None:
        result._with_code = partial(make_fit, Workspace())
    if trust:
        result._work = stored.path.parent / "work"
    return result


def plot(answer: pd.DataFrame | Mapping[str, Any]) -> "Figure":
    """Draw an answer as a Matplotlib figure.

    Args:
        answer: What `predict`, `totals`, `worth`, `validate`, `compare` or `screen` returned.
    """
    from jaxcal.report import forecasts, worth

    if isinstance(answer, Findings):
        return answer._figure()
    if isinstance(answer, pd.DataFrame) and "variance_reduction" in answer:
        return worth.worth(answer)
    if not isinstance(answer, pd.DataFrame) or "q05" not in answer or "mc_error" in answer:
        raise InputError(
            "plot draws what predict, totals, worth, validate, compare or screen returned."
        )
    return forecasts.totals(answer) if "period" in answer else forecasts.predictions(answer)
