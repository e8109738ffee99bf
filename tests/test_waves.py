"""The code's own posterior from waves of runs: a checked emulator, and an ensemble."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from benchmarks import costly
from benchmarks import costly_problems as problems
from jaxcal.calibration.waves.check import check_of, telling_sample
from jaxcal.calibration.waves.failures import are_clustered, wall_of
from tests import cases, hard_posteriors, support

slow = pytest.mark.slow
T = np.linspace(0.1, 3, 30)
Y = 2 * np.exp(-1.3 * T) + np.random.default_rng(1).normal(0, 0.2, len(T))
PRIORS = {
    "a": {"prior": "uniform", "bounds": [1, 3]},
    "b": {"prior": "uniform", "bounds": [0.5, 2]},
}
DECAY = {"x": {"t": T}, "y": Y, "priors": PRIORS, "noise": {"sd": 0.2}}


def decay(x, theta):
    return float(theta["a"]) * np.exp(-float(theta["b"]) * np.asarray(x["t"]))


def by_quadrature(highest_a=3.0):
    a, b = np.meshgrid(np.linspace(1, highest_a, 400), np.linspace(0.5, 2, 400))
    squares = ((a[..., None] * np.exp(-b[..., None] * T) - Y) ** 2).sum(axis=-1)
    weights = np.exp(-squares.ravel() / (2 * 0.2**2))
    rows = [
        (np.average(v, weights=weights), np.cov(v, aweights=weights) ** 0.5)
        for v in (a.ravel(), b.ravel())
    ]
    return pd.DataFrame(rows, ["a", "b"], ["mean", "sd"])


def assert_near(fit, expected, mean=0.2, sd=0.15):
    found = costly.errors(fit.summary(), expected)
    assert fit.converged and found["mean"] < mean and found["sd"] < sd, (found, fit.warnings)


@pytest.fixture(scope="module")
def checked():
    return jaxcal.calibrate(decay, **DECAY, inference={"max_runs": 200})


def test_a_checked_emulator_gives_the_posterior_of_quadrature(checked):
    assert_near(checked, by_quadrature())
    assert (checked.info["model"], checked.info["accuracy"]) == ("m1", "checked")


@cases.expects("calibrated range")
def test_it_predicts_with_the_code_itself_and_needs_no_run_for_observed_rows(checked, tmp_path):
    def counted(x, theta):
        calls.append(len(x["t"]))
        return decay(x, theta)

    calls = []
    loaded = jaxcal.load(checked.save(tmp_path, report=False), simulator=counted)
    calls.clear()
    known = loaded.predict({"t": T})
    assert not calls
    new = loaded.predict({"t": [T[3], 4.0]})
    a, b = (checked.draws[name].ravel() for name in "ab")
    assert new["mean"].iloc[1] == pytest.approx(np.mean(a * np.exp(-4 * b)), rel=0.03)
    assert new["sd"].iloc[0] == pytest.approx(known["sd"].iloc[3], rel=1e-3)
    assert calls == [2] * 51
    assert loaded.validate(folds=3)["rmse"] == pytest.approx(0.18, rel=0.2) and len(calls) == 51


def rounded(x, theta):
    return np.array([float(f"{value:.3g}") for value in decay(x, theta)])


def scattered(x, theta, rng=np.random.default_rng(0)):  # noqa: B008
    return decay(x, theta) + rng.normal(0, 0.004, len(x["t"]))


def cut_at_two(x, theta):
    if theta["a"] > 2:
        raise RuntimeError("no solution")
    return decay(x, theta)


@cases.expects("failed run", "More runs failed", "not finite at", "piles up")
@pytest.mark.parametrize(("code", "highest_a"), [(rounded, 3), (scattered, 3), (cut_at_two, 2)])
def test_rounding_scatter_and_a_region_of_failure_do_not_defeat_it(code, highest_a):
    fit = jaxcal.calibrate(code, **DECAY, inference={"max_runs": 300})
    assert_near(fit, by_quadrature(highest_a))


@cases.expects("Not converged", "as large as its noise")
def test_a_fit_that_is_worse_than_its_noise_explains_is_not_converged():
    given = DECAY | {"noise": {"sd": 0.1}}
    fit = jaxcal.calibrate(decay, **given, inference={"max_runs": 400, "min_ess": 100})
    assert not fit.converged and "by more than its noise explains" in " ".join(fit.warnings)


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (0.3, 1), (0, 1.25)])
def test_the_check_measures_how_far_two_normals_differ(shift, stretch):
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((20_000, 3))
    sample = telling_sample(draws, 5000, rng)
    first = draws[sample.numbers, 0]
    errors = stats.norm.logpdf(first, shift, stretch) - stats.norm.logpdf(first)
    check = check_of(sample, errors + 7, np.zeros(0), np.zeros(0))
    assert check.mean == pytest.approx(shift, abs=0.05)
    assert check.sd == pytest.approx((stretch**2 + shift**2 - 1) / 2, abs=0.06)
    assert check.holds == ((shift, stretch) == (0, 1))


def test_mass_that_the_emulator_lacks_in_a_tail_fails_the_check():
    rng = np.random.default_rng(0)
    sample = telling_sample(rng.standard_normal((1000, 2)), 12, rng)
    depths = np.array([4.0, 9.0])
    assert check_of(sample, np.zeros(12), np.array([0.3, -5.0]), depths).holds
    assert not check_of(sample, np.zeros(12), np.array([0.0, 5.0]), depths).holds


def test_failures_by_chance_are_told_from_a_region_of_them():
    rng = np.random.default_rng(0)
    theta = rng.normal(5, 2, (200, 3))
    by_chance, beyond, in_a_band = (
        rng.random(200) < 0.2,
        theta[:, 1] > 6,
        abs(theta[:, 0] - 5) < 0.9,
    )
    wall = wall_of(theta, beyond)
    assert -wall[-1] / (wall[1] + (wall[0] + wall[2]) * 5 / 6) == pytest.approx(6, abs=0.1)
    assert not wall_of(theta, by_chance)[:-1].any() and not are_clustered(theta, by_chance)
    assert not wall_of(theta, in_a_band)[:-1].any() and are_clustered(theta, in_a_band)


def linear_posterior(given, size):
    basis = np.cos(np.pi * np.outer(given["x"]["u"], np.arange(size))) / 0.1
    covariance = np.linalg.inv(basis.T @ basis + np.eye(size))
    moments = {"mean": covariance @ basis.T @ given["y"] / 0.1, "sd": np.diag(covariance) ** 0.5}
    return pd.DataFrame(moments, [f"k[{number}]" for number in range(size)])


def test_an_ensemble_is_exact_for_a_linear_code_with_more_parameters_than_data(tmp_path):
    given = problems.cosines(size=40, rows=25, is_folded=False)
    fit, _ = costly.within_budget(given, 400, 0)
    assert_near(fit, linear_posterior(given, 40), mean=0.01, sd=0.01)
    waves = fit.info["waves"]
    assert fit.info["accuracy"] == "approximate" and waves["nonlinearity"] < 1e-4
    assert waves["misfit"] == pytest.approx(waves["expected_misfit"], rel=0.3)
    assert "exact only for a linear code" in " ".join(fit.info["notes"])
    loaded = jaxcal.load(fit.save(tmp_path))
    assert (abs(loaded.predict(given["x"])["mean"] - given["y"]) < 0.2).all()


@pytest.mark.parametrize(
    ("is_folded", "runs", "why"),
    [(True, 1500, "more than one mode"), (False, 60, "of 40 directions"), (False, 130, "too few")],
)
def test_an_ensemble_says_why_it_cannot_be_trusted(is_folded, runs, why):
    fit, _ = costly.within_budget(problems.cosines(size=40, is_folded=is_folded), runs, 0)
    assert not fit.converged and why in " ".join(fit.warnings)


@slow
@pytest.mark.parametrize(
    ("line", "column", "most_emulated"),
    [
        ("poisson", "correlated noise", 20),
        ("constraints", "m3", 20),
        ("a population", "censoring", 20),
        ("your own, with unknowns", "m1", 0),
        ("constraints", "m1", 0),
    ],
)
def test_it_stands_in_for_the_code_under_any_model_of_the_errors(
    line, column, most_emulated, monkeypatch
):
    monkeypatch.setattr("jaxcal.spending.MOST_EMULATED", most_emulated)
    given = support.arguments(line, column) | {"inference": {"min_ess": 400}}
    exact = costly.quietly(**given).summary()
    fit, _ = costly.within_budget(given, 600, 0)
    assert_near(fit, exact.filter(regex="^(a|b|width)", axis=0), mean=0.25, sd=0.2)


@slow
@pytest.mark.parametrize("name", ["two modes", "long tail", "narrow modes"])
@cases.expects("Not converged", "beyond the runs", "piles up")
def test_a_hard_posterior_is_right_within_a_thousand_runs(name):
    found = hard_posteriors.run(name, "untraced", 0, max_runs=1000)
    assert found.converged and found.is_right


@slow
def test_lynx_and_hare_take_under_400_runs(reference_data):
    expected = pd.read_csv(reference_data("lynx_hare/reference.csv"), index_col=0)[:6]
    assert_near(costly.within_budget(problems.PROBLEMS["lynx_hare"](np), 400, 0)[0], expected)


@slow
def test_a_posterior_far_from_normal_is_not_passed_off_by_an_ensemble(reference_data):
    values = np.loadtxt(reference_data("poisson64/test_input.txt")).ravel()
    expected = np.loadtxt(reference_data("poisson64/test_output.txt")).ravel()
    given = problems.poisson64()
    np.testing.assert_allclose(given["simulator"](given["x"], {"a": values}), expected, atol=1e-9)
    fit, _ = costly.within_budget(given, 1500, 0)
    assert not fit.converged and fit.info["waves"]["nonlinearity"] > 0.2


@cases.expects("as large as its noise", "piles up")
def test_virtual_residuals_are_those_of_the_code_itself_far_from_the_fit():
    priors = PRIORS | {"a": {"prior": "uniform", "bounds": [1, 9]}}
    given = {"simulator": decay, "x": {"t": T}, "y": Y, "priors": priors}
    given["inference"] = {"variances": "virtual_residuals", "method": "map"}
    fit, _ = costly.within_budget(given, 300, 0)
    at_centre = decay(given["x"], {"a": 5, "b": 1.25})
    expected = np.sqrt(np.mean((Y - at_centre) ** 2))
    assert fit.info["fixed"]["noise_sd"] == pytest.approx(expected, rel=0.01)
