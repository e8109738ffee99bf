"""Read the places at which a parameter with a spatial prior has its values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io.table import TableFile
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Reading
from jaxcal.settings.priors import Spatial

_AXES = ("x", "y", "z")


def _from_file(path: Path, columns: tuple[str, ...] | None) -> pd.DataFrame:
    file = TableFile(path, Reading(), columns or _AXES)
    if not any(file.sheet.headers[0]):
        numbers = {str(at + 1): at + 1 for at in file.sheet.cells}
        file.reading = Reading(columns=numbers)
        return file.read(columns or list(numbers), timed=False).values
    if absent := [name for name in columns or () if not file.has(name)]:
        hint = suggestion(absent[0], filter(None, file.sheet.headers[0]))
        raise InputError(f"{path} has no column '{absent[0]}'. {hint}")
    named = columns or list(filter(file.has, _AXES))
    return file.read(named, timed=False, others=not columns).values


def _numbers_the_lines(column: pd.Series) -> bool:
    return bool(column.iloc[0] in (0, 1) and (column.diff().iloc[1:] == 1).all())


def _coordinates(table: pd.DataFrame, columns: tuple[str, ...] | None) -> list[str]:
    """Those named; or x, y and z; or else all but one that only numbers the lines."""
    for name in set(columns or ()) - set(table):
        raise InputError(f"there is no numeric column '{name}'. {suggestion(name, table)}")
    if columns:
        return list(columns)
    by_axis = {name.lower(): name for name in table if name.lower() in _AXES}
    if {"x", "y"} <= by_axis.keys():
        return list(by_axis.values())
    found = [
        name for name in table if name in by_axis.values() or not _numbers_the_lines(table[name])
    ]
    found = found or list(table)
    if not 0 < len(found) <= len(_AXES):
        raise InputError(
            f"it has {len(found)} columns of numbers ({shortlist(found)}). Name the coordinates, "
            "as in columns: [east, north]."
        )
    return found


def _placed(name: str, given: Spatial, workspace: Workspace) -> Spatial:
    columns = given.columns
    if isinstance(given.at, str):
        table = _from_file(Path(given.at), columns)
    else:
        table = pd.DataFrame(given.at).rename(columns=str).select_dtypes("number")
        columns = columns or (None if isinstance(given.at, Mapping) else tuple(table))
    if table.empty:
        raise InputError("it has no coordinates. Give a line for each value.")
    table = table[_coordinates(table, columns)]
    if (is_lacking := ~np.isfinite(table).all(axis=1)).any():
        raise InputError(f"data row {is_lacking.argmax() + 1} lacks a coordinate. Fill it in.")
    if len(given.lengthscale) not in (1, table.shape[1]):
        raise InputError(
            f"it has the coordinates {shortlist(table)}, but lengthscale has "
            f"{len(given.lengthscale)} values. Give one, or one for each."
        )
    if columns is None:
        workspace.notes.append(f"{name} has {len(table):,} values, placed by {shortlist(table)}.")
    places = table.to_numpy(float).tolist()
    return given.model_copy(update={"at": places, "columns": None})


def with_places(parameters: Mapping[str, Any], workspace: Workspace) -> dict[str, Any]:
    """With the `at` of each spatial prior as a list of coordinates."""
    placed = dict(parameters)
    for name, given in parameters.items():
        if isinstance(given, Spatial):
            try:
                placed[name] = _placed(name, given, workspace)
            except InputError as error:
                raise InputError(f"parameters.{name}.at: {error}") from None
    return placed
