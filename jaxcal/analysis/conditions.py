"""Notice when new data asks for a change that never reaches the code."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcal.analysis.situation import needed_columns
from jaxcal.arrays import Floats
from jaxcal.data import UNREAD, visible
from jaxcal.fit import Fit
from jaxcal.io.names import plain
from jaxcal.io.unread import BLANK
from jaxcal.simulators.examination import SINGLE_PRECISION


def _unseen(fit: Fit, table: pd.DataFrame) -> dict[str, tuple[str, Floats]]:
    """The columns that the code does not get, by their plain names: each one's name and values."""
    simulator = fit.problem.simulator
    used = [*fit.data.names, fit.data.series, *simulator.labels, *simulator.axes]
    used += [own.noise.sd_column for own in fit.problem.errors]
    if not simulator.gives_tables:
        used += [*needed_columns(fit, simulator), *fit.problem.layout.columns]
    columns = {name: table[name] for name in visible(table)}
    columns |= {name.removeprefix(UNREAD): table[name] for name in table if name.startswith(UNREAD)}
    return {
        plain(name): (name, column.mask(column == BLANK).to_numpy(float))
        for name, column in columns.items()
        if name not in used
    }


def _varies_in_place(values: Floats, places: pd.DataFrame) -> bool:
    """Whether two rows at the same place have different values."""
    groups = pd.Series(values).groupby([places[name].to_numpy() for name in places])
    return not np.allclose(
        groups.min(), groups.max(), rtol=SINGLE_PRECISION, atol=0, equal_nan=True
    )


def ignored_changes(fit: Fit, new: pd.DataFrame) -> Iterator[str]:
    """A warning for each such column that was one value in the calibration, and now is another.

    A program that writes a table gives one value at each place, so for it any change there counts.
    """
    simulator, old = fit.problem.simulator, fit.data.inputs
    is_placed = simulator.gives_tables
    before = _unseen(fit, old)
    for key, (name, values) in _unseen(fit, new).items():
        known = before[key][1] if key in before else np.full(len(old), np.nan)
        both, everywhere = (
            np.append(known, values),
            pd.DataFrame({"": np.zeros(len(old) + len(new))}),
        )
        places = [everywhere] if len(old) > 1 and np.isfinite(known).any() else []
        if is_placed:
            places.append(pd.concat([pd.DataFrame(simulator.places(own)) for own in (old, new)]))
        if any(
            _varies_in_place(both, own) and not _varies_in_place(known, own[: len(old)])
            for own in places
        ):
            mend = (
                "The runs hold the calibration's conditions alone: calibrate with runs made for "
                "the new ones"
                if simulator.gives_tables
                else "If it should matter, add it to simulator.inputs and calibrate again"
            )
            yield (
                f"'{name}' takes new values in the new data, but never reaches the simulator, so "
                f"the predictions ignore it. {mend}; or else leave the column out."
            )
