"""Read the correlations between priors, and check them against the parameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcal.errors import InputError, suggestion
from jaxcal.io.matrix import checked_covariance, read_named_matrix
from jaxcal.model.numpyro_priors import as_named
from jaxcal.model.parameters import Correlations


def _of_pairs(pairs: Mapping[str, Mapping[str, float]]) -> Correlations:
    names = list(dict.fromkeys([*pairs, *(name for others in pairs.values() for name in others)]))
    places = {name: place for place, name in enumerate(names)}
    matrix = np.full((len(names), len(names)), np.nan)
    for name, others in pairs.items():
        matrix[places[name], [places[other] for other in others]] = list(others.values())
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return Correlations(names, np.where(np.isnan(matrix), np.eye(len(names)), matrix))


def correlations_of(
    given: str | Mapping[str, Mapping[str, float]] | None, parameters: Mapping[str, Any]
) -> Correlations | None:
    """Of those that are not fixed, in the order of the `parameters`."""
    if given is None:
        return None
    where = f"correlations, {given}" if isinstance(given, str) else "correlations"
    names, matrix = read_named_matrix(Path(given)) if isinstance(given, str) else _of_pairs(given)
    spellings = {name.casefold(): name for name in parameters}
    names = [own if own in parameters else spellings.get(own.casefold(), own) for own in names]
    for name, own in zip(names, np.diag(matrix), strict=True):
        if name not in parameters:
            hint = suggestion(name, parameters)
            raise InputError(f"{where}: there is no parameter '{name}'. {hint}")
        is_normal = getattr(as_named(parameters[name]), "prior", "") in ("normal", "lognormal")
        if not (is_normal or isinstance(parameters[name], float)):
            raise InputError(
                f"{where}: {name} must be one value, with a normal or lognormal prior."
            )
        if not np.isclose(own, 1):
            raise InputError(
                f"{where}: {name} has {own:g} with itself, not 1. Give correlations here, and the "
                "sds in the priors."
            )
    matrix = checked_covariance(matrix, where)
    places = {name: place for place, name in enumerate(names)}
    kept = [
        name for name, own in parameters.items() if name in places and not isinstance(own, float)
    ]
    rows = [places[name] for name in kept]
    return Correlations(kept, matrix[np.ix_(rows, rows)]) if len(kept) > 1 else None
