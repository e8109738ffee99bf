"""M3 and M4 of the Nicosia example written out by hand, as a peer's user would have to.

`xp` is NumPy, jax.numpy or pytensor.tensor. All that does not depend on a parameter is computed
once. For M4 the peers are handed the fitted emulator, and use the conditional likelihood.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Array, Columns
from jaxcal.fit import Fit

NAMES = ("eta", "mu_t", "a_r", "noise_sd", "discrepancy_sd", "discrepancy_lengthscale")


def _matern52(xp: Any, squared: Array) -> Array:
    r = xp.sqrt(5 * squared + 1e-30)
    return (1 + r + r**2 / 3) * xp.exp(-r)


@dataclass
class PeerModel:
    observed: Array
    distances: Array
    data: Columns

    @classmethod
    def of(cls, fit: Fit) -> "PeerModel":
        (output,) = fit.model.outputs
        rows, code = output.rows, output.code
        distances = cdist(*[rows.sites["discrepancy"].points] * 2, "sqeuclidean")
        if fit.emulation is None:
            # The columns of the one array have its number before their names.
            columns = fit.problem.prepared.columns.items()
            data = {name.rpartition(":")[2]: values for name, values in columns}
            return cls(fit.data.observed, distances, data)
        emulator, box, (points, weights) = code.fitted, code.parameters.box, rows.sites["emulator"]
        x, runs = points / emulator.x_lengthscales, emulator.x / emulator.x_lengthscales
        scale, basis = weights[:, None], np.asarray(emulator.run_basis())
        bordered = np.block(
            [
                [np.asarray(emulator.run_covariance()), basis],
                [basis.T, np.zeros((basis.shape[1],) * 2)],
            ]
        )
        inverse = np.linalg.inv(bordered)
        maps = np.array(
            [emulator.trend_map(theta) for theta in np.vstack([np.zeros(3), np.eye(3)])]
        )
        data = {
            "prior": scale
            * scale.T
            * emulator.variance
            * _matern52(np, cdist(x, x, "sqeuclidean")),
            "cross": scale * emulator.variance * _matern52(np, cdist(x, runs, "sqeuclidean")),
            "trends": scale * np.asarray(emulator.input_basis(points)) @ maps,
            "inverse": inverse,
            "weights": inverse[:, : len(runs)] @ emulator.outputs,
            "run_theta": emulator.theta,
            "lengthscales": emulator.lengthscales[-3:],
            "low": box.low,
            "width": box.width,
        }
        return cls(fit.data.observed, distances, data)

    def _power(self, xp: Any, eta: Any, mu_t: Any, a_r: Any) -> Any:
        d, view = self.data, self.data["sky_view"][0]
        beam = (1 - xp.exp(-np.maximum(d["cos_incidence"], 0) / a_r)) / (1 - xp.exp(-1 / a_r))
        sky = 1 - xp.exp(-(4 / (3 * np.pi) + (0.5 * a_r - 0.154) * view) * view / a_r)
        warming = d["temp_air"] + 25 / 800 * d["plane"] - 25
        return eta * d["size"][0] * (beam * d["beam"] + sky * d["sky"]) * (1 + mu_t / 100 * warming)

    def _emulated(self, xp: Any, theta: Any) -> tuple[Any, Any]:
        d = self.data
        unit = (theta - d["low"]) / d["width"]
        over_theta = _matern52(xp, (((unit - d["run_theta"]) / d["lengthscales"]) ** 2).sum(axis=1))
        trend = (
            sum(unit[i] * (d["trends"][i + 1] - d["trends"][0]) for i in range(3)) + d["trends"][0]
        )
        links = xp.concatenate([over_theta * d["cross"], trend], axis=1)
        return links @ d["weights"], -(links @ d["inverse"]) @ links.T + d["prior"]

    def moments(self, xp: Any, values: dict[str, Any]) -> tuple[Any, Any]:
        eta, mu_t, a_r, noise, size, length = (values[name] for name in NAMES)
        covariance = size**2 * xp.exp(-0.5 / length**2 * self.distances)
        covariance += noise**2 * np.eye(len(self.observed))
        if "prior" not in self.data:
            return self._power(xp, eta, mu_t, a_r), covariance
        mean, emulated = self._emulated(xp, xp.stack([eta, mu_t, a_r]))
        return mean, covariance + emulated
