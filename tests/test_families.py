"""Each family of noise, against SciPy's distributions and quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcal
from jaxcal.model.families import gamma, student_t
from tests import cases
from tests.cases import expects

# For each: its settings, and the distribution of a measurement about the code's output.
FAMILIES = {
    "lognormal": ({"family": "lognormal", "sd": 0.3}, lambda m: stats.lognorm(0.3, scale=m)),
    "gamma": ({"family": "gamma", "sd": 0.4}, lambda m: stats.gamma(0.4**-2, scale=0.4**2 * m)),
    "student_t": ({"family": "student_t", "sd": 2, "df": 4}, lambda m: stats.t(4, m, 2)),
    "poisson": ({"family": "poisson"}, stats.poisson),
    "negative_binomial": (
        {"family": "negative_binomial", "dispersion": 0.2},
        lambda m: stats.nbinom(5, 5 / (5 + m)),
    ),
    "relative": ({"sd": 0, "relative_sd": 0.2}, lambda m: stats.norm(m, 0.2 * m)),
}
PRIORS = {
    "a": {"prior": "uniform", "bounds": (10, 70)},
    "b": {"prior": "uniform", "bounds": (0, 3)},
}
TRUTH = {"a": 40.0, "b": 1.3}


def decay(x, theta, xp=jnp):
    return theta["a"] * xp.exp(-theta["b"] * x["u"])


def simulated(name, rows, seed):
    x = cases.inputs(rows, seed)[["u"]]
    return x.assign(y=FAMILIES[name][1](decay(x, TRUTH, np)).rvs(random_state=seed))


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "pmf") else distribution.logpdf(y)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_matches_quadrature(name, tmp_path):
    (noise, about), table = FAMILIES[name], simulated(name, 30, 0)
    fit = jaxcal.calibrate(decay, table, "y", PRIORS, noise=noise, inference={"min_ess": 2000})
    a, b = np.meshgrid(np.linspace(10, 70, 240), np.linspace(0, 3, 240))
    grid = {"a": a.reshape(-1, 1), "b": b.reshape(-1, 1)}
    logs = log_density(about(decay({"u": table["u"].to_numpy()}, grid, np)), table["y"]).sum(1)
    weights = np.exp(logs - logsumexp(logs))
    assert fit.converged and not fit.warnings
    assert fit.info["evidence"]["log"] == pytest.approx(logsumexp(logs) - np.log(a.size), abs=0.06)
    for key, values in grid.items():
        mean, sd = weights @ values[:, 0], np.cov(values[:, 0], aweights=weights) ** 0.5
        assert fit.summary().loc[key, "mean"] == pytest.approx(mean, abs=0.08 * sd)
        assert fit.summary().loc[key, "sd"] == pytest.approx(sd, rel=0.06)

    loaded, new = jaxcal.load(fit.save(tmp_path, report=False)), cases.inputs(6, 1)[["u"]]
    each, row = about(decay({"u": new["u"].to_numpy()}, grid, np)), loaded.predict(new).iloc[0]
    assert row["mean"] == pytest.approx(weights @ each.mean()[:, 0], rel=0.005)
    for key, share in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        below, within = (weights @ each.cdf(row[key] - gap)[:, 0] for gap in (1e-6, 0))
        assert below - 0.006 < share < within + 0.006
        assert (row[key] % 1 == 0) == (name in ("poisson", "negative_binomial"))
    rng = np.random.default_rng(0)
    chosen = rng.choice(a.size, 40_000, p=weights)
    means = decay({"u": new["u"].to_numpy()}, {k: own[chosen] for k, own in grid.items()}, np)
    sums, total = about(means).rvs(random_state=rng).sum(axis=1), loaded.totals(new).iloc[0]
    expected = np.array([sums.mean(), *np.quantile(sums, [0.05, 0.95])])
    np.testing.assert_allclose(
        total[["mean", "q05", "q95"]].astype(float), expected, atol=0.1 * sums.std()
    )


def fit_and_coverage(name, seed):
    """With the share of new data that its 90 % intervals hold."""
    noise = {"family": name} if name != "relative" else {"relative_sd": dist.HalfNormal(0.5)}
    fit = jaxcal.calibrate(decay, simulated(name, 150, seed), "y", PRIORS, noise=noise, seed=seed)
    rows = fit.predict(simulated(name, 1000, 100 + seed))
    return fit, rows["observed"].between(rows["q05"], rows["q95"]).mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_covers_held_out_data_with_its_sizes_unknown(name):
    (*_, fit), shares = zip(*(fit_and_coverage(name, seed) for seed in (7, 8, 9)), strict=True)
    scores = fit.validate(folds=5)
    print(name, np.mean(shares), scores["coverage_90"])
    assert 0.85 <= np.mean(shares) <= 0.95 and 0.8 <= scores["coverage_90"] <= 0.98


@pytest.mark.slow
@expects(
    "noise.family", "has outliers", "spread of y", "residuals of y"
)  # said of the wrong families
def test_compare_chooses_the_family_that_made_the_data():
    table = simulated("negative_binomial", 1000, 0).query("y > 0")
    fits = {
        family: jaxcal.calibrate(decay, table, "y", PRIORS, noise={"family": family})
        for family in ("normal", "lognormal", "poisson", "negative_binomial")
    }
    found = pd.DataFrame(jaxcal.compare(fits)).T
    assert found["log_bayes_factor"].astype(float).idxmax() == "negative_binomial"
    assert found["crps"].max() < 1.2 * found["crps"].min()


@cases.expects("missing or infinite")
def test_a_known_covariance_gives_generalised_least_squares(tmp_path):
    x, rng = cases.inputs(20).iloc[::-1], np.random.default_rng(0)
    matrix = 0.04 * np.exp(-abs(x["v"].to_numpy() - x[["v"]].to_numpy())) + 0.01 * np.eye(20)
    y = rng.multivariate_normal(1 + 2 * x["u"], matrix)
    y[3], kept = np.nan, np.arange(20) != 3
    np.savetxt(tmp_path / "matrix.csv", matrix, delimiter=",")
    noise = {"covariance": tmp_path / "matrix.csv"}
    fit = jaxcal.calibrate(cases.line, x, y, cases.LINE_PRIORS, noise=noise)
    design = np.column_stack([np.ones(20), x["u"]])[kept]
    weighted = np.linalg.solve(matrix[np.ix_(kept, kept)], design).T
    covariance = np.linalg.inv(weighted @ design + np.eye(2) / 4)
    means, sds = covariance @ (weighted @ y[kept] + [0.25, 0]), np.diag(covariance) ** 0.5
    assert fit.converged and (abs(fit.summary()["mean"] - means) < 0.15 * sds).all()
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.1)
    loaded = jaxcal.load(fit.save(tmp_path / "out"))
    assert loaded.validate(folds=4)["rmse"] == pytest.approx(fit.validate(folds=4)["rmse"])
    assert "taken as independent" in loaded.predict(x.head(2)).attrs["notes"][0]


def test_the_default_time_scales_come_from_the_record():
    x = pd.DataFrame({"u": np.tile(np.linspace(0, 1, 12), 10)})
    x.index = pd.date_range("2024-01-01", periods=120, freq="1min", tz="UTC")
    noise, rng = {"kind": "correlated"}, np.random.default_rng(0)
    y = rng.normal(1 + x["u"], 0.05)
    fit = jaxcal.calibrate(
        cases.line, x, y, cases.LINE_PRIORS, noise=noise, inference={"method": "map"}
    )
    assert 1 / 60 < fit.summary().loc["noise_correlated_hours", "mean"] < 1
    assert fit.info["fixed"]["noise_slow_days"] < 1


COUNTS = simulated("poisson", 30, 0)
LOPSIDED = np.eye(30) + np.eye(30, k=1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": [-1, *COUNTS["y"][1:]], "noise": {"family": "poisson"}}, "counts of zero or more"),
        ({"y": COUNTS["y"] + 0.5, "noise": {"family": "poisson"}}, "whole counts"),
        ({"y": [0, *COUNTS["y"][1:]], "noise": {"family": "lognormal"}}, "above zero.* is 0 at"),
        ({"noise": {"family": "poisson", "sd": 1}}, "sd does not apply"),
        ({"noise": {"covariance": np.eye(7)}}, r"shape is \(7, 7\)"),
        ({"noise": {"covariance": LOPSIDED}}, "row 1, column 2 differs"),
        ({"noise": {"covariance": LOPSIDED + LOPSIDED.T - np.eye(30)}}, "not positive definite"),
    ],
)
def test_bad_noise_is_named(changes, words):
    arguments = {"simulator": decay, "x": COUNTS[["u"]], "y": COUNTS["y"], "priors": PRIORS}
    with pytest.raises(jaxcal.InputError, match=words):
        jaxcal.calibrate(**arguments | changes)


@pytest.mark.parametrize("sd", [1e-4, 1e-6, 1e-9, 1e-12])
def test_a_very_narrow_gamma_is_normal(sd):
    found = gamma.FAMILY.log_density(np.ones(2), np.array([0, sd]), np.full(2, sd**2), {})
    np.testing.assert_allclose(found, stats.norm.logpdf([0, sd], 0, sd), atol=1e-3)


def test_rounding_gives_no_family_a_false_peak():
    latent, extremes = np.full(40, np.log(3.001)), np.logspace(12, 51, 40)
    assert (gamma.FAMILY.log_density(np.full(40, 3.0), latent, 1 / extremes, {}) < -1e4).all()
    family = student_t.FAMILY
    found = family.log_density(latent + 1, latent, np.ones(40), {family.shape_name: extremes})
    np.testing.assert_allclose(found, stats.norm.logpdf(1), atol=1e-5)
