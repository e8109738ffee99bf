"""Match a known covariance matrix to the observations."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcal.data import POSITION, place_of
from jaxcal.datasets.field import Field
from jaxcal.errors import InputError
from jaxcal.io.matrix import checked_covariance, read_matrix
from jaxcal.model.problem import Problem


def with_covariances(problem: Problem, field: Field) -> Problem:
    """Each matrix is read and cut to its output's observations, whose rows get their place in it.

    A matrix is in the order of the file, and covers either all its rows or the observed ones.
    """
    data, errors, inputs = problem.data, list(problem.errors), problem.data.inputs.copy()
    if POSITION not in inputs:
        return problem
    positions, lines = inputs.pop(POSITION).to_numpy(), len(field.table.values)
    lines += sum(field.table.dropped.values())
    for number, span in data.spans.items():
        noise, name, rows = errors[number].noise, data.names[number], data.rows[span]
        if (given := noise.covariance) is None:
            continue
        where = f"outputs.{name}.noise.covariance" if len(data.names) > 1 else "noise.covariance"
        if data.rows_averaged:
            raise InputError(f"{where}: it is that of single rows, so they cannot be averaged.")
        matrix = read_matrix(Path(given)) if isinstance(given, str) else given
        where += f", {given}" if isinstance(given, str) else ""
        places = positions[rows].astype(int)
        if matrix.shape == (len(rows),) * 2:
            places = np.argsort(np.argsort(places))
        elif matrix.shape != (lines,) * 2:
            raise InputError(
                f"{where}: its shape is {matrix.shape}, but {name} has {len(rows)} observations "
                f"in {lines} rows. Give a square matrix of either size, in the order of the data."
            )
        kept = np.sort(places)
        matrix = checked_covariance(matrix[np.ix_(kept, kept)], where)
        column = np.full(len(inputs), np.nan)
        column[rows] = np.searchsorted(kept, places)
        inputs[place_of(name)] = column
        errors[number] = errors[number]._replace(
            noise=noise.model_copy(update={"covariance": matrix})
        )
    return replace(problem, data=replace(data, inputs=inputs), errors=tuple(errors))
