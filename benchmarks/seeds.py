"""The statistical checks of the slow tests, over all their seeds."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.textbook import REFERENCE
from tests import (
    hard_posteriors,
    latent_fields,
    support,
    sweeps,
    test_combinations,
    test_families,
    test_global_fit,
    test_hard_posteriors,
)


def _counts(runs: pd.DataFrame) -> dict[str, float]:
    return {
        "fits": len(runs),
        "right": runs["right"].sum(),
        "converged": runs["converged"].sum(),
        "wrong and converged": (runs["converged"] & ~runs["right"]).sum(),
    }


def _hard(seeds: range) -> pd.DataFrame:
    rows = {}
    for shape in hard_posteriors.SHAPES:
        runs = sweeps.hard_posterior(shape, seeds)
        errors = runs[runs["converged"]].filter(like="error").mean()
        rows[shape] = _counts(runs) | {"real over reported ESS": 1 / errors.max()}
    return pd.DataFrame(rows).T


def _ranks(share: float) -> pd.DataFrame:
    rows = {}
    for model, size, count in (("m1", 24, 150), ("m3", 24, 150), ("m3", 300, 80)):
        ranks, is_learnt = sweeps.ranks(model, size, round(share * count))
        rows[f"{model}, {size} rows"] = {
            "least p-value": sweeps.least_p_value(ranks),
            "data sets": len(ranks),
            "learnt": is_learnt.sum(),
        }
    return pd.DataFrame(rows).T


def _false_alarms(share: float) -> pd.DataFrame:
    rows = {}
    for family in sweeps.NOISE_FAMILIES:
        seeds = range(round(share * (100 if family == "normal" else 40)))
        warned = [sweeps.warns_of_sound_noise(family, n, seed) for n in (25, 200) for seed in seeds]
        rows[family] = {"warned": sum(warned), "fits": len(warned)}
    return pd.DataFrame(rows).T


def _whole_runs(seeds: range) -> pd.DataFrame:
    found = {
        "reservoir, waves": sweeps.reservoir([sweeps.WAVES], seeds),
        **{
            f"reservoir, {n} runs": sweeps.reservoir([{"runs": n}], seeds[:4])
            for n in (6, 10, 16, 25)
        },
        "PV, waves": sweeps.plant_from_whole_runs(seeds),
    }
    if (REFERENCE / "lynx_hare").exists():
        found["lynx and hare, 150 runs"] = sweeps.lynx_and_hare(seeds[:4])
    rows = {
        name: dict(runs[["gap", "sd error"]].max())
        | _counts(runs.assign(right=runs["gap in own sd"] < 3.5))
        for name, runs in found.items()
    }
    return pd.DataFrame(rows).T


def _coverage(seeds: range) -> pd.DataFrame:
    with sweeps.counting_warnings():
        shares = {
            name: [test_families.fit_and_coverage(name, seed)[1] for seed in seeds]
            for name in test_families.FAMILIES
        }
    return pd.DataFrame(shares).mean().to_frame("inside the 90 % interval")


def _learnt(share: float) -> pd.DataFrame:
    sizes = {"m3": 4000, "m4": 4000, "paper/m2_sequential": 400}
    rows = {
        config: sweeps.learnt_against_exact(config, {"inference.min_ess": round(share * size)})
        for config, size in sizes.items()
    }
    return pd.DataFrame(rows).T


def _textbook() -> pd.DataFrame:
    rows = {
        f"{name}, {xp.__name__}": sweeps.against_textbook(name, xp)
        for name in sweeps.TEXTBOOK
        for xp in (jnp, np)
        if (REFERENCE / name).exists()
    }
    return pd.DataFrame(rows).T


def _many_unknowns(size: int) -> pd.DataFrame:
    fit, means, sds = test_hard_posteriors.many_bumps(size, 2 * size)
    row = {
        "gap": (abs(fit.summary()["mean"] - means) / sds).max(),
        "sd error": abs(fit.summary()["sd"] / sds - 1).max(),
        "converged": fit.converged,
    }
    return pd.DataFrame([row], [f"{size} unknowns"])


def _latent_fields(draws: int) -> pd.DataFrame:
    rows = {name: latent_fields.against_nuts(name, draws) for name in latent_fields.CASES}
    return pd.DataFrame(rows).T


def _supported_cells(every: int) -> pd.DataFrame:
    rows = {}
    for cell in [cell for cell, refusal in support.cells().items() if refusal is None][::every]:
        with tempfile.TemporaryDirectory() as folder:
            found = support.outcome(*cell, folder)
        rows[" with ".join(cell)] = found | {"warnings": len(found["warnings"])}
    return pd.DataFrame(rows).T


def _validated_combinations() -> pd.DataFrame:
    """Status 3 is an answer too: seven rows need not converge."""
    words = [sys.executable, "-m", "jaxcal", "validate", "config.yaml"]
    rows = {}
    for case in test_combinations.SLOW_TO_VALIDATE:
        with tempfile.TemporaryDirectory() as folder:
            test_combinations.write(Path(folder), case)
            done = subprocess.run(words, cwd=folder, capture_output=True, check=False)
        if done.returncode not in (0, 3):
            print(case, done.stderr.decode(errors="replace")[-1000:])
        rows[str(case)] = {"answered": float(done.returncode in (0, 3))}
    return pd.DataFrame(rows).T


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    share = 0.1 if quick else 1.0
    seeds = range(round(10 * share))
    return {
        "hard posteriors": _hard(seeds[:8]),
        "ranks of the true values": _ranks(share),
        "mle from wide priors": pd.DataFrame([_counts(test_global_fit.outcomes(seeds))], ["all"]),
        "warnings on sound noise": _false_alarms(share),
        "whole runs against the code itself": _whole_runs(seeds),
        "new data, by family of noise": _coverage(seeds),
        "learnt against exact": _learnt(share),
        "textbook problems": _textbook(),
        "M3 against NUTS on the whole latent field": _latent_fields(round(4000 * share)),
        "what works with what": _supported_cells(round(1 / share)),
        "combinations that are slow to validate": _validated_combinations(),
        "a linear code against its closed form": _many_unknowns(round(500 * share)),
    }
