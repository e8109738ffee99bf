"""Read named numeric columns, in known units and in time order, from any ordinary file."""

import copy
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcal.data import POSITION, SERIES, has_time, label_columns, sides_of
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io import units
from jaxcal.io.cells import read_grids
from jaxcal.io.censoring import split_marks, with_flags
from jaxcal.io.lines import as_labels, telling_column, wanted_lines
from jaxcal.io.meters import counted
from jaxcal.io.numbers import decimal_mark, to_numbers
from jaxcal.io.sheet import Sheet, lay_out, stacked
from jaxcal.io.times import find_time, read_times, time_names, typical_step
from jaxcal.io.unread import hidden_columns
from jaxcal.settings.data import Reading, Time
from jaxcal.text import files_named

_TO_CENTRE = {"start": 0.5, "end": -0.5}


@dataclass
class Table:
    values: pd.DataFrame  # indexed by the centre of each row's interval, if there is time
    step_seconds: float | None = None
    to_centre: pd.Timedelta = field(default_factory=lambda: pd.Timedelta(0))
    units: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    account: dict[str, str] = field(default_factory=dict)  # how it was read, in words
    warnings: list[str] = field(default_factory=list)
    # For each column read from a file: the file, and the line of each missing value.
    gaps: dict[str, tuple[Path, pd.Series]] = field(default_factory=dict)
    label: str = "instant"  # the point of its interval that a stamp marked
    sums: set[str] = field(default_factory=set)  # the columns that were sums over each step
    earlier: pd.DataFrame | None = None  # the values before the first date that was chosen

    def copy(self) -> "Table":
        return Table(**{name: copy.copy(part) for name, part in vars(self).items()})

    def missing(self) -> pd.DataFrame:
        """True for each value that is absent or infinite."""
        return self.values.isna() | self.values.isin([np.inf, -np.inf])

    def require(self, names: Sequence[str]) -> None:
        """Raise InputError at the first row that lacks one of these inputs of a series."""
        missing = self.missing().filter([*names, *label_columns(self.values)])
        if not missing.any(axis=None):
            return
        row, column = np.argwhere(missing)[0]
        key, name = missing.index[row], missing.columns[column]
        path, lines = self.gaps.get(name, ("", pd.Series()))
        places = [f"{path}, line {line}" for line in lines[lines.index == key][:1]]
        if has_time(missing):
            places.append(f"the row at {(key - self.to_centre).isoformat()}")
        subject = (
            "the label of the series" if name == SERIES else repr(name.removeprefix(f"{SERIES} "))
        )
        raise InputError(
            f"{', '.join(places) or f'Row {key} of x'}: "
            f"{subject} is missing, one of {missing.any(axis=1).sum()} such rows. "
            "The simulator steps through a series, so it cannot skip a row. Fill the gap, use only "
            "the rows before or after it, or split the record there into two series."
        )

    def drop(self, reason: str, rows: object) -> None:
        before, self.values = len(self.values), self.values[~pd.array(rows, dtype=bool).to_numpy()]
        if before > len(self.values):
            self.dropped[reason] = self.dropped.get(reason, 0) + before - len(self.values)


def in_section(section: str, message: str) -> str:
    """Readers name their settings as `data.…`. This is for a file of another `section`."""
    return re.sub(
        rf"(?<![\w/.-])data\.(?=(?:{'|'.join(Reading.model_fields)})\b)", f"{section}.", message
    )


class TableFile:
    """An opened file, of which one may ask what it has before reading it."""

    def __init__(
        self,
        path: Path | Sequence[Path],
        reading: Reading,
        candidates: Sequence[str],
        section: str = "data",
    ) -> None:
        self.reading, self.time, self.section = reading, reading.time or Time(), section
        spelled = [*candidates, *(c for c in reading.columns.values() if isinstance(c, str))]
        wanted = list(dict.fromkeys([*spelled, *time_names(self.time), *reading.where]))
        with self._naming():
            grids = read_grids(files_named(path), reading, wanted)
            sheets = [lay_out(name, grid, wanted, reading.missing) for name, grid in grids]
            self.sheet: Sheet = stacked(sheets)
        self.path = self.sheet.path

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(in_section(self.section, str(error))) from None

    def has(self, name: str) -> bool:
        return self.sheet.find(self.reading.columns.get(name, name)) is not None

    def read(self, names: Sequence[str], **options: Any) -> Table:
        """The lines that `where` keeps. The `options` are those of `_read`."""
        with self._naming():
            is_kept, part = wanted_lines(self.sheet, self.reading.where), copy.copy(self)
            part.sheet = replace(self.sheet, cells=self.sheet.cells[is_kept])
            table = part._read(names, **options)
        if POSITION in table.values:
            table.values[POSITION] = (
                1.0 * np.flatnonzero(is_kept)[table.values[POSITION].astype(int)]
            )
        if others := int((~is_kept).sum()):
            table.dropped = {"where": others} | table.dropped
        table.warnings = [in_section(self.section, own) for own in table.warnings]
        return table

    def _read(
        self,
        names: Sequence[str],
        *,
        timed: bool,
        needs_zone: bool = False,
        repeated: str = "keep",
        counters: Sequence[str] = (),
        targets: Mapping[str, str] = {},
        labels: Mapping[str, str] = {},
        censorable: Mapping[str, str | None] = {},
        numbered: bool = False,
        others: bool = False,
        unread: Literal["numbers", "all"] | None = None,
    ) -> Table:
        """`targets` maps names to the units to convert them to, and `labels` hidden columns to
        those that fill them with text. `censorable` maps the names whose values may be limits to
        their columns of flags, if any. If `numbered`, rows keep their place in the file.
        With `others`, every further column of numbers is read too, under its own name.
        `unread` says which further columns to keep as hidden ones, only to compare files by.
        `repeated` is the default for stamps that repeat, and `counters` are cumulative."""
        sheet, reading = self.sheet, self.reading
        positions = {
            name: sheet.require(reading.columns.get(name, name), f"data.columns.{name}")
            for name in names
        }
        table = Table(
            pd.DataFrame(index=sheet.cells.index),
            account={"file": f"{self.path.name} ({sheet.form})"},
        )
        suggested = decimal_mark(sheet.cells, sheet.separator)
        for name, position in positions.items():
            cells = sheet.cells[position]
            if name in censorable:
                cells = self._without_marks(table, name, position, censorable[name])
            table.values[name], coded = to_numbers(
                cells, self._place(position), reading.missing, reading.decimal, suggested
            )
            table.account[name] = f"column '{sheet.name(position)}'"
            if coded:
                table.account[name] += f", {coded} missing-value codes"
        for hidden, name in labels.items():
            setting = "data.series" if hidden == SERIES else f"data.columns.{name}"
            position = sheet.require(reading.columns.get(name, name), setting)
            table.values[hidden] = as_labels(sheet.cells[position])
            subject = "series" if hidden == SERIES else f"groups by {name}"
            table.account[subject] = f"column '{sheet.name(position)}'"
        if others:
            taken = [sheet.find(reading.columns.get(name, name)) for name in labels.values()]
            rest = self._others({*positions.values(), *taken}, suggested)
            table.values = pd.concat(
                [table.values, rest.drop(columns=names, errors="ignore")], axis=1
            )
        if numbered:
            table.values[POSITION] = np.arange(len(table.values), dtype=float)
        table.warnings += sheet.warnings
        if len(sheet.headers) > 1:
            table.account["header"] = f"{len(sheet.headers)} rows, with the names in the first"
        if ragged := sheet.ragged_lines(positions.values()):
            table.warnings.append(
                f"{self.path}: line {shortlist(ragged)} has fewer values than the others. Spaces "
                "cannot show which is missing, so it is taken to be the last. Write NaN for it."
            )
        in_time = timed and len(table.values)
        if counters and self.time.label in (None, "instant"):
            self.time = self.time.model_copy(update={"label": "end"})
        index = (
            self._times(table, needs_zone, repeated, positions.values())
            if in_time
            else pd.RangeIndex(len(table.values))
        )
        if unread:
            taken = [sheet.find(reading.columns.get(name, name)) for name in labels.values()]
            taken += [
                *positions.values(),
                *map(sheet.find, filter(None, censorable.values())),
                *(find_time(sheet, self.time).values() if in_time else ()),
            ]
            self._keep_unread(table, taken, with_text=unread == "all")
        lines = pd.Series(table.values.index, index)
        gaps = table.missing()[[*positions, *labels]].items()
        table.gaps = {name: (self.path, lines[gap.array]) for name, gap in gaps}
        table.values = table.values.set_axis(index).sort_index(kind="stable")
        for name in counters:
            table.values[name] = counted(table.values, name, table.step_seconds)
            table.account[name] += ", as the steps of a counter"
        for name, position in positions.items():
            self._convert(table, name, position, (units.QUANTITY_OF | dict(targets)).get(name))
        for name in set(counters) & targets.keys() - table.sums:
            raise InputError(
                f"{self.path}: a cumulative meter counts energy. Set data.units.{name} to Wh, kWh "
                "or MWh."
            )
        return table

    def _place(self, position: int) -> str:
        """Of a cell in this column, with braces for its line."""
        where = f"{self.path}, line \0, column '{self.sheet.name(position)}'"
        return where.replace("{", "{{").replace("}", "}}").replace("\0", "{}")

    def _without_marks(self, table: Table, name: str, position: int, flag: str | None) -> pd.Series:
        """The cells of a column. The sides of any that are censored go into the `table`."""
        sheet = self.sheet
        cells, sides = split_marks(
            sheet.cells[position], self._place(position), self.reading.missing
        )
        if flag is not None:
            at = sheet.require(flag, "data.censored")
            sides = with_flags(sides, sheet.cells[at], self._place(at))
        if sides.any():
            table.values[sides_of(name)] = sides
        return cells

    def _keep_unread(self, table: Table, taken: Container[int | None], with_text: bool) -> None:
        cells = self.sheet.cells.loc[table.values.index]
        named = {name: at for at, name in enumerate(self.sheet.headers[0]) if name}
        unread = {name: cells[at] for name, at in named.items() if at not in taken}
        table.values = pd.concat([table.values, hidden_columns(unread, with_text)], axis=1).reindex(
            table.values.index
        )

    def _others(self, taken: set[int | None], suggested: str | None) -> pd.DataFrame:
        """Read as one long column, since there may be thousands. Text is left out."""
        sheet, reading = self.sheet, self.reading

        def numbers(positions: list[int]) -> list[pd.DataFrame]:
            cells = pd.Series(sheet.cells[positions].to_numpy().ravel()).infer_objects()
            try:
                found = to_numbers(cells, "", reading.missing, reading.decimal, suggested)[0]
            except InputError:
                half = len(positions) // 2
                return numbers(positions[:half]) + numbers(positions[half:]) if half else []
            values = found.to_numpy().reshape(-1, len(positions))
            return [pd.DataFrame(values, sheet.cells.index, list(map(sheet.name, positions)))]

        rest = [at for at, name in enumerate(sheet.headers[0]) if name and at not in taken]
        return pd.concat([sheet.cells[[]], *(numbers(rest) if rest else [])], axis=1)

    def _times(
        self, table: Table, needs_zone: bool, repeated: str, read: Iterable[int]
    ) -> pd.Index:
        parts = find_time(self.sheet, self.time)
        if not parts:
            hint = suggestion("time", filter(None, self.sheet.headers[0]))
            raise InputError(f"{self.path}: no time column was found. {hint} Set data.time.column.")
        stamps, label, warnings = read_times(self.sheet, parts, self.time, needs_zone)
        table.warnings += warnings
        table.drop("no_time", stamps.isna())
        stamps = stamps.dropna()
        self._settle_repeats(
            table, stamps, self.reading.repeated or repeated, {*read, *parts.values()}
        )
        index = pd.DatetimeIndex(stamps[table.values.index], name="time")
        table.step_seconds, table.label = self.time.step or typical_step(index), label
        if label in _TO_CENTRE:
            if table.step_seconds is None:
                raise InputError(f"{self.path}: one row shows no time step. Set data.time.step.")
            table.to_centre = pd.Timedelta(seconds=_TO_CENTRE[label] * table.step_seconds)
        columns = ", ".join(f"'{self.sheet.name(position)}'" for position in parts.values())
        table.account["time"] = f"column {columns}, zone {index.tz}, label {label}"
        return (index + table.to_centre).as_unit("us")

    def _settle_repeats(self, table: Table, stamps: pd.Series, rule: str, read: set[int]) -> None:
        if not stamps.duplicated().any() or self.reading.repeated == "keep":
            return
        table.drop("repeated", table.values.assign(**{"\0": stamps}).duplicated())
        stamps = stamps[table.values.index]
        keys = table.values[label_columns(table.values)].assign(time=stamps)
        if rule == "keep" or not (is_shared := keys.duplicated(keep=False)).any():
            return
        numbers = table.values.drop(columns=label_columns(table.values))
        same = numbers.groupby([keys[name] for name in keys], dropna=False)
        # Lines that each fill other columns, as a line for each sensor does, do not clash.
        clashing = (same.transform("max") > same.transform("min")).any(axis=1)
        advice = telling_column(self.sheet, keys[is_shared], read) if clashing.any() else None
        if rule == "error" and clashing.any():
            first = stamps[clashing].iloc[0]
            raise InputError(
                f"{self.path}, lines {shortlist(stamps.index[stamps == first])}: the same time, "
                f"{first}, with different values ({clashing.sum()} such rows). "
                + (
                    f"{advice} To merge them, set data.repeated."
                    if advice
                    else "Set data.repeated to first, last or mean; or, at a clock change, "
                    "data.time.zone to a name such as Europe/Paris."
                )
            )
        if advice:
            table.warnings.append(f"{self.path}: data.repeated merges lines that differ. {advice}")
        if rule in ("mean", "error"):
            table.values[numbers.columns] = same.transform("mean")
        table.drop("repeated", keys.duplicated(keep="last" if rule == "last" else "first"))

    def _convert(self, table: Table, name: str, position: int, target: str | None) -> None:
        given = self.reading.units.get(name) or self.reading.units.get(self.sheet.name(position))
        declared = [given] if given else self.sheet.unit_texts(position)
        table.units[name] = target or next(iter(declared), "")
        if target is None or not declared:
            return
        known = [(unit, rule) for unit in declared if (rule := units.conversion(unit, target))]
        if not known:
            message = (
                f"{self.path}: the unit '{declared[0]}' of {name} is not one of "
                f"{units.known_units(target)}. Set data.units.{name}."
            )
            if given:
                raise InputError(message)
            table.warnings.append(f"{message} Until then it is read as {target}.")
            return
        unit, (factor, offset, is_sum) = known[0]
        if is_sum:
            if not table.step_seconds:
                raise InputError(f"{self.path}: {unit} needs a time step. Set data.time.step.")
            factor /= table.step_seconds
            table.sums.add(name)
        if (factor, offset) != (1, 0):
            table.values[name] = factor * table.values[name] + offset
            table.account[name] += f", from {unit} to {target}"
