"""An external program that runs once for each θ, and writes a table of all its outputs."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, length
from jaxcal.data import POSITION, epoch_seconds, labels_of
from jaxcal.errors import InputError
from jaxcal.io.table import TableFile
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Reading, Time
from jaxcal.settings.simulators import CommandCode
from jaxcal.simulators.base import Context, Function, Simulator
from jaxcal.simulators.command import CommandSimulator
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.run_tables import AXIS, KEY, RunTable, key_numbers, read_at, run_table
from jaxcal.simulators.runs import as_points
from jaxcal.simulators.table_faults import fault_of_axis, is_cut_short


@dataclass
class TableCommandSimulator(CommandSimulator):
    """Its lines are matched to the rows by the column `key`, along the column `axis`, or both."""

    key: str | None = None
    axis: str | None = None
    zone: str | None = None  # of the stamps, if the axis is the data's time

    path = "an external program that writes a table, one process for each θ"
    gives_tables = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.labels = (self.key,) if self.key else ()
        self.axes = (self.axis,) if self.axis and not self.zone else ()

    @classmethod
    def from_settings(cls, settings: CommandCode, context: Context) -> Simulator:
        given, axis, time = settings.model_dump(exclude={"kind"}), settings.axis, context.time
        zone = (time.zone or "UTC") if time and axis == "time" else None
        inputs = dict.fromkeys([*([axis] if axis and not zone else []), *settings.inputs])
        given["inputs"] = tuple(name for name in inputs if not (zone and name == "time"))
        return cls(**given, outputs=context.outputs, zone=zone)

    def stand_in(self, function: Function) -> FunctionSimulator | None:
        if self.key:
            return None  # a function gets no text
        options: dict[str, Any] = {"outputs": self.outputs, "uses_time": bool(self.zone)}
        return FunctionSimulator(function, self.inputs, **options)

    @property
    def _passed(self) -> tuple[str, ...]:
        return ()

    def identity(self) -> str:
        return digest(super().identity(), self.key, self.axis, self.zone)

    def places(self, table: pd.DataFrame) -> Columns:
        places = {KEY: key_numbers(table[labels_of(self.key)])} if self.key else {}
        if self.zone:
            return places | {AXIS: epoch_seconds(table.index)}
        return places | ({AXIS: table[self.axis].to_numpy(float)} if self.axis else {})

    def prepare(self, table: pd.DataFrame) -> Columns:
        return super().prepare(table) | self.places(table)

    def coordinates(self, prepared: Columns) -> Columns:
        days = {"time": prepared[AXIS] / 86400} if self.zone else {}
        return super().coordinates(prepared) | days

    def _parsed(self, path: Path) -> tuple[RunTable, Indices, bool]:
        """The table, the line in the file of each of its own, and whether a last one was cut."""
        axis = self.axes
        reading = Reading(time=Time(zone=self.zone), repeated="keep")
        file = TableFile(path, reading, [*self.outputs, *axis, *self.labels])
        sheet, text = file.sheet, path.read_bytes()
        is_open = bool(sheet.separator and len(sheet.cells)) and not text.endswith((b"\n", b"\r"))
        is_open = is_open and sheet.cells.index[-1] == len(text.splitlines())
        if is_cut := is_open and is_cut_short(sheet.cells):
            sheet.cells = sheet.cells[:-1]
        labels = {labels_of(name): name for name in self.labels}
        options = {"timed": bool(self.zone), "labels": labels, "others": True, "numbered": True}
        values = file.read([*self.outputs, *axis], **options).values.sort_values(POSITION)
        lines = sheet.cells.index.to_numpy()[values.pop(POSITION).to_numpy(int)]
        places, outputs = self.places(values), values.drop(columns=[*axis, *labels])
        has_place = np.isfinite(places.get(AXIS, places.get(KEY, 0)))
        return run_table(places | dict(outputs.items()))[has_place], lines[has_place], is_cut

    def _read_table(self, wanted: Columns, folder: Path) -> RunTable | str:
        path = folder / (self.output_file or "stdout.txt")
        if not path.is_file():
            return f"wrote no {self.output_file}."
        try:
            table, lines, is_cut = self._parsed(path)
        except InputError as error:
            cause = str(error).replace(str(path), path.name).partition(" Set data.")[0]
            return f"wrote a garbled table: {cause}"
        if self.axis:
            observed = table[[*wanted, *self.outputs]]
            if fault := fault_of_axis(observed, lines, wanted, self.axis):
                return f"wrote a garbled table: {fault}"
        elif len(np.unique(table[KEY])) < len(table):
            return f"wrote a garbled table: two lines have the same {self.key}."
        if absent := int(np.isnan(read_at(table, wanted, None)).sum()):
            return (
                f"wrote a short table: by {self.axis or self.key}, its {len(table)} lines leave "
                f"out {absent} of the {length(wanted)} rows."
                + " Its last line is cut short: flush the output, and end that line."
                * is_cut
            )
        if not any(np.isfinite(read_at(table, wanted, name)).any() for name in self.outputs):
            return "wrote a table with no finite output."
        return table

    def _tables(
        self, places: Columns, thetas: Columns, workspace: Workspace, keep: bool
    ) -> list[RunTable | None]:
        task = self._task(partial(self._read_table, places), workspace, keep)
        return self._run_each(task, as_points(thetas), workspace)

    def run_whole(
        self, table: pd.DataFrame, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        return self._tables(self.places(table), thetas, workspace, keep=True)

    def confirm(self, table: pd.DataFrame, theta: dict[str, Any]) -> None:
        pass

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        places = {name: prepared[name] for name in (KEY, AXIS) if name in prepared}
        values = np.full((length(thetas), len(self.outputs), length(places)), np.nan)
        for number, table in enumerate(self._tables(places, thetas, workspace, keep=False)):
            if table is not None:
                values[number] = [read_at(table, places, name) for name in self.outputs]
        return values if len(self.outputs) > 1 else values[:, 0]

    def describe(self) -> dict[str, Any]:
        return {"kind": "table_command", **asdict(self)}
