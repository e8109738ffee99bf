"""Problems that stand for costly codes, as arguments of `calibrate`.

Each takes `xp`: NumPy for the code as a user has it, or jax.numpy for its exact posterior.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse.linalg
import scipy.spatial

from benchmarks import textbook
from benchmarks.textbook import Arguments

LITRES_A_SECOND = 1.783e6 / 86400  # from a millimetre a day


def _lognormal(median: float, sigma: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": median, "sigma": sigma}


def _for(xp: Any, code: Any) -> Any:
    """Compiled, so that a benchmark's runs are quick, but closed to JAX if `xp` is NumPy."""
    if xp is jnp:
        return code
    compiled = jax.jit(code)

    def closed(x: Any, theta: Any) -> Any:
        numbers = {name: np.asarray(value, float) for name, value in theta.items()}
        with jax.enable_x64(True):
            return jax.device_get(compiled(dict(x), numbers))

    return closed


def hymod_flow(x: Any, theta: Any) -> Any:
    """A soil store whose capacity follows a power law, three quick stores and a slow one."""
    capacity = theta["capacity"]
    power = theta["shape"] + 1
    most = capacity / power

    def drained(store: Any, inflow: Any, rate: Any) -> tuple[Any, Any]:
        return (1 - rate) * (store + inflow), rate * (store + inflow)

    def day(stores: Any, weather: Any) -> Any:
        (soil, slow, *quick), (rain, evaporation) = stores, weather
        level = capacity * (1 - jnp.maximum(1 - soil / most, 1e-12) ** (1 / power))
        wetted = most * (1 - jnp.maximum(1 - (level + rain) / capacity, 1e-12) ** power)
        runoff = jnp.maximum(rain - (wetted - soil), 0)
        slow, base = drained(slow, (1 - theta["quick"]) * runoff, theta["slow_rate"])
        flow = theta["quick"] * runoff
        for number in range(3):
            quick[number], flow = drained(quick[number], flow, theta["quick_rate"])
        soil = jnp.maximum(wetted * (1 - evaporation / most), 0)
        return (soil, slow, *quick), LITRES_A_SECOND * (base + flow)

    return jax.lax.scan(day, (jnp.zeros(()),) * 5, (x["rain"], x["evaporation"]))[1]


def hymod(xp: Any = jnp) -> Arguments:
    names = ["time", "rain", "evaporation", "flow"]
    table = pd.read_csv(textbook.REFERENCE / "streamflow/field.csv", sep=";", names=names, header=0)
    bounds = {"capacity": (1, 500), "shape": (0.1, 2), "quick": (0.1, 0.99)}
    bounds |= {"slow_rate": (0.001, 0.1), "quick_rate": (0.1, 0.99)}
    return {
        "simulator": _for(xp, hymod_flow),
        "x": table.set_index(pd.to_datetime(table.pop("time"), format="%d.%m.%Y")),
        "y": "flow",
        "priors": {name: {"prior": "uniform", "bounds": own} for name, own in bounds.items()},
    }


_HOUSE = {"c_air": 1.0, "c_wall": 12.0, "c_floor": 6.0, "c_heater": 0.3}  # kWh/K
_HOUSE |= {"g_inner": 1.0, "g_outer": 0.15, "g_floor": 0.6, "g_heater": 0.25, "g_window": 0.08}
_HOUSE |= {"aperture": 3.0}  # m²


def _house_temperatures(x: Any, p: Any) -> Any:
    """The air, a wall, a floor and a heater, by implicit steps of an hour."""
    links = jnp.array([p["g_inner"], p["g_floor"], p["g_heater"]])
    own = jnp.append(links.sum() + p["g_window"], links).at[1].add(p["g_outer"])
    conductances = jnp.diag(own).at[0, 1:].set(-links).at[1:, 0].set(-links)
    capacities = jnp.array([p["c_air"], p["c_wall"], p["c_floor"], p["c_heater"]])
    inverse = jnp.linalg.inv(jnp.diag(capacities) + conductances)

    def hour(temperatures: Any, inputs: Any) -> Any:
        outside, sun, heat = inputs
        gains = [p["g_window"] * outside, p["g_outer"] * outside, p["aperture"] * sun, heat]
        temperatures = inverse @ (capacities * temperatures + jnp.array(gains))
        return temperatures, temperatures

    states = jax.lax.scan(hour, jnp.full(4, 18.0), (x["outside"], x["sun"], x["heat"]))[1]
    return {"air": states[:, 0], "wall": states[:, 1]}


def house(xp: Any = jnp) -> Arguments:
    """A thermal network with ten weakly identified parameters, and two sensors for four days."""
    rng = np.random.default_rng(0)
    hours = np.arange(96.0)
    daily = np.sin(2 * np.pi * (hours - 8) / 24)
    x = {
        "hour": hours,
        "outside": 5 + 4 * daily + np.cumsum(rng.normal(0, 0.3, 96)),
        "sun": 0.5 * daily.clip(0) * np.repeat(rng.uniform(0.3, 1, 4), 24),
        "heat": 4.0 * np.repeat(rng.random(24) < 0.5, 4),
    }
    truth = {name: value * np.exp(rng.normal(0, 0.4)) for name, value in _HOUSE.items()}
    clean = _for(np, _house_temperatures)(x, truth)
    measured = {name: clean[name] + rng.normal(0, 0.2, 96) for name in ("air", "wall")}
    return {
        "simulator": _for(xp, _house_temperatures),
        "x": pd.DataFrame(x | measured),
        "y": ["air", "wall"],
        "priors": {name: _lognormal(value, 0.6) for name, value in _HOUSE.items()},
    }


@cache
def _faces(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Between neighbouring cells: the two cells, and the difference of their heads."""
    cells = np.arange(side * side).reshape(side, side)
    first = np.append(cells[:, :-1], cells[:-1])
    second = np.append(cells[:, 1:], cells[1:])
    return first, second, np.eye(side * side)[first] - np.eye(side * side)[second]


def _heads(x: Any, theta: Any) -> Any:
    """Steady flow from a lake in the west to a river in the east, with recharge and one well."""
    transmissivity = jnp.exp(theta["log_t"])
    first, second, differences = _faces(8)
    links = 2 / (1 / transmissivity[first] + 1 / transmissivity[second])
    column = np.arange(64) % 8
    edges = 2 * transmissivity * ((column == 0) | (column == 7))
    sources = edges * 10.0 * (column == 0) + 0.1 - 4.0 * (np.arange(64) == 36)
    heads = jnp.linalg.solve(differences.T * links @ differences + jnp.diag(edges), sources)
    return heads[jnp.asarray(x["cell"]).astype(int)]


def matern32(places: np.ndarray, lengthscale: float) -> np.ndarray:
    distances = 3**0.5 * scipy.spatial.distance.cdist(places, places) / lengthscale
    return (1 + distances) * np.exp(-distances) + 1e-8 * np.eye(len(places))


def aquifer(xp: Any = jnp, sd: float = 1.0, noise: float = 0.05) -> Arguments:
    """The log-transmissivity of 64 cells under a spatial prior, from the heads in 24 wells."""
    rng = np.random.default_rng(0)
    places = np.array(np.divmod(np.arange(64), 8), float).T
    truth = sd * np.linalg.cholesky(matern32(places, 3)) @ rng.normal(size=64)
    x = {"cell": np.sort(rng.choice(64, 24, replace=False)).astype(float)}
    prior = {"prior": "normal", "mean": 0, "sd": sd}
    return {
        "simulator": _for(xp, _heads),
        "x": x,
        "y": _for(np, _heads)(x, {"log_t": truth}) + rng.normal(0, noise, 24),
        "priors": {"log_t": prior | {"at": places, "kernel": "matern32", "lengthscale": 3}},
        "noise": {"sd": noise},
    }


@cache
def _poisson_mesh() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of 32 × 32 bilinear elements: its four nodes, and its coefficient's number. And the
    weights of the 33 × 33 nodes in each measurement."""
    row, column = np.divmod(np.arange(32 * 32), 32)
    nodes = (33 * row + column)[:, None] + [0, 1, 34, 33]
    hats = (1 - abs(32 * np.arange(1, 14)[:, None] / 14 - np.arange(33))).clip(0)
    return (
        nodes,
        column // 4 + 8 * (row // 4),
        np.einsum("ia,jb->ijba", hats, hats).reshape(169, -1),
    )


def poisson_solution(x: Any, theta: Any) -> np.ndarray:
    nodes, blocks, weights = _poisson_mesh()
    element = (4 * np.eye(4) - scipy.linalg.circulant([0, 1, 2, 1])) / 6
    values = np.asarray(theta["a"], float)[blocks, None] * element.ravel()
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    inner = (33 * np.arange(1, 32)[:, None] + np.arange(1, 32)).ravel()
    matrix = scipy.sparse.csr_array((values.ravel(), places))[inner][:, inner]
    solution = scipy.sparse.linalg.spsolve(matrix, np.full(len(inner), 10 / 32**2))
    return (weights[:, inner] @ solution)[np.asarray(x["place"], int)]


def poisson64(xp: Any = np) -> Arguments:
    """Aristoff and Bangerth (2023). It has no form for JAX."""
    measured = pd.read_csv(textbook.REFERENCE / "poisson64/field.csv").iloc[:, -1].to_numpy()
    return {
        "simulator": poisson_solution,
        "x": {"place": np.arange(169.0)},
        "y": measured,
        "priors": {"a": _lognormal(np.exp(4), 2.0) | {"size": 64}},
        "noise": {"sd": 0.05},
    }


def trend_and_wave(xp: Any = np) -> Arguments:
    """A frequency whose hill is a fiftieth of its prior."""

    def level(x: Any, p: Any) -> Any:
        return p["level"] + p["slope"] * x["t"] + p["size"] * jnp.sin(p["w"] * x["t"] + p["phase"])

    rng = np.random.default_rng(0)
    x = {"t": np.linspace(0, 10, 100)}
    truth = {"w": rng.uniform(5, 25), "size": 0.5, "phase": 1, "slope": 0.2, "level": 1}
    priors = {
        "w": {"prior": "uniform", "bounds": (1, 30)},
        "size": textbook.normal(0, 1, bounds=(0, None)),
        "phase": {"prior": "uniform", "bounds": (-np.pi, np.pi)},
        "slope": textbook.normal(0, 1),
        "level": textbook.normal(0, 2),
    }
    y = _for(np, level)(x, truth) + 0.1 * rng.normal(size=100)
    return {"simulator": _for(xp, level), "x": x, "y": y, "priors": priors}


def cosines(xp: Any = np, size: int = 15, rows: int = 60, is_folded: bool = True) -> Arguments:
    """A linear code; but if it `is_folded`, the first weight is squared, so its sign is unknown."""

    def curve(x: Any, p: Any) -> Any:
        weights = xp.asarray(p["k"], float)
        weights = xp.append(weights[0] ** (1 + is_folded), weights[1:])
        return xp.cos(np.pi * xp.outer(x["u"], np.arange(size))) @ weights

    rng = np.random.default_rng(0)
    x = {"u": np.linspace(0, 1, rows)}
    truth = np.append(1.0, rng.normal(0, 0.5, size - 1))
    y = np.cos(np.pi * np.outer(x["u"], np.arange(size))) @ truth + rng.normal(0, 0.1, rows)
    priors = {"k": textbook.normal(0, 1, size=size)}
    return {"simulator": curve, "x": x, "y": y, "priors": priors, "noise": {"sd": 0.1}}


def long_column() -> Arguments:
    """The travel time to 10,000 depths, through 1,000 layers."""
    layers = np.linspace(0, 1, 1000)[:, None]

    def times(x: Any, p: Any) -> np.ndarray:
        slowness = np.exp(0.2 * np.asarray(p["k"], float))
        return np.interp(x["depth"], layers[:, 0], np.cumsum(slowness) / 30)

    rng = np.random.default_rng(0)
    x = {"depth": np.linspace(0, 1, 10_000)}
    truth = np.linalg.cholesky(matern32(layers, 0.05)) @ rng.normal(size=len(layers))
    prior = textbook.normal(0, 1, at=layers, kernel="matern32", lengthscale=0.05)
    y = rng.normal(times(x, {"k": truth}), 0.05)
    return {"simulator": times, "x": x, "y": y, "priors": {"k": prior}}


PROBLEMS = {
    "trend_and_wave": trend_and_wave,
    "cosines": cosines,
    "poisson64": poisson64,
    "lynx_hare": textbook.lynx_hare,
    "hymod": hymod,
    "house": house,
    "aquifer": aquifer,
}
