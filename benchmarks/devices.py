"""Whole jobs and their stages on the CPU and on a GPU, with the answers compared, as one page.

Without a GPU the CPU takes its place, by the wide schedule. That checks the answers and the counts,
and says nothing of a GPU's speed.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from benchmarks.plants import CONFIGS, ROOT, as_flags
from benchmarks.timing import command
from jaxcal.runtime import compute

_MAIN = "m4"
# Of which the plan expects a GPU to win all but the first.
_JOBS = {
    "the main job": (_MAIN, {}),
    "M3 with correlated noise": ("m3", {"noise.kind": "correlated"}),
    "M3 on all rows of the example": ("m3", {"data.start": None, "data.end": None}),
}
_COUNTS = ("calls", "device_calls", "loop steps", "programs", "lowered for CUDA")


def counts_of(config: Path, schedule: str) -> dict[str, Any]:
    words = [sys.executable, "-m", "benchmarks.counting", str(config)]
    environment = os.environ | {"JAXCAL_SCHEDULE": schedule}
    return json.loads(subprocess.check_output(words, cwd=ROOT, env=environment).splitlines()[-1])


def _timed(
    words: list[object], device: str, schedule: str
) -> tuple[dict[str, float], pd.DataFrame]:
    """The seconds of the job and of its stages, and the table of its parameters."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for run in ("whole job", "whole job, with a cache"):
            output = Path(folder, run)
            arguments = [*words, "--device", device, "--output", output]
            seconds[run] = command(arguments, Path(folder, "cache"), schedule=schedule).seconds
        summary = json.loads(Path(folder, "whole job/summary.json").read_text(encoding="utf-8"))
    return seconds | summary["seconds"], pd.DataFrame(summary["parameters"]).T


def _as_markdown(title: str, table: pd.DataFrame) -> str:
    rows = [["", *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [[name, *(f"{value:.4g}" for value in row)] for name, row in table.iterrows()]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in rows)


def measure(quick: bool, device: str, folder: Path) -> dict[str, pd.DataFrame]:
    has_gpu = "gpu" in compute.hardware().platforms
    wide = jax.devices("gpu")[0].device_kind if has_gpu else "CPU, wide schedule"
    tables = {}
    gaps = {}
    for name, (config, overrides) in list(_JOBS.items())[: None if has_gpu and not quick else 1]:
        words = ["run", CONFIGS / f"{config}.yaml", *as_flags(overrides)]
        on_cpu, expected = _timed(words, "cpu", "narrow")
        on_gpu, found = _timed(words, "gpu" if has_gpu else "cpu", "wide")
        seconds = pd.DataFrame({"CPU": on_cpu, wide: on_gpu})
        tables[f"Seconds for {name}"] = seconds.assign(ratio=seconds[wide] / seconds["CPU"])
        gaps[name] = {
            "a mean, in sd": (abs(found["mean"] - expected["mean"]) / expected["sd"]).max(),
            "an sd, as a share": abs(found["sd"] / expected["sd"] - 1).max(),
        }
    tables["Largest gap between the answers"] = pd.DataFrame(gaps).T
    counts = counts_of(CONFIGS / f"{_MAIN}.yaml", "wide")
    tables["The main job, by the wide schedule"] = pd.DataFrame(
        {"count": {name: counts[name] for name in _COUNTS}}
    )
    verdict = f"The GPU is one {wide}." if has_gpu else "JAX finds no GPU, so none was measured."
    sections = [
        "# jaxcal on a CPU and a GPU\n",
        f"{verdict} The CPU has {compute.cores()} cores.\n",
    ]
    sections += [_as_markdown(title, table) for title, table in tables.items()]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "devices.md").write_text("\n".join(sections), encoding="utf-8")
    return tables
