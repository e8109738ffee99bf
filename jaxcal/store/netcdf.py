"""A calibration as one NetCDF file: ArviZ's groups, and one of ours with a manifest.

The manifest is JSON, whose arrays are kept beside it. tests/fixtures holds results of each format.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcal.arrays import Array, Columns
from jaxcal.calibration.fit import Fit
from jaxcal.errors import InputError
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Function
from jaxcal.store import format_1, format_2
from jaxcal.version import __version__

FORMAT_VERSION = 2
FILE_NAME = "posterior.nc"

_ARRAY = "$array"


def _chains(draws: Columns) -> xr.Dataset:
    chains, length = next(iter(draws.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in draws.items()},
        {"chain": np.arange(chains), "draw": np.arange(length)},
        {"inference_library": "jaxcal", "inference_library_version": __version__},
    )


def to_netcdf(fit: Fit, reading: dict[str, Any], workspace: Workspace) -> bytes:
    arrays: dict[str, tuple[list[str], Array]] = {}

    def set_aside(value: Array | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = ([f"{name}_axis_{axis}" for axis in range(value.ndim)], np.asarray(value))
        return {_ARRAY: name}

    manifest = json.dumps(format_2.manifest_of(fit, reading, workspace), default=set_aside).encode()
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


def _read(path: Path) -> tuple[int, dict[str, Any], dict[str, Columns]]:
    if not path.is_file():
        raise InputError(f"{path}: there is no stored result. Give the folder that `run` wrote.")
    try:
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf") as tree:
            groups = {
                key: {str(name): values.to_numpy() for name, values in group.data_vars.items()}
                for key, group in tree.children.items()
            }
            version, own = int(tree["jaxcal"].attrs["format_version"]), groups["jaxcal"]
        if version <= FORMAT_VERSION:
            text = own["manifest"].tobytes()
            manifest = json.loads(text, object_hook=lambda o: own[o[_ARRAY]] if _ARRAY in o else o)
            return version, manifest, groups
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: damaged, or not a jaxcal result ({error}). Run it again."
        ) from None
    raise InputError(f"{path}: format {version} is from a later jaxcal than this. Upgrade jaxcal.")


def from_netcdf(path: Path, function: Function | None = None) -> tuple[Fit, dict[str, Any]]:
    """The fit, and how its data file was read. `function` replaces a stored Python simulator."""
    version, manifest, groups = _read(path)
    if version == 1:
        manifest = format_1.migrated(manifest, len(groups["observed_data"]["observed"]))
    return format_2.fit_of(manifest, groups, path, function), manifest["reading"]
