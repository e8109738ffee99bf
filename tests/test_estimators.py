"""Point estimates and the other variants of the method, on data with a known θ."""

import numpy as np
import pytest
from scipy import optimize

import jaxcal
from tests import cases

X = cases.inputs()
Y = cases.observations(X)
RUNS = {"runs": 24, "mean": "interactions"}


def assert_recovers(fit):
    assert fit.converged
    for name, truth in cases.TRUTH.items():
        row = fit.summary().loc[name]
        assert abs(row["mean"] - truth) < 3 * row["sd"] < 0.6


@pytest.mark.parametrize("method", ["mle", "least_squares"])
def test_estimates_and_errors_match_scipy(method):
    code = lambda _, a, b: a * np.exp(-b * X["u"]) + 0.5 * X["v"]  # noqa: E731
    best, covariance = optimize.curve_fit(code, X, Y, [2, 1])
    table = jaxcal.calibrate(
        cases.curve, X, Y, cases.PRIORS, inference={"method": method}
    ).summary()
    np.testing.assert_allclose(table["mean"][:2], best, rtol=1e-3)
    np.testing.assert_allclose(table["sd"][:2], np.diag(covariance) ** 0.5, rtol=0.2)


def test_map_maximises_the_density_of_the_values_themselves():
    def minus_log_posterior(p):
        residuals = Y - p[0] * np.exp(-p[1] * X["u"]) - 0.5 * X["v"]
        return (residuals**2).sum() / (2 * 0.6**2) + 2 * (p[0] - 1.8) ** 2

    fit = jaxcal.calibrate(
        cases.curve, X, Y, cases.PRIORS, noise={"sd": 0.6}, inference={"method": "map"}
    )
    np.testing.assert_allclose(
        fit.summary()["mean"], optimize.minimize(minus_log_posterior, [2, 1]).x, atol=5e-3
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"emulator": RUNS, "inference": {"method": "mle"}},
        {"emulator": RUNS, "inference": {"method": "smle"}},
        {"discrepancy": {}, "inference": {"method": "map"}},
        {"discrepancy": {}, "inference": {"method": "least_squares", "bootstrap": 50}},
        {
            "discrepancy": {},
            "inference": {"variances": "virtual_residuals", "min_ess": 100},
            "noise": {"sd": 0.05},
        },
        {"emulator": RUNS | {"hyperparameters": "sampled"}, "inference": {"min_ess": 100}},
        {
            "emulator": {
                "runs": 20,
                "sequential_runs": 4,
                "mean": "interactions",
                "criterion": "expected_improvement",
                "design": "maximin",
            }
        },
    ],
    ids=[
        "full mle",
        "smle",
        "map",
        "two-step",
        "virtual residuals",
        "full bayes",
        "expected improvement",
    ],
)
@pytest.mark.slow
def test_each_variant_recovers_theta(settings):
    assert_recovers(jaxcal.calibrate(cases.curve, X, Y, cases.PRIORS, **settings))


@pytest.mark.slow
def test_the_papers_sampler_agrees_with_auto():
    auto, paper = (
        jaxcal.calibrate(
            cases.curve, X, Y, cases.PRIORS, discrepancy={}, inference={"method": method}
        )
        for method in ("auto", "metropolis")
    )
    assert_recovers(paper)
    ours, theirs = auto.summary(), paper.summary()
    errors = ours["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * errors).all()
    widths = [(table["q95"] - table["q05"])[:2] for table in (theirs, ours)]
    np.testing.assert_allclose(*widths, rtol=0.15)


def test_rho_is_learnt_when_the_code_has_the_wrong_size():
    rho = {"prior": "normal", "mean": 1, "sd": 0.5}
    delta = {"rho": rho, "sd": 0.01, "lengthscale": 0.3}
    fit = jaxcal.calibrate(cases.curve, X, 1.4 * Y, cases.PRIORS | {"a": 2.0}, discrepancy=delta)
    assert fit.summary().loc["discrepancy_rho", "mean"] == pytest.approx(1.4, abs=0.06)


def test_an_emulated_model_calls_the_code_once_for_each_run_and_never_again(tmp_path):
    calls = []

    def counted(x, theta):
        calls.append(len(x["u"]))
        return theta["a"] * np.exp(-theta["b"] * x["u"]) + 0.5 * x["v"]

    runs = {"runs": 20, "sequential_runs": 4, "mean": "interactions"}
    fit = jaxcal.calibrate(
        counted, X, Y, cases.PRIORS, emulator=runs, discrepancy={}, inference={"min_ess": 100}
    )
    fit.validate(folds=4), fit.prior_band(), fit.save(tmp_path, report=False)
    trials = fit.info["rows"]["calls"]
    assert calls[trials:] == [1] * 24 and fit.info["emulator"]["runs"] == 24
    assert 0 < trials <= 6 and max(calls) <= 8
    assert_recovers(fit)


@cases.expects("emulator is poor", "piles up", "beyond the runs")
def test_a_poor_emulator_is_flagged():
    rough = lambda x, t: np.sin(90 * x["u"] * t["a"] + 70 * t["b"])  # noqa: E731
    fit = jaxcal.calibrate(rough, X, Y, cases.PRIORS, emulator=RUNS, inference={"method": "map"})
    assert any("Q²" in warning for warning in fit.warnings)


def known_errors(kind):
    """The noise's settings, and its covariance."""
    sds = np.tile([0.05, 5.0], len(X) // 2)
    if kind == "column":
        return {"sd_column": "sd"}, np.diag(sds**2), sds
    if kind == "column and sd":
        return {"sd_column": "sd", "sd": 0.2}, np.diag(sds**2 + 0.04), sds
    matrix = 0.2 * np.exp(-abs(X[["v"]].to_numpy() - X["v"].to_numpy())) + 1e-4 * np.eye(len(X))
    return {"covariance": matrix}, matrix, sds


@pytest.mark.parametrize("kind", ["column", "column and sd", "covariance"])
def test_least_squares_weighs_rows_by_their_known_errors(kind):
    (noise, covariance, sds), design = known_errors(kind), np.column_stack([X["u"] ** 0, X["u"]])
    y = np.random.default_rng(0).multivariate_normal(design @ [1, 2], covariance)
    options = {"noise": noise, "inference": {"method": "least_squares"}}
    table = jaxcal.calibrate(
        cases.line, X.assign(sd=sds), y, cases.LINE_PRIORS, **options
    ).summary()
    spread = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    means = spread @ design.T @ np.linalg.solve(covariance, y)
    np.testing.assert_allclose(table["mean"], means, atol=0.02 * np.diag(spread).min() ** 0.5)
    np.testing.assert_allclose(table["sd"], np.diag(spread) ** 0.5, rtol=0.15)
