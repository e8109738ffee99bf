"""Whole processes on the textbook problems, beside NumPyro's NUTS on the same JAX code."""

import compileall
import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.plants import ROOT
from benchmarks.textbook import REFERENCE

_PROBLEMS = ("lynx_hare", "theophylline", "rats")
_GROUPS = (20, 200)


class _Job(NamedTuple):
    seconds: float
    ess: float
    moments: dict[str, list[float]]


def _job(*arguments: object) -> _Job:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    words = [sys.executable, "-m", "benchmarks.textbook_job", *map(str, arguments)]
    started = time.perf_counter()
    printed = subprocess.check_output(words, cwd=ROOT, env=environment)
    return _Job(time.perf_counter() - started, *json.loads(printed))


def _paired(name: str, repeats: int) -> dict[str, float]:
    pairs = [(_job("jaxcal", name), _job("numpyro", name)) for _ in range(repeats)]
    own, peer = pairs[0]
    gaps = [abs(own.moments[key][0] - mean) / sd for key, (mean, sd) in peer.moments.items()]
    return {
        "jaxcal s": np.median([a.seconds for a, _ in pairs]),
        "NumPyro s": np.median([b.seconds for _, b in pairs]),
        "ratio": np.median([b.seconds / a.seconds for a, b in pairs]),
        "jaxcal ESS": own.ess,
        "NumPyro ESS": peer.ess,
        "largest gap in means, sd": max(gaps),
    }


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    """With no compilation cache, on JAX's default device."""
    compileall.compile_dir(ROOT / "jaxcal", quiet=1)
    rows = {}
    for name in _PROBLEMS:
        if (REFERENCE / name).exists():
            rows[name] = _paired(name, 1 if quick else 3)
        else:
            print(f"Skipping {name}: it is not in the folder that JAXCAL_DATA names.")
    jobs = {count: _job("jaxcal", "rats", count) for count in _GROUPS}
    growth = pd.DataFrame({k: {"seconds": j.seconds, "ESS": j.ess} for k, j in jobs.items()}).T
    growth["growth"] = growth["seconds"] / growth["seconds"].iloc[0]
    return ({"beside NumPyro": pd.DataFrame(rows).T} if rows else {}) | {"groups": growth}
