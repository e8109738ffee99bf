"""A calibration as one NetCDF file: ArviZ's groups, and one of ours with a manifest.

The manifest is JSON, whose arrays are kept beside it. tests/fixtures holds results of each format.
"""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np

from jaxcal.arrays import Array, Columns
from jaxcal.errors import InputError
from jaxcal.fit import Fit
from jaxcal.runtime.workspace import Workspace
from jaxcal.seam import Simulator
from jaxcal.simulators.base import Function
from jaxcal.store import format_1, format_2
from jaxcal.store import manifest as manifests
from jaxcal.store.own_family import FamilyAccess
from jaxcal.store.replicates import GROUPS, Groups, Variables, output_variable
from jaxcal.version import __version__

FORMAT_VERSION = 3
FILE_NAME = "posterior.nc"

_ARRAY = "$array"


class Stored(NamedTuple):
    """A result as it was read, of which no code has been run."""

    path: Path
    manifest: dict[str, Any]
    arrays: dict[str, Columns]  # by group
    checks: Groups  # those of ArviZ's groups that only pass through

    def fit(
        self,
        family: FamilyAccess,
        workspace: Workspace,
        function: Function | Simulator | None = None,
        refusal: str = "",
    ) -> Fit:
        """`function` replaces the stored code. A `refusal` forbids that code to run."""
        return manifests.fit_of(
            self.manifest, self.arrays, self.path, function, refusal, family, workspace
        )


def _write(file: h5netcdf.File, name: str, variables: Variables, **attributes: Any) -> None:
    """Directly, since xarray takes longer to import what it may need than this does to write."""
    group = file.create_group(name)
    group.attrs.update(attributes)
    for key, (dimensions, values) in variables.items():
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.dimensions[dimension] = size
        is_mask = values.dtype == bool
        variable = group.create_variable(
            key, dimensions, data=np.int8(values) if is_mask else values
        )
        if is_mask:
            variable.attrs["dtype"] = "bool"  # by which xarray restores it


def _write_draws(file: h5netcdf.File, name: str, draws: Columns) -> None:
    axes = dict(zip(("chain", "draw"), next(iter(draws.values())).shape, strict=True))
    variables: Variables = {axis: ([axis], np.arange(size)) for axis, size in axes.items()} | {
        manifests.variable_name(key): (list(axes), values) for key, values in draws.items()
    }
    _write(file, name, variables, inference_library="jaxcal", inference_library_version=__version__)


def to_netcdf(fit: Fit, reading: dict[str, Any], checks: Groups, workspace: Workspace) -> bytes:
    arrays: dict[str, tuple[list[str], Array]] = {}

    def set_aside(value: Array | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array_{len(arrays)}"
        arrays[name] = ([f"{name}_axis_{axis}" for axis in range(value.ndim)], np.asarray(value))
        return {_ARRAY: name}

    manifest = json.dumps(
        manifests.manifest_of(fit, reading, workspace), default=set_aside
    ).encode()
    arrays["manifest"] = (["manifest_byte"], np.frombuffer(manifest, np.uint8))
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        _write_draws(file, "posterior", fit.draws)
        _write_draws(file, "prior", fit.prior_draws)
        observed: Variables = {"observed": (["row"], fit.data.observed)}
        for number, span in fit.data.spans.items() if len(fit.data.spans) > 1 else ():
            name = output_variable(fit.data.names[number])
            observed[name] = ([f"row_{number}"], fit.data.observed[span])
        _write(file, "observed_data", observed)
        for name, variables in checks.items():
            _write(file, name, variables)
        _write(file, "jaxcal", arrays, format_version=FORMAT_VERSION)
    return buffer.getvalue()


def read(path: Path) -> Stored:
    import xarray as xr

    if not path.is_file():
        raise InputError(f"{path}: there is no stored result. Give the folder that `run` wrote.")
    try:
        with xr.open_datatree(io.BytesIO(path.read_bytes()), engine="h5netcdf") as tree:
            groups = {
                key: {str(name): values.to_numpy() for name, values in group.data_vars.items()}
                for key, group in tree.children.items()
            }
            checks: Groups = {
                key: {
                    str(k): (list(map(str, v.dims)), v.to_numpy())
                    for k, v in tree[key].variables.items()
                }
                for key in GROUPS
                if key in tree.children
            }
            version, own = int(tree["jaxcal"].attrs["format_version"]), groups["jaxcal"]
        if version <= FORMAT_VERSION:
            text = own["manifest"].tobytes()
            manifest = json.loads(text, object_hook=lambda o: own[o[_ARRAY]] if _ARRAY in o else o)
            if version == 1:
                manifest = format_1.migrated(manifest, len(groups["observed_data"]["observed"]))
            if version <= 2:
                manifest = format_2.migrated(manifest)
            return Stored(path, manifest, groups, checks)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: damaged, or not a jaxcal result ({error}). Run it again."
        ) from None
    raise InputError(f"{path}: format {version} is from a later jaxcal than this. Upgrade jaxcal.")
