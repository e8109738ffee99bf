"""The Freyberg case of PEST++, from `init` on: its readings beside pyEMU's, its cost, and its
misfit beside ES-MDA's. It needs MODFLOW 6 as `mf6` on the PATH."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.costly_peers import ASSIMILATIONS, assimilated
from benchmarks.plants import REFERENCE
from jaxcal.calibration.waves.linear import points_at
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.runtime.compute import cores
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.starters import from_pest, writing

CASE = REFERENCE / "freyberg/freyberg6_run_glm.pst"
_JUDGED = 200  # of ES-MDA's last members, whose runs do not count against it


def _by_pyemu(folder: Path, fills: bool) -> pd.Series:
    """In a process without JAX, since pyEMU forks. It `fills` the templates itself, if asked."""
    script = [
        f"import os, pyemu; case = pyemu.Pst({CASE.name!r})",
        "case.write_input_files(); os.system('mf6')" * fills,
        "case.process_output_files()['obsval'].to_csv('pyemu.csv')",
    ]
    for path in CASE.parent.iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    words = [sys.executable, "-c", "\n".join(script)]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return pd.read_csv(folder / "pyemu.csv", index_col=0, float_precision="round_trip")["obsval"]


def _readings_against_pyemu(folder: Path) -> dict[str, dict[str, float]]:
    """pyEMU reads jaxcal's run, and then one of its own. For that it writes fewer digits."""
    config = load_config(folder / "config.yaml", {"simulator.keep_runs": True})
    problem = build_problem(config, Workspace())
    initial = {name: np.array([prior.median]) for name, prior in config.parameters.items()}
    code, rows = problem.simulator, problem.data.inputs
    ours = code.evaluate(code.prepare(rows), initial, Workspace(folder / "first"))[0]
    names = pd.read_csv(folder / "observations.csv")["name"]
    (run,) = folder.glob("first/runs/*")
    found = {}
    for title, fills in (("of the same run", False), ("of pyEMU's own run", True)):
        gaps = abs(ours - _by_pyemu(run, fills)[names].to_numpy())
        found[title] = {
            "readings": len(ours),
            "equal": (gaps == 0).sum(),
            "largest gap": gaps.max(),
            "largest relative gap": (gaps / (abs(ours) + 1e-300)).max(),
        }
    return found


def _size(folder: Path) -> int:
    total = 0
    with suppress(OSError):
        for path in folder.rglob("*"):
            with suppress(OSError):
                total += path.stat().st_size
    return total


def _calibrated(folder: Path, runs: int) -> dict[str, float]:
    """As a whole process. Its own time is all that is not MODFLOW's, with every core in use."""
    log, output = folder / "seconds.log", folder / "out"
    command = json.dumps(f"exec bash -c 'TIMEFORMAT=%R; time mf6' 2>> {log}")
    words = [sys.executable, "-m", "jaxcal", "run", folder / "config.yaml", "-q", "-o", output]
    words += ["--set", f"inference.max_runs={runs}", "--set", f"simulator.command={command}"]
    started = time.perf_counter()
    job = psutil.Popen(words, stdout=subprocess.DEVNULL)
    memory = disk = 0
    while job.poll() is None:
        with suppress(psutil.Error):
            memory = max(memory, sum(own.memory_info().rss for own in [job, *job.children(True)]))
        disk = max(disk, _size(output))
        time.sleep(0.5)
    seconds = time.perf_counter() - started
    of_runs = sum(map(float, log.read_text().split())) / cores()
    summary = json.loads((output / "summary.json").read_text())
    print(pd.DataFrame(summary["quantities"]).T[["q05", "q50", "q95"]], *summary["warnings"])
    return {
        "runs": summary["simulator_calls"],
        "median χ²": summary["waves"]["misfit"],
        "converged": summary["converged"],
        "nonlinearity": summary["waves"]["nonlinearity"],
        "seconds": seconds,
        "own time over the runs'": (seconds - of_runs) / of_runs,
        "GB of all processes": memory / 1e9,
        "GB of its folder": max(disk, _size(output)) / 1e9,
    }


def _es_mda(folder: Path, runs: int) -> dict[str, float]:
    """With the same priors, in their normal scores."""
    with working() as workspace:
        problem = build_problem(load_config(folder / "config.yaml"), workspace)
        space, data = problem.theta_space, problem.data
        sds = data.table["sd"].to_numpy()

        def misses(scores: np.ndarray) -> np.ndarray:
            thetas = space.values(points_at(space, scores))
            outputs = problem.prepared.batch.untraced(problem.simulator, thetas, workspace)
            return (outputs - data.observed) / sds

        rng = np.random.default_rng(0)
        scores = rng.standard_normal((runs // ASSIMILATIONS, len(space.names)))
        squares = (misses(assimilated(scores, misses, rng)[:_JUDGED]) ** 2).sum(axis=1)
    return {"runs": runs, "median χ²": np.nanmedian(squares)}


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    runs = 100 if quick else 2000
    tables = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        writing.write(from_pest.project_of(CASE, folder), folder)
        if find_spec("pyemu"):
            tables["freyberg at its initial values"] = _readings_against_pyemu(folder)
        tables["freyberg"] = {"jaxcal": _calibrated(folder, runs), "ES-MDA": _es_mda(folder, runs)}
    return {title: pd.DataFrame(rows, dtype=float).T for title, rows in tables.items()}
