"""The emulator's own answer at given θ, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcal.data import labels_of
from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.fit import Fit
from jaxcal.io.frames import as_table
from jaxcal.runtime.workspace import Workspace


def _names(fit: Fit) -> pd.Index:
    """Of the observations: each one's key or else its row, and with several outputs its output."""
    data, labels = fit.data, fit.problem.simulator.labels
    rows = data.table.index
    if labels:
        rows = pd.Index(data.inputs[labels_of(labels[0])].iloc[data.rows], name=labels[0])
    if len(data.names) == 1:
        return rows
    return pd.MultiIndex.from_arrays([rows, np.array(data.names)[data.outputs]])


def emulated(fit: Fit, given: Any, workspace: Workspace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean and sd, on the data's scale: θ × observation, line by line of the data."""
    if fit.emulation is None:
        raise InputError("This result has no emulator. Calibrate with m2 or m4.")
    table, thetas = as_table(given, False, {}).values, {}
    for name in fit.emulation.theta:
        if name not in table:
            raise InputError(f"thetas: there is no column '{name}'. {suggestion(name, table)}")
        thetas[name] = table[name].to_numpy()
        if not len(table) or not np.isfinite(thetas[name]).all():
            raise InputError(f"thetas: '{name}' must hold a finite number in each row.")
    if any(fit.emulation.extrapolations(thetas)):
        workspace.warn(
            Topic.EMULATOR, "Some θ lie beyond the runs, where the emulator extrapolates."
        )
    each = []
    for output in fit.problem.outputs:
        latent_means, latent_sds = fit.emulation.moments(output, thetas)
        each.append(output.family.scale.moments(latent_means, latent_sds**2))
    means, variances = np.concatenate(each, axis=-1)
    sds = np.sqrt(variances)
    order = np.argsort(fit.data.rows, kind="stable")
    mean, sd = (
        pd.DataFrame(own[:, order], table.index, _names(fit)[order]) for own in (means, sds)
    )
    return mean, sd
