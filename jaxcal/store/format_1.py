"""Read the manifest of format 1, by turning it into that of format 2.

Format 1 kept no priors, and no record of whether a Python function's rows are independent.
"""

from typing import Any

import numpy as np

Manifest = dict[str, Any]


def _simulator(old: Manifest, output: str) -> Manifest:
    if old["kind"] == "runs":
        return {"kind": "runs", "inputs": old["inputs"], "outputs": [old["output"]]}
    if old["kind"] != "python":
        return old
    kept = {key: old[key] for key in ("kind", "inputs", "source", "program")}
    added = {"outputs": [output], "passed": [], "uses_time": False, "behaviour": None}
    return kept | added | {"fingerprint": old["probe"] and old["probe"] | {"by_row": []}}


def _discrepancy(old: Manifest) -> Manifest | None:
    form, model = old["form"], old["model"]
    if form["discrepancy_kernel"] is None:
        return None
    return {
        "kernel": form["discrepancy_kernel"],
        "inputs": old["encoder"]["discrepancy"]["names"] or None,
        "isotropic": form["discrepancy_lengthscales"] == ["discrepancy_lengthscale"],
        "mean": "zero" if model["trend_sd"] is None else "linear",
        "constraint": form["constraint"],
        "scaling": None if model["scaling"] is None else float(model["scaling"]),
    }


def _emulation(old: Manifest) -> Manifest:
    form, encoder = old["form"], old["encoder"]
    keys = ("x", "theta", "outputs", "nugget", "lengthscales", "variance", "kernel", "mean")
    return {
        "process": {key: old["emulator"][key] for key in (*keys, "isotropic")},
        "inputs": {key: encoder["emulator"][key] for key in ("names", "box")},
        "parameters": {"names": form["emulated_parameters"], "box": old["theta_box"]},
        "scaled": encoder["emulator_scaled"],
        "full": form["likelihood"] == "full",
        "sampled": bool(form["emulator_lengthscales"]),
        "runs": old["runs"],
    }


def _solver(old: Manifest) -> Manifest:
    form, model = old["form"], old["model"]
    if form["solver"] == "dense":
        return {"kind": "schur" if old["emulator"] and form["likelihood"] == "full" else "dense"}
    anchors = {name: model[f"{name}_anchors"] for name in ("discrepancy", "emulator")}
    inducing = {name: points for name, points in anchors.items() if points is not None}
    if size := old["summary"]["solver"].get("neighbours"):
        return {"kind": "vecchia", "inducing": inducing, "block_size": size}
    if inducing or form["correlated"]:
        return {"kind": "low_rank", "inducing": inducing}
    return {"kind": "diagonal"}


def migrated(old: Manifest, observations: int) -> Manifest:
    data, level, slopes = old["data"], old["level"], old["model"]["slopes"]
    keys = ("columns", "time", "dropped", "step_seconds", "rows_averaged")
    kind = "correlated" if old["form"]["correlated"] else "white"
    noise = {"kind": kind, "sd_column": old["encoder"]["sd_column"]}
    return {
        **{key: old[key] for key in ("summary", "reading", "fixed", "names")},
        "simulator": _simulator(old["simulator"], data["name"]),
        "data": {key: data[key] for key in keys}
        | {"rows": np.arange(observations), "outputs": np.zeros(observations, int)}
        | {"names": [data["name"]], "units": [data["unit"]], "series": None, "labels": {}},
        "layout": [{"name": name, "elements": [name]} for name in old["theta_names"]],
        "parameters": dict.fromkeys(old["theta_names"]),
        "settings": {
            "errors": [{"noise": noise, "discrepancy": _discrepancy(old)}],
            "emulator": None if old["emulator"] is None else {},
            "inference": {},
        },
        "reference": {
            "theta": old["reference"],
            "outputs": np.zeros(observations) if level is None else level,
            "slopes": np.zeros((observations, 0)) if slopes is None else slopes,
        },
        "emulation": old["emulator"] and [_emulation(old)],
        "solvers": [_solver(old)],
    }
