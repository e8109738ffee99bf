"""What is known about a kind of system beyond its code. Of a user's own code, nothing is."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, Mask, length
from jaxcal.io.table import Table
from jaxcal.settings.data import Quality

Code = TypeVar("Code")  # the kind of simulator that a domain belongs to

REACHED = 0.999  # of a ceiling


def calendar_days(times: pd.DatetimeIndex) -> Indices:
    """The number of each stamp's day, on its own clock."""
    return pd.factorize(times.tz_localize(None).normalize())[0]


class Domain(Generic[Code]):
    needs_time = False
    unit = ""  # of the output, to which measurements are converted
    lowest_output, highest_output = -np.inf, np.inf  # the second holds for predictions alone
    # Tails that raise the residuals' sd by less than this factor get a note, not a warning.
    usual_tails = 0.0
    can_move = False  # to another site or size
    note_on_moving = ""  # what a prediction for another system leaves out
    columns: tuple[str, ...] = ()  # among which the simulator may choose its inputs

    @property
    def needs_zone(self) -> bool:
        return False

    def ceilings(self, thetas: Columns, groups: Mapping[str, Indices]) -> Floats:
        """The most that the code can give: θ × row, or with one of either where all are the same.

        `thetas` are as the code takes them, and `groups` gives each row's for those by group.
        """
        return np.full((1, 1), np.inf)

    def exposure(
        self, prepared: Columns, outputs: Floats, ceilings: Floats
    ) -> tuple[Floats, Floats]:
        """The share of each row that white errors act on, and that persistent ones do."""
        return np.ones(len(outputs)), np.ones(len(outputs))

    def noise_defaults(self, has_groups: bool) -> dict[str, Any]:
        """The keys of correlated noise whose defaults differ here."""
        return {}

    def needs_correlated_noise(self, calibrated: Collection[str]) -> str:
        """The name of one of the `calibrated` parameters that a drift would pass for, if any."""
        return ""

    @property
    def change_over_years(self) -> str:
        """What makes one year differ from another, besides its inputs."""
        return ""

    def summing(self, table: Table, weather: Table) -> Code | None:
        """If each row of `table` is a sum over the finer `weather`: a simulator that holds that.
        The `table` then gains the inputs."""
        return None

    def for_calibration(self, table: Table, observed: str, rules: Quality) -> Code | None:
        """The simulator, if it takes anything from the rows that it is calibrated on."""
        return None

    def for_prediction(self, table: Table, observed: str) -> tuple[Code | None, Table]:
        """The same for new rows, and the rows at which to predict."""
        return None, table

    def diagnose(
        self, table: pd.DataFrame, observed: str | None, rules: Quality | None = None
    ) -> list[str]:
        """Warnings that `table` was misread. `observed` names its measurements, if it has any."""
        return []

    def drop_faulty_readings(self, table: Table, observed: str, rules: Quality) -> None:
        """Screen single readings, before any averaging, so that a fault does not dilute a mean."""

    def drop_unfit_rows(self, table: Table, observed: str, rules: Quality, merged: int) -> None:
        """Screen the rows as they will be fitted, after `merged` readings were averaged away."""

    def is_active(self, prepared: Columns) -> Mask:
        """False on rows whose output is exactly zero whatever θ is."""
        return np.ones(length(prepared), bool)

    def is_idle(self, times: pd.DatetimeIndex) -> Mask:
        """True at times when there is no output whatever the inputs, so a missing row is no gap."""
        return np.zeros(len(times), bool)

    def days(self, times: pd.DatetimeIndex, least: int) -> Indices | None:
        """Each stamp's day, to hold out or resample whole. None with fewer than `least` days."""
        days = calendar_days(times)
        return days if days.max() + 1 >= least else None

    def total_factor(self, step_seconds: float) -> tuple[float, str]:
        """What one row weighs in a total, and the total's unit if it is not the output's."""
        return 1.0, ""

    def drift_days(self, times: pd.DatetimeIndex, step_seconds: float) -> tuple[float, float]:
        """The default time scales of correlated noise. The fast one lies between the step and a
        tenth of the record, which is all that the record can resolve. The slow one is its span."""
        step = step_seconds / 86400
        span = max((times.max() - times.min()) / pd.Timedelta(days=1), step)
        return (step * max(span / 10, step)) ** 0.5, span

    def moved(self, changes: Mapping[str, float]) -> tuple[Code, float]:
        """The same kind of system with `changes`, and the factor by which its output scales."""
        raise NotImplementedError

    def read_standard(
        self, path: Path, number: int, changes: Mapping[str, float], minutes: float
    ) -> Table | None:
        """The inputs in the `number`th file, if it has one of the domain's standard forms.

        `minutes` are added to its stamps.
        """
        return None
