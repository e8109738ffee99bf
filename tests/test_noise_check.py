"""A wrong model of the noise is named with its setting, and a right one draws no warning."""

import re
from itertools import product

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcal
from tests import cases, sweeps

U = np.linspace(0, 1, 200)
PAIRS = np.arange(200) % 2


def power(x, theta):
    return theta["a"] * x["x"] ** theta["n"]


@cases.expects("times as large", "reaches below 0")
def test_a_power_law_over_six_decades_is_flagged_and_the_advice_mends_it():
    x, priors = {"x": np.logspace(0, 3, 60)}, {"a": dist.LogNormal(0, 2), "n": dist.Uniform(1, 3)}
    y = 2 * x["x"] ** 2 * np.random.default_rng(0).lognormal(0, 0.1, 60)
    assert "noise.family: lognormal" in " ".join(jaxcal.calibrate(power, x, y, priors).warnings)
    fit = jaxcal.calibrate(power, x, y, priors, noise={"family": "lognormal"})
    assert not fit.warnings and fit.summary().loc["n", "mean"] == pytest.approx(2, abs=0.02)


@cases.expects("explains nothing", "has outliers")
@pytest.mark.parametrize(
    ("errors", "noise", "words"),
    [
        (lambda r: r.normal(0, 0.02 + 0.3 * U), {}, "grows with the output.*relative_sd"),
        (lambda r: r.normal(0, 0.02 + 0.2 * PAIRS), {}, "differs between series.*sd_column"),
        (lambda r: 0.05 * r.standard_t(2.5, 200), {}, "heavy tails.*student_t"),
        (lambda r: r.normal(1.0 * (U[77] == U), 0.05), {}, "outliers.*row 78.*student_t"),
        (lambda r: r.normal(0, 0.1, 200), {"sd": 0.05}, "too narrow.*noise.sd"),
        (lambda r: r.exponential(2, 200) - 1, {}, "reaches below 0"),
    ],
)
def test_each_fault_is_named(errors, noise, words):
    y = 1 + U * (words != "reaches below 0") + errors(np.random.default_rng(0))
    with pytest.warns(jaxcal.JaxcalWarning, match=words):
        x = {"u": U, "rig": PAIRS}
        jaxcal.calibrate(cases.line, x, y, cases.LINE_PRIORS, noise=noise, series="rig")


@cases.expects("has outliers")
@pytest.mark.parametrize("discrepancy", [None, {"sd": 0.02, "lengthscale": 0.5}])
def test_advice_that_brings_iterations_gives_their_cost(discrepancy):
    y = np.random.default_rng(0).normal(1 + U + (U[77] == U), 0.05)
    options = {"discrepancy": discrepancy, "inference": {"method": "map"}}
    fit = jaxcal.calibrate(cases.line, {"u": U}, y, cases.LINE_PRIORS, **options)
    (advice,) = fit.warnings
    assert "student_t" in advice and ("times slower" in advice) == bool(discrepancy)


@pytest.mark.slow
def test_sound_data_seldom_draw_a_warning():
    fits = product(sweeps.NOISE_FAMILIES, [25, 200], range(2))
    assert np.mean([sweeps.warns_of_sound_noise(*own) for own in fits]) <= 0.05


@cases.expects("reaches below 0")
def test_a_total_whose_noise_failed_its_check_says_so_even_once_stored(tmp_path):
    x, rng = {"u": U}, np.random.default_rng(0)
    y = rng.normal(1 + U, 0.02 + 0.3 * U)
    with pytest.warns(jaxcal.JaxcalWarning, match="grows with the output"):
        fit = jaxcal.calibrate(cases.line, x, y, cases.LINE_PRIORS)
    with pytest.warns(jaxcal.JaxcalWarning, match="cannot be trusted.*grows with the output"):
        jaxcal.load(fit.save(tmp_path, report=False)).totals(x)


@pytest.mark.slow
@cases.expects("spread of", "heavy tails", "outliers", "reaches below 0")
@pytest.mark.parametrize("start", ["normal", "lognormal", "student_t"])
def test_following_the_advice_never_leads_back(start):
    """Errors that are skewed, heavy-tailed, and neither constant nor in proportion."""
    rng, x = np.random.default_rng(0), {"x": np.logspace(0, 2, 400)}
    y = x["x"] * np.exp(0.5 * x["x"] ** -0.4 * rng.standard_t(3, 400).clip(-8, 8))
    priors, noise, tried = (
        {"a": dist.LogNormal(0, 1), "n": dist.Uniform(0.5, 2)},
        {"family": start},
        [],
    )
    while (choice := (noise["family"], "relative_sd" in noise)) not in tried:
        tried.append(choice)
        fit = jaxcal.calibrate(power, x, y, priors, noise=noise, inference={"min_ess": 100})
        if not (advice := re.search(r"Set (noise.*?)(?:[;,]|\.(?: |$))", " ".join(fit.warnings))):
            return
        family = next(iter(re.findall(r"family: (\w+)", advice[1])), noise["family"])
        is_relative = "relative_sd" in advice[1] + str(noise) and family != "lognormal"
        noise = {"family": family} | ({"relative_sd": dist.HalfNormal(0.5)} if is_relative else {})
    pytest.fail(f"the advice went round: {tried}")
