"""Published posteriors, by default settings."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcal
from benchmarks import textbook
from tests import sweeps
from tests.cases import expects

pytestmark = pytest.mark.slow
# Plain NumPy codes take long, so `benchmarks seeds` runs the others of those.
REFERENCED = [
    pytest.param(name, xp, id=f"{name}-{xp.__name__}")
    for name in sweeps.TEXTBOOK
    for xp in (jnp, np)
    if xp is jnp or name == "eight_schools"
]


@pytest.mark.parametrize(("name", "xp"), REFERENCED)
def test_the_reference_posterior_is_matched(name, xp, reference_data):
    reference_data(f"{name}/reference.csv")
    found = sweeps.against_textbook(name, xp)
    assert found["converged"] and found["gap"] < 0.15 and found["sd error"] < 0.12


# Absorption and elimination can swap their rates, and the first samples scatter most.
@expects("a minor mode, near ke_mean", "heavy tails", "reaches below 0")
@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
def test_theophylline_holds_the_estimates_of_nlme(xp, reference_data):
    reference_data("theophylline")
    fit = jaxcal.calibrate(**textbook.theophylline(xp))
    found = fit.summary().loc[["ke_mean", "ka_mean", "cl_mean"]]
    print(found)
    assert fit.converged
    assert (
        (found["q05"] < [-2.455, 0.466, -3.227]) & (found["q95"] > [-2.455, 0.466, -3.227])
    ).all()
