"""Clocks, and the unit that times are given in."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import psutil
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - started


def first_and_typical(function: Callable[[], Any], repeats: int = 5) -> tuple[float, float]:
    """What the first call took beyond the others, which is compilation, and their median."""
    first = seconds(function)
    typical = float(np.median([seconds(function) for _ in range(repeats)]))
    return max(first - typical, 0.0), typical


@cache
def unit() -> float:
    """C: the seconds of one single-threaded LAPACK Cholesky factorisation of order 1019."""
    root = np.random.default_rng(0).standard_normal((1019, 1019))
    matrix = np.asfortranarray(root @ root.T + 1019 * np.eye(1019))
    with threadpool_limits(1):
        return first_and_typical(lambda: lapack.dpotrf(matrix, lower=True), 31)[1]


class Usage(NamedTuple):
    seconds: float
    peak_bytes: float


def command(
    arguments: Sequence[object],
    cache_folder: object = "off",
    checkout: object = None,
    schedule: str = "",
) -> Usage:
    """Of a whole `jaxcal` process, which must end converged. Memory is sampled at 20 Hz.

    `checkout` is a folder whose `jaxcal` runs in place of the installed one.
    """
    environment = os.environ | {"JAXCAL_CACHE": str(cache_folder)}
    if schedule:
        environment["JAXCAL_SCHEDULE"] = schedule
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    words = [sys.executable, "-m", "jaxcal", *map(str, arguments), "--quiet"]
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(words, env=environment, cwd=checkout, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{' '.join(words)} ended with status {process.returncode}.")
    return Usage(time.perf_counter() - started, peak)
