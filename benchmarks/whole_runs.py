"""Emulators of whole runs on real tables of runs, beside surmise, and on long outputs."""

import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec

import pandas as pd

from benchmarks.plants import REFERENCE, ROOT
from benchmarks.timing import unit


def _job(*arguments: object) -> dict[str, float]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    words = [sys.executable, "-m", "benchmarks.whole_job", *map(str, arguments)]
    started = time.perf_counter()
    printed = subprocess.check_output(words, cwd=ROOT, env=environment)
    seconds, row = time.perf_counter() - started, json.loads(printed.splitlines()[-1])
    row |= {"C": seconds / unit(), "ESS a second": row["ESS"] / seconds}
    print(*arguments, row, flush=True)
    return row


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    """Whole processes with no compilation cache, on JAX's default device."""
    jobs: list[tuple[object, ...]] = [("jaxcal", "long_runs", 876)]
    if not quick:
        jobs += [("jaxcal", "long_runs", 8760), ("jaxcal", "noisy_spectra", 500)]
    if not quick and (REFERENCE / "al5083").exists():
        engines = ["jaxcal", "surmise"] if find_spec("surmise") else ["jaxcal"]
        jobs += [
            ("jaxcal", "jetscape"),
            *((own, "al5083", n) for n in (100, 800) for own in engines),
        ]
    elif not quick:
        print(
            "Skipping al5083 and jetscape_raa: they are not in the folder that JAXCAL_DATA names."
        )
    return {"whole runs": pd.DataFrame({" ".join(map(str, job)): _job(*job) for job in jobs}).T}
