"""The part of the manifest that holds an emulator of whole runs, with the runs."""

from typing import Any

import numpy as np

from jaxcal.arrays import UnitBox
from jaxcal.emulation.whole import WholeEmulation
from jaxcal.emulation.whole_runs import WholeRuns
from jaxcal.gp.surface import Runs, Surface
from jaxcal.gp.surface_fit import SurfaceFit
from jaxcal.model.rows import Axes
from jaxcal.simulators.run_tables import AXIS, KEY, RunTable, run_table

Manifest = dict[str, Any]
_RUNS = ("points", "is_real", "gaps", "focus", "kernel")
_SURFACE = ("shapes", "scores", "sizes", "correlation")


def _tables_manifest(tables: list[RunTable]) -> Manifest:
    """Run × line for each column, padded with NaN. Places that all runs share are kept once."""
    lengths = np.array([len(table) for table in tables])
    columns: Manifest = {}
    for run, table in enumerate(tables):
        for name in table.dtype.names or ():
            if name not in columns:
                columns[name] = np.full((len(tables), lengths.max()), np.nan)
            columns[name][run, : len(table)] = table[name]
    for name in columns.keys() & {KEY, AXIS}:
        columns[name] = columns[name][: 1 if (columns[name] == columns[name][0]).all() else None]
    return {"lengths": lengths, "columns": columns}


def manifest_of(emulation: WholeEmulation) -> Manifest:
    runs, (surface, errors, sds) = emulation.runs, emulation.fit
    return {
        "theta": runs.theta,
        "waves": runs.waves,
        "places": runs.places,
        "tables": _tables_manifest(list(runs.tables)),
        "parameters": {"names": emulation.parameters.names, "box": emulation.parameters.box},
        "loadings": list(emulation.loadings.values()),
        "runs": {key: getattr(surface.runs, key) for key in _RUNS},
        "surface": {key: getattr(surface, key) for key in _SURFACE},
        "left_out": {"errors": errors, "sds": sds},
    }


def emulation_of(stored: Manifest) -> WholeEmulation:
    columns, parameters = stored["tables"]["columns"], stored["parameters"]
    tables = [
        run_table({name: own[run % len(own), :lines] for name, own in columns.items()})
        for run, lines in enumerate(stored["tables"]["lengths"])
    ]
    surface = Surface.of(Runs(**stored["runs"]), **stored["surface"])
    return WholeEmulation(
        WholeRuns(stored["theta"], tables, stored["waves"], stored["places"]),
        Axes(tuple(parameters["names"]), UnitBox(*parameters["box"])),
        dict(enumerate(stored["loadings"])),
        SurfaceFit(surface, **stored["left_out"]),
    )
