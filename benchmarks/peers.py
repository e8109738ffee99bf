"""jaxcal against its peers, on the same data, model and cores."""

import json
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks import peer_samplers
from benchmarks.peer_model import NAMES, PeerModel
from benchmarks.plants import problem_of
from benchmarks.speed import sampling_rate
from jaxcal.fit import Fit
from jaxcal.inference.diagnostics import diagnose
from jaxcal.runtime.compute import cores
from jaxcal.runtime.executors import LocalProcesses

PEERS = {
    "PyMC with nutpie": peer_samplers.pymc_nutpie,
    "NumPyro NUTS": peer_samplers.numpyro_nuts,
    "the paper's sampler, NumPy": peer_samplers.paper_sampler,
}
_AGREEMENT = 4  # Monte Carlo standard errors


def _against(fit: Fit, chains: Sequence[peer_samplers.Chain], own_rate: float) -> dict[str, float]:
    draws = np.array([chain.draws for chain in chains])
    sizes = diagnose(draws).ess_bulk
    own = pd.DataFrame(fit.summary["parameters"]).T.loc[list(NAMES)].astype(float)
    errors = own["sd"] * np.sqrt(1 / np.maximum(sizes, 1) + 1 / own["ess_bulk"])
    gap = float((abs(draws.mean(axis=(0, 1)) - own["mean"]) / errors).max())
    drawing, warming = (
        np.mean([getattr(c, key) for c in chains]) for key in ("draw_seconds", "warmup_seconds")
    )
    worst = max(sizes.min(), 1.0)
    return {
        "lowest ESS": sizes.min(),
        "s per draw": (drawing + warming) / worst,
        "times slower": (drawing + warming) / worst / own_rate,
        "without its warm-up": drawing / worst / own_rate,
        "largest gap in means, s.e.": gap,
        "agrees": float(gap < _AGREEMENT),
    }


def measure(
    quick: bool, device: str, length: int = 100, models: Sequence[str] = ("m3", "m4")
) -> dict[str, pd.DataFrame]:
    tables, length = {}, min(length, 20) if quick else length
    for name in ("m3",) if quick else models:
        fit, own = sampling_rate(problem_of(name, **({"data__end": "2015-08-25"} if quick else {})))
        model, pilot = PeerModel.of(fit), np.column_stack([fit.draws[key].ravel() for key in NAMES])
        rows = {"jaxcal": {key: own[key] for key in ("lowest ESS", "s per draw")}}
        for peer, sampler in PEERS.items():
            if sampler is peer_samplers.pymc_nutpie and not find_spec("nutpie"):
                print(f"Skipping {peer}: install the [bench] extra.")
                continue
            with LocalProcesses() as pool:
                chains = [
                    pool.submit(sampler, model, pilot, length, seed) for seed in range(cores())
                ]
                rows[peer] = _against(fit, [chain.result() for chain in chains], own["s per draw"])
            print(name, peer, json.dumps(rows[peer]), flush=True)
        tables[f"peers, {name}"] = pd.DataFrame(rows).T
    return tables
