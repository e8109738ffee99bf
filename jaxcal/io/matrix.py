"""Read a covariance matrix, and check that it is one."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Mask
from jaxcal.errors import InputError
from jaxcal.io.cells import read_grids
from jaxcal.io.numbers import decimal_mark, to_numbers
from jaxcal.settings.data import Reading

_ASYMMETRY = 1e-5  # in correlation: what writing six digits can leave
_LEAST_EIGENVALUE = 1e-10  # of the correlations: below it a factorisation loses all its digits


def _cells(path: Path) -> tuple[pd.DataFrame, str]:
    """Without empty lines and columns; and their separator."""
    _, grid = next(read_grids([path], Reading(), []))
    cells = grid.cells.replace(r"^\s*$", np.nan, regex=True)
    return cells.dropna(how="all").dropna(how="all", axis=1), grid.separator


def _numbers(cells: pd.DataFrame, separator: str, path: Path) -> Floats:
    place = str(path).replace("{", "{{").replace("}", "}}") + ", line {}"
    mark = decimal_mark(cells, separator)
    return np.array([to_numbers(own, place, (), None, mark)[0] for _, own in cells.items()]).T


def read_matrix(path: Path) -> Floats:
    """From a NumPy file or a table. A line of names above it, or a column before it, is skipped."""
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path).astype(float)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path}: this is not a NumPy array of numbers ({error}).") from None
    cells, separator = _cells(path)
    is_named = cells.iloc[1:, :1].astype(str).stack().str.contains(r"^[^\d+.-]").any()
    has_corner = len(cells) > 1 and pd.isna(cells.iloc[0, 0])
    if is_named or has_corner or cells.shape[1] == len(cells) + 1:
        cells = cells.iloc[:, 1:]
    if len(cells) == cells.shape[1] + 1:
        cells = cells.iloc[1:]
    return _numbers(cells, separator, path)


def read_named_matrix(path: Path) -> tuple[list[str], Floats]:
    """From a table whose first line names its columns. A first column may name its rows."""
    cells, separator = _cells(path)
    count = len(cells) - 1
    if count < 1 or cells.shape[1] - count not in (0, 1):
        raise InputError(f"{path}: expected a line of names, and then a line of numbers for each.")
    names = [str(name).strip() for name in cells.iloc[0, -count:]]
    rows = [str(name).strip() for name in cells.iloc[1:, 0]] if cells.shape[1] > count else names
    places = {name.casefold(): place for place, name in enumerate(rows)}
    if len(places) < count or places.keys() != {name.casefold() for name in names}:
        raise InputError(
            f"{path}: its first line and its first column must have the same names, each once."
        )
    order = [places[name.casefold()] for name in names]
    return names, _numbers(cells.iloc[1:, -count:], separator, path)[order]


def checked_covariance(matrix: Floats, where: str) -> Floats:
    """`matrix`, exactly symmetric. Rows and columns in its errors are counted from 1."""

    def refuse(entries: Mask, fault: str) -> None:
        for row, column in np.argwhere(entries)[:1] + 1:
            raise InputError(f"{where}: row {row}, column {column} {fault}")

    refuse(~np.isfinite(matrix), "is missing. Fill it in, with 0 for no correlation.")
    variances = np.diag(matrix)
    refuse(np.diag(variances <= 0), "is a variance, and must be above zero.")
    correlations = matrix / np.sqrt(np.outer(variances, variances))
    refuse(
        abs(correlations - correlations.T) > _ASYMMETRY,
        "differs from its mirror image. A covariance matrix is symmetric.",
    )
    if (least := np.linalg.eigvalsh(correlations)[0]) < _LEAST_EIGENVALUE:
        raise InputError(
            f"{where}: the matrix is not positive definite (its correlations have an eigenvalue "
            f"of {least:.2g}). Write it with more digits, or add independent noise to its diagonal."
        )
    return (matrix + matrix.T) / 2
