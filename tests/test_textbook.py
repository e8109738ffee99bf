"""Published posteriors, by default settings."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcal
from benchmarks import textbook
from tests.cases import expects

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])]

OUR_NAMES = {
    "sd_hare": "noise_sd[hare]",
    "sd_lynx": "noise_sd[lynx]",
    "phi_inv": "noise_dispersion",
    "mu": "theta_mean",
    "tau": "theta_sd",
    "sigma_y": "noise_sd",
    **{f"mu_{name}": f"{name}_mean" for name in ("alpha", "beta")},
    **{f"sigma_{name}": f"{name}_sd" for name in ("alpha", "beta")},
}


@pytest.mark.parametrize("name", ["lynx_hare", "flu1978", "eight_schools", "rats"])
def test_the_reference_posterior_is_matched(name, xp, reference_data):
    expected = pd.read_csv(reference_data(f"{name}/reference.csv"), index_col=0).rename(OUR_NAMES)
    fit = jaxcal.calibrate(**getattr(textbook, name)(xp))
    expected = expected.drop("R0", errors="ignore")  # a ratio of two others
    found = fit.summary().loc[expected.index]
    gap = (abs(found["mean"] - expected["mean"]) / expected["sd"]).max()
    ratio = abs(found["sd"] / expected["sd"] - 1).max()
    print(name, fit.info["sampler"], f"means {gap:.3f} sd, sds {ratio:.1%}", fit.warnings)
    assert fit.converged and gap < 0.15 and ratio < 0.12


# Absorption and elimination can swap their rates, and the first samples scatter most.
@expects("a minor mode, near ke_mean", "heavy tails", "reaches below 0")
def test_theophylline_holds_the_estimates_of_nlme(xp, reference_data):
    reference_data("theophylline")
    fit = jaxcal.calibrate(**textbook.theophylline(xp))
    found = fit.summary().loc[["ke_mean", "ka_mean", "cl_mean"]]
    print(found)
    assert fit.converged
    assert (
        (found["q05"] < [-2.455, 0.466, -3.227]) & (found["q95"] > [-2.455, 0.466, -3.227])
    ).all()
