"""A calibration as one NetCDF file: ArviZ's groups, and one of ours with all that prediction needs.

Every key here is part of the stored format. To change one, raise FORMAT_VERSION and convert the
older form in `_read`; tests/fixtures holds a result of each version.
"""

import datetime as dt
import io
import json
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcal.arrays import Array, UnitBox
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.problem import FieldData
from jaxcal.errors import InputError
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.io.stored_simulator import restore_simulator
from jaxcal.model.encoder import Axes, Encoder
from jaxcal.model.model import Form, Model
from jaxcal.settings.data import time_zone
from jaxcal.simulators.base import has_time
from jaxcal.version import __version__

FORMAT_VERSION = 1
FILE_NAME = "posterior.nc"

_MODEL_ARRAYS = ("trend_sd", "slopes", "scaling", "emulator_anchors", "discrepancy_anchors")
_ARRAY = "$array"


def _columns(table: pd.DataFrame | None) -> dict[str, Array] | None:
    return None if table is None else {str(name): table[name].to_numpy() for name in table}


def _axes(axes: Axes | None) -> dict[str, Any] | None:
    return None if axes is None else {"names": axes.names, "box": axes.box}


def _state(fit: Fit, reading: dict[str, Any]) -> dict[str, Any]:
    model, encoder, data = fit.model, fit.encoder, fit.data
    time = None
    if has_time(data.table):
        index = data.table.index
        zone = getattr(index.tz, "key", None) or f"{index[0]:%z}"
        time = {"microseconds": index.as_unit("us").asi8, "zone": zone}
    return {
        "summary": fit.summary,
        "reading": reading,
        "simulator": encoder.simulator.describe(),
        "theta_names": fit.theta_names,
        "fixed": fit.fixed,
        "reference": fit.reference,
        "names": list(fit.draws),
        "runs": _columns(fit.runs),
        "data": {
            "columns": _columns(data.table),
            "time": time,
            "name": data.name,
            "unit": data.unit,
            "dropped": data.dropped,
            "step_seconds": data.step_seconds,
            "rows_averaged": data.rows_averaged,
        },
        "encoder": {
            "emulator": _axes(encoder.emulator),
            "emulator_scaled": encoder.emulator_scaled,
            "discrepancy": _axes(encoder.discrepancy),
            "sd_column": encoder.sd_column,
            "timed": encoder.timed,
        },
        "form": {f.name: getattr(model.form, f.name) for f in fields(Form) if f.name != "function"},
        "level": model.rows.level,
        "emulator": model.emulator and asdict(model.emulator),
        "theta_box": model.theta_box,
        "model": {name: getattr(model, name) for name in _MODEL_ARRAYS},
    }


def _chains(draws: dict[str, Array]) -> xr.Dataset:
    chains, length = next(iter(draws.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in draws.items()},
        {"chain": np.arange(chains), "draw": np.arange(length)},
        {"inference_library": "jaxcal", "inference_library_version": __version__},
    )


def to_netcdf(fit: Fit, reading: dict[str, Any]) -> bytes:
    arrays: dict[str, tuple[list[str], Array]] = {}

    def set_aside(value: Array) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = ([f"{name}_axis_{axis}" for axis in range(value.ndim)], np.asarray(value))
        return {_ARRAY: name}

    manifest = json.dumps(_state(fit, reading), default=set_aside).encode()
    arrays["manifest"] = (["manifest_byte"], np.frombuffer(manifest, np.uint8))
    groups = {
        "posterior": _chains(fit.draws),
        "prior": _chains(fit.prior_draws),
        "observed_data": xr.Dataset({"observed": ("row", fit.data.observed)}),
        "jaxcal": xr.Dataset(arrays, attrs={"format_version": FORMAT_VERSION}),
    }
    buffer = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def _read(path: Path) -> tuple[xr.DataTree, dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path}: there is no stored result. Give the folder that `run` wrote.")
    try:
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf") as opened:
            tree = opened.load()
        own = tree["jaxcal"]
        version = int(own.attrs["format_version"])
        if version <= FORMAT_VERSION:
            return tree, json.loads(
                own["manifest"].to_numpy().tobytes(),
                object_hook=lambda item: own[item[_ARRAY]].to_numpy() if _ARRAY in item else item,
            )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: damaged, or not a jaxcal result ({error}). Run it again."
        ) from None
    raise InputError(f"{path}: format {version} is from a later jaxcal than this. Upgrade jaxcal.")


def _field_data(stored: dict[str, Any], observed: Array) -> FieldData:
    table, time = pd.DataFrame(stored.pop("columns")), stored.pop("time")
    if time is not None:
        index = pd.DatetimeIndex(time["microseconds"].astype("datetime64[us]"), name="time")
        table.index = index.tz_localize(dt.UTC).tz_convert(time_zone(time["zone"]))
    return FieldData(table, observed, **stored)


def from_netcdf(path: Path, function: Any = None) -> tuple[Fit, dict[str, Any]]:
    """The fit, and how its data file was read. `function` replaces a stored Python simulator."""
    tree, state = _read(path)
    data = _field_data(state["data"], tree["observed_data"]["observed"].to_numpy())
    simulator = restore_simulator(
        state["simulator"], data.table, state["emulator"] is None, function, path
    )
    for key in ("emulator", "discrepancy"):
        if axes := state["encoder"][key]:
            state["encoder"][key] = Axes(tuple(axes["names"]), UnitBox(*axes["box"]))
    encoder = Encoder(simulator, **state["encoder"])
    switches: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in state["form"].items()
    }
    rows = encoder.rows(data.table, simulator.prepare(data.table))._replace(level=state["level"])
    model = Model(Form(**switches), rows, data.observed, **state["model"])
    if state["emulator"] is None:
        model = replace(model, form=replace(model.form, function=simulator.traced))
    else:
        emulator, box = GaussianEmulator(**state["emulator"]), UnitBox(*state["theta_box"])
        model = replace(model, emulator=emulator, theta_box=box)
    draws, prior_draws = (
        {name: tree[group][name].to_numpy() for name in state["names"]}
        for group in ("posterior", "prior")
    )
    fit = Fit(
        model=model,
        encoder=encoder,
        data=data,
        theta_names=tuple(state["theta_names"]),
        draws=draws,
        fixed=state["fixed"],
        prior_draws=prior_draws,
        reference=state["reference"],
        runs=state["runs"] and pd.DataFrame(state["runs"]),
        summary=state["summary"],
    )
    return fit, state["reading"]
