"""Run benchmarks, and write their figures as JSON, as a table and as a plot."""

import argparse
import json
import platform
from collections.abc import Callable
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
import pandas as pd
import psutil

from benchmarks import (
    backtest,
    costly,
    costly_peers,
    devices,
    freyberg,
    peers,
    plant_scale,
    revision,
    scale,
    speed,
    table1,
    textbook_peers,
    whole_runs,
    windows,
)
from benchmarks.timing import unit
from jaxcal.errors import InputError
from jaxcal.report import canvas
from jaxcal.runtime import compute

Tables = dict[str, pd.DataFrame]

SUITES = (
    *("speed", "peers", "table1", "backtest", "agreement", "scale", "revision", "textbook"),
    *("whole_runs", "plants", "ageing", "seeds", "years", "ablation"),
    *("costly", "costly_hard", "costly_peers", "questions", "devices", "windows"),
    *("existing_models", "freyberg"),
)
_PACKAGES = ("jaxcal", "jax", "numpy", "scipy", "numpyro", "blackjax", "pymc", "nutpie")
# For the plot: the column that says most about a table.
_HEADLINES = ("ratio", "s per draw", "C", "M4 likelihood", "RMSE", "interval score %", "growth")


def _machine() -> dict[str, Any]:
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    named = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": named[0] if named else platform.processor(),
        "cores": compute.cores(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in _PACKAGES if name in installed},
        "C_ms": 1e3 * unit(),
    }


def _as_text(title: str, table: pd.DataFrame) -> str:
    shown = table.to_string(
        float_format=lambda v: f"{v:,.0f}" if abs(v) >= 1e4 else f"{v:.4g}", na_rep=""
    )
    return f"\n{title}\n{shown}\n"


def _write(folder: Path, machine: dict[str, Any], tables: Tables) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figures = {title: json.loads(table.to_json(orient="index")) for title, table in tables.items()}
    (folder / "benchmarks.json").write_text(json.dumps({"machine": machine, **figures}, indent=2))
    text = "".join(_as_text(title, table) for title, table in tables.items())
    (folder / "benchmarks.txt").write_text(text, encoding="utf-8")
    if not tables:
        return
    figure, axes = canvas.panels(len(tables), columns=2, fitted=True)
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        column = next((name for name in _HEADLINES if name in table), table.columns[0])
        bars = panel.barh(list(map(str, table.index)), table[column], color=canvas.BLUE)
        panel.bar_label(bars, fmt="%.4g", fontsize=8, padding=2)
        panel.margins(x=0.2)
        panel.invert_yaxis()
        canvas.label(panel, column, title=title)
    figure.savefig(folder / "benchmarks.png")


def _imported_late(suite: str, quick: bool, device: str) -> Tables:
    """These suites need the tests' own packages."""
    return import_module(f"benchmarks.{suite}").measure(quick, device)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; default: speed peers")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it all runs")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--peer-draws", type=int, default=100, help="NUTS draws for each chain")
    parser.add_argument(
        "--part", choices=("reported", "tuning"), default="reported", help="of the backtest"
    )
    parser.add_argument("--no-white", action="store_true", help="backtest correlated noise alone")
    parser.add_argument("--peer-models", nargs="+", choices=("m3", "m4"), default=("m3", "m4"))
    parser.add_argument("--revision", default="HEAD", help="the git revision to compare with")
    parser.add_argument("--jobs", nargs="+", choices=revision.JOBS, help="of the revision suite")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    try:
        compute.find_devices(options.device)
    except InputError as error:
        parser.error(str(error))
    suites: dict[str, Callable[[bool, str], Tables]] = {
        "speed": speed.measure,
        "peers": partial(peers.measure, length=options.peer_draws, models=options.peer_models),
        "table1": table1.measure,
        "backtest": partial(backtest.measure, part=options.part, white=not options.no_white),
        "agreement": scale.agreement,
        "scale": scale.measure,
        "revision": partial(revision.measure, revision=options.revision, jobs=options.jobs),
        "textbook": textbook_peers.measure,
        "whole_runs": whole_runs.measure,
        "plants": plant_scale.measure,
        "ageing": plant_scale.ageing,
        "seeds": partial(_imported_late, "seeds"),
        "ablation": partial(_imported_late, "ablation"),
        "questions": partial(_imported_late, "questions"),
        "existing_models": partial(_imported_late, "existing_models"),
        "freyberg": freyberg.measure,
        "devices": partial(devices.measure, folder=options.output),
        "windows": windows.measure,
        "years": scale.years,
        "costly": costly.measure,
        "costly_hard": costly.hard,
        "costly_peers": partial(costly_peers.measure, folder=options.output),
    }
    tables: Tables = {}
    with compute.computing(options.device):
        machine = _machine()
        print(json.dumps(machine), flush=True)
        for name in options.suites or SUITES[:2]:
            found = suites[name](options.quick, options.device)
            print(*(_as_text(title, table) for title, table in found.items()), flush=True)
            tables |= found
            _write(options.output, machine, tables)


if __name__ == "__main__":
    main()
