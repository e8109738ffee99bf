"""From a table to what the model needs of each row, alike for calibration and for prediction."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, Floats, Indices, UnitBox, pytree, static
from jaxcal.data import epoch_seconds, has_time, series_of, visible
from jaxcal.errors import InputError, suggestion
from jaxcal.model.layout import Layout
from jaxcal.model.scales import Scale
from jaxcal.simulators.base import BaseSimulator
from jaxcal.simulators.batch import Batch, Independent, Series


@dataclass(frozen=True)
class Prepared:
    """Some rows, with all that does not depend on a parameter."""

    simulator: BaseSimulator
    table: pd.DataFrame
    columns: Columns  # what the simulator made of the table
    batch: Batch
    rows: Indices  # their numbers among the inputs
    outputs: Indices  # the number of the output that is wanted of each
    layout: Layout

    @classmethod
    def of(
        cls,
        simulator: BaseSimulator,
        inputs: pd.DataFrame,
        rows: Indices | None = None,
        outputs: Indices | None = None,
        layout: Layout | None = None,
    ) -> "Prepared":
        """The `rows` of `inputs`, or all. A series code still runs through the others.

        If the simulator has several outputs, `outputs` says which is wanted of each row.
        """
        rows = np.arange(len(inputs)) if rows is None else rows
        layout = layout or Layout(())
        table, groups = inputs.iloc[rows], layout.groups(inputs)
        columns = simulator.prepare(table)
        batch: Batch
        if simulator.is_series:
            series = series_of(inputs).values()
            batch = Series.of(simulator.prepare(inputs), groups, series, rows, outputs)
        elif outputs is None:
            batch = Independent(columns, {name: own[rows] for name, own in groups.items()})
        else:
            batch = Independent(simulator.prepare(inputs), groups, rows, outputs).take(slice(None))
        numbers = np.zeros(len(rows), int) if outputs is None else outputs
        return cls(simulator, table, columns, batch, rows, numbers, layout)

    def ceilings(self, thetas: Columns) -> Floats:
        """θ × row, or with fewer axes where they are all the same: the most that it can give."""
        groups = getattr(self.batch, "groups", {})
        return self.simulator.domain.ceilings(self.layout.packed(thetas), groups)

    @property
    def days(self) -> Floats:
        return epoch_seconds(self.table.index) / 86400

    @property
    def coordinates(self) -> Columns:
        return self.simulator.coordinates(self.columns)

    def variables(self, names: Collection[str]) -> Floats:
        """Row × name, from the simulator's coordinates, the table, or the time in days."""
        time = {"time": self.days} if has_time(self.table) else {}
        known = self.columns | dict(visible(self.table).items()) | time | self.coordinates
        for name in names:
            if name not in known:
                raise InputError(f"There is no input '{name}'. {suggestion(name, known)}")
        return np.column_stack([np.zeros((len(self.table), 0)), *(known[name] for name in names)])


class Level(NamedTuple):
    """What the errors of some rows are in proportion to, by the code at its least-squares θ."""

    output: Floats  # the size on the latent scale of an error of 100 %
    # The share of each row that white and persistent errors act on. At a ceiling they do not.
    white: Floats
    persistent: Floats

    @classmethod
    def of(
        cls, prepared: Prepared, scale: Scale, theta: dict[str, float], latent: Floats
    ) -> "Level":
        """`latent` is the code's output on the `prepared` rows at this `theta`."""
        ceilings = prepared.ceilings({name: np.array([value]) for name, value in theta.items()})
        with np.errstate(over="ignore"):
            outputs = abs(scale.to_data(latent))
        shares = prepared.simulator.domain.exposure(prepared.columns, outputs, ceilings[0])
        return cls(scale.whole_output(latent), *shares)

    @classmethod
    def uniform(cls, count: int) -> "Level":
        return cls(*np.ones((3, count)))


@pytree
class Axes:
    """Named variables, and the box that maps them to [0, 1]."""

    names: tuple[str, ...] = static()
    box: UnitBox

    def points(self, prepared: Prepared) -> Floats:
        return self.box.to_unit(prepared.variables(self.names))


class Sites(NamedTuple):
    """Where a term is read: row i has `weights[i]` times the term's value at `points[i]`."""

    points: Array
    weights: Array

    def take(self, index: Array | slice) -> "Sites":
        return Sites(self.points[index], self.weights[index])


@pytree
class Rows:
    batch: Batch
    sites: dict[str, Sites]  # by the name of each term
    inputs: Floats | None = None  # row × column, if the family of noise reads any

    def __len__(self) -> int:
        return len(self.batch)

    def take(self, index: Indices | slice) -> "Rows":
        sites = {name: its_sites.take(index) for name, its_sites in self.sites.items()}
        inputs = None if self.inputs is None else self.inputs[index]
        return Rows(self.batch.take(index), sites, inputs)
