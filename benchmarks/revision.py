"""Whole commands on this checkout and on another git revision, turn about, as ratios."""

import compileall
import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.plants import CONFIGS, PLANTS, ROOT, as_flags, is_available
from benchmarks.timing import command, unit


class Job(NamedTuple):
    config: str
    overrides: dict[str, Any] | None = None
    plant: str = "nicosia"
    repeats: int = 3  # pairs of runs; the ratio of a single pair moves by a fifth
    is_cached: bool = False  # each checkout has filled a compilation cache before it is timed


_FEW_ROWS = {"data.end": "2015-08-10"}
_PAPER = ("m1", "m2", "m2_sequential", "m3", "m4", "m4_sequential")
JOBS = {
    "m1": Job("m1", repeats=7),
    "m4": Job("m4", repeats=5),
    "m4_cached": Job("m4", repeats=5, is_cached=True),
    "m3_4000": Job("m3", {"inference.min_ess": 4000}),
    "m3_24_days": Job("m3", {"data.end": "2015-08-25"}),
    "m3_correlated": Job("m3", {"noise.kind": "correlated"}),
    "m3_decade": Job("m3", plant="nicosia_decade"),
    "m2_120": Job("m2", _FEW_ROWS),
    "m4_120": Job("m4", _FEW_ROWS),
    **{f"paper_{name}": Job(f"paper/{name}") for name in _PAPER},
}
DEFAULT_JOBS = ("m1", "m4")


def _check_out(revision: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", revision, "jaxcal"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for checkout in (folder, ROOT):  # as an install does; or a run might pay for the bytecode
        compileall.compile_dir(checkout / "jaxcal", quiet=1)


def _paired(job: Job, other: Path, device: str, repeats: int) -> dict[str, float]:
    seconds, tables = {ROOT: [], other: []}, {}
    flags = as_flags(PLANTS[job.plant] | (job.overrides or {}))

    def run(checkout: Path) -> float:
        cache = other / f"cache of {checkout.name}" if job.is_cached else "off"
        with tempfile.TemporaryDirectory() as output:
            words = ["run", CONFIGS / f"{job.config}.yaml", *flags, "-o", output]
            usage = command([*words, "--device", device], cache, checkout)
            summary = json.loads(Path(output, "summary.json").read_text(encoding="utf-8"))
        tables[checkout] = pd.DataFrame(summary["parameters"]).T
        return usage.seconds

    if job.is_cached:
        for checkout in seconds:
            run(checkout)
    for turn in range(repeats):
        for checkout in list(seconds)[:: -1 if turn % 2 else 1]:
            seconds[checkout].append(run(checkout))
    here, there = tables[ROOT], tables[other]
    return {
        "s here": np.median(seconds[ROOT]),
        "s there": np.median(seconds[other]),
        "ratio": np.median(np.divide(seconds[ROOT], seconds[other])),
        "C here": np.median(seconds[ROOT]) / unit(),
        "largest gap in means, sd": (abs(here["mean"] - there["mean"]) / there["sd"]).max(),
    }


def measure(
    quick: bool, device: str, revision: str, jobs: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """A ratio is the median over pairs of runs."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        _check_out(revision, Path(folder))
        for name in jobs or DEFAULT_JOBS[: 1 if quick else None]:
            if is_available((job := JOBS[name]).plant):
                rows[name] = _paired(job, Path(folder), device, 1 if quick else job.repeats)
                print(name, json.dumps(rows[name]), flush=True)
    return {f"against {revision}": pd.DataFrame(rows).T}
