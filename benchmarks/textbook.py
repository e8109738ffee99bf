"""Well-known problems with several outputs, counts or groups, as arguments of `calibrate`.

Each takes `xp`, which is jax.numpy, or NumPy for a code that JAX cannot trace.
"""

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

REFERENCE = Path(os.environ.get("JAXCAL_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
Arguments = dict[str, Any]


def normal(mean: float, sd: float, **more: Any) -> dict[str, Any]:
    return {"prior": "normal", "mean": mean, "sd": sd, **more}


def _positive(mean: float, sd: float) -> dict[str, Any]:
    return normal(mean, sd, bounds=(0, None))


def _lognormal(median: float) -> dict[str, Any]:
    return {"prior": "lognormal", "median": median, "sigma": 1.0}


def _field(name: str, *columns: str) -> pd.DataFrame:
    return pd.read_csv(REFERENCE / name / "field.csv")[list(columns)]


def _solved(rates: Any, start: list[Any], times: Any, xp: Any) -> Any:
    """State × time, from `start` at time zero."""
    if xp is np:
        from scipy.integrate import odeint

        return odeint(rates, start, np.append(-1e-9, times), rtol=1e-6, atol=1e-6)[1:].T
    from jax.experimental.ode import odeint

    def field(state: Any, time: Any) -> Any:
        return jnp.stack(rates(state, time))

    # Without a limit on the steps, NumPyro's warm-up stalls at absurd parameters.
    precision = {"rtol": 1e-6, "atol": 1e-6, "mxstep": 1000}
    return odeint(field, jnp.stack(start), jnp.append(-1e-9, times), **precision)[1:].T


def lynx_hare(xp: Any = jnp) -> Arguments:
    def pelts(x: Any, p: Any) -> Any:
        def rates(state: Any, _: Any) -> Any:
            hare, lynx = state
            return [(p["alpha"] - p["beta"] * lynx) * hare, (p["delta"] * hare - p["gamma"]) * lynx]

        hare, lynx = _solved(rates, [p["hare0"], p["lynx0"]], x["t"], xp)
        return {"hare": hare, "lynx": lynx}

    rate, coupling = _positive(1, 0.5), _positive(0.05, 0.05)
    priors = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling}
    return {
        "simulator": pelts,
        "x": _field("lynx_hare", "t", "hare", "lynx"),
        "y": ["hare", "lynx"],
        "priors": priors | {"hare0": _lognormal(10), "lynx0": _lognormal(10)},
        "noise": {"family": "lognormal", "sd": _lognormal(np.exp(-1))},
    }


def flu1978(xp: Any = jnp) -> Arguments:
    def in_bed(x: Any, p: Any) -> Any:
        def rates(state: Any, _: Any) -> Any:
            new = p["beta"] * state[0] * state[1] / 763
            return [-new, new - p["gamma"] * state[1]]

        return _solved(rates, [762.0, 1.0], x["t"], xp)[1]

    return {
        "simulator": in_bed,
        "x": _field("flu1978", "t", "in_bed"),
        "y": "in_bed",
        "priors": {"beta": _positive(2, 1), "gamma": _positive(0.4, 0.5)},
        "noise": {"family": "negative_binomial", "dispersion": {"prior": "exponential", "rate": 5}},
    }


def eight_schools(xp: Any = jnp) -> Arguments:
    spread = {"prior": "half_cauchy", "scale": 5}
    return {
        "simulator": lambda x, p: xp.asarray(p["theta"]),
        "x": _field("eight_schools", "school", "effect", "sd"),
        "y": "effect",
        "priors": {"theta": {"by": "school", "mean": normal(0, 5), "sd": spread}},
        "noise": {"sd_column": "sd"},
    }


def rats(xp: Any = jnp, count: int | None = None) -> Arguments:
    """With a `count`, that many simulated rats."""
    if count is None:
        table = _field("rats", "rat", "day", "weight")
    else:
        rng, days = np.random.default_rng(0), np.arange(8, 37, 7)
        lines = rng.normal(242, 14, (count, 1)) + rng.normal(6, 0.5, (count, 1)) * (days - 22)
        table = pd.DataFrame({"rat": np.repeat(range(count), 5), "day": np.tile(days, count)})
        table["weight"] = rng.normal(lines, 6).ravel()
    flat = {"prior": "uniform", "bounds": (0, 100)}
    line = {"by": "rat", "mean": normal(0, 100), "sd": flat}
    return {
        "simulator": lambda x, p: xp.asarray(p["alpha"]) + p["beta"] * (x["day"] - 22),
        "x": table,
        "y": "weight",
        "priors": {"alpha": line, "beta": line},
        "noise": {"sd": flat},
    }


def theophylline(xp: Any = jnp) -> Arguments:
    """The priors take absorption to be the faster rate, since the two could swap roles."""

    def concentration(x: Any, p: Any) -> Any:
        curve = (xp.exp(-p["ke"] * x["t"]) - xp.exp(-p["ka"] * x["t"])) / (p["ka"] - p["ke"])
        return x["dose"] * p["ke"] * p["ka"] / p["cl"] * curve

    shared = {"by": "subject", "scale": "log", "sd": {"prior": "half_normal", "sd": 1}}
    centres = {"ke": -2, "ka": 0, "cl": -3}
    return {
        "simulator": concentration,
        "x": _field("theophylline", "subject", "dose", "t", "conc"),
        "y": "conc",
        "priors": {name: shared | {"mean": normal(centre, 1)} for name, centre in centres.items()},
        "noise": {"sd": {"prior": "half_normal", "sd": 3}},
    }
