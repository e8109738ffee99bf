"""A real river, whose errors no family of noise suits, and a code that cannot fit it closely."""

import re

import pandas as pd
import pytest

import jaxcal
from benchmarks.costly_problems import hymod_flow as hymod
from tests import cases

pytestmark = [pytest.mark.slow, cases.expects("missing or infinite", "piles up")]
BOUNDS = {"capacity": (1, 500), "shape": (0.1, 2), "quick": (0.1, 0.99)}
BOUNDS |= {"slow_rate": (0.001, 0.1), "quick_rate": (0.1, 0.99)}
PRIORS = {name: {"prior": "uniform", "bounds": own} for name, own in BOUNDS.items()}
LEAST_RMSE = 8.09


@pytest.fixture
def river(reference_data):
    names = ["time", "rain", "evaporation", "flow"]
    table = pd.read_csv(reference_data("streamflow/field.csv"), sep=";", names=names, header=0)
    return table.set_index(pd.to_datetime(table.pop("time"), format="%d.%m.%Y"))


# Where this failed fit ends, and so what else is said of it, depends on the processor's rounding.
@pytest.mark.filterwarnings("ignore::jaxcal.JaxcalWarning")
def test_an_emulators_error_does_not_pass_for_a_better_fit(river):
    with pytest.warns(jaxcal.JaxcalWarning, match="Not converged"):
        fit = jaxcal.calibrate(hymod, river[:"2015"], "flow", PRIORS, emulator={})
    residuals = fit.info["residuals"]
    assert LEAST_RMSE <= residuals["rmse"] == residuals["code_rmse"] < 1.5 * LEAST_RMSE
    assert not fit.converged


@cases.expects("far out in its prior", "spread of", "heavy tails", "reaches below 0", "calibrated")
def test_the_advice_ends_and_each_total_says_that_it_cannot_be_trusted(river):
    tried, family = [], "normal"
    while family:
        assert family not in tried
        tried.append(family)
        noise = {"kind": "correlated", "family": family}
        fit = jaxcal.calibrate(hymod, river[:"2015"], "flow", PRIORS, noise=noise)
        with pytest.warns(jaxcal.JaxcalWarning, match="cannot be trusted"):
            fit.totals(river["2016":], history=True)
        family = next(iter(re.findall(r"noise.family: (\w+)", " ".join(fit.warnings))), None)
    assert any("No other noise" in warning for warning in fit.warnings)
