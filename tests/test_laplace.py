"""Measurements that are not normal, joined to a latent field, against exact integrals and NUTS."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcal
from jaxcal.model.families.poisson import PoissonMixture
from jaxcal.model.model import Model
from jaxcal.model.solvers import Dense, LowRank
from jaxcal.posterior import Posterior
from jaxcal.runtime.compute import jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.errors import Discrepancy, Noise
from tests import cases, latent_fields, plain

pytestmark = pytest.mark.usefixtures("float64")
X = cases.inputs(12)
UNIT = ((X - X.min()) / (X.max() - X.min())).to_numpy()
CLEAN = np.asarray(cases.observations(X, noise=0))
DELTA = Discrepancy(kernel="matern32", sd=0.5, lengthscale=0.6)
COVARIANCE = 0.25 * plain.kernel("matern32", UNIT, UNIT, 0.6)


def posterior_of(y, noise, sides=None, discrepancy=DELTA, solver=None):
    problem = cases.problem(X, y, noise=noise, discrepancy=discrepancy)
    assembly = cases.assembled(replace(problem, data=replace(problem.data, sides=sides)))
    model = assembly.model
    if solver is not None:
        model = model.with_output(0, replace(model.outputs[0], solver=solver))
    return Posterior(assembly.problem, assembly.plan, model, assembly.space, Workspace())


def at_truth(posterior):
    medians = {name: prior.quantile(0.5) for name, prior in posterior.space.priors.items()}
    return posterior.space.points(medians | cases.TRUTH)[None]


def with_and_without_pairs(posterior):
    point = at_truth(posterior)
    parameters = jax.tree.map(
        lambda own: own[0], posterior.arguments(posterior.space.values(point))
    )
    found = posterior.log_likelihood(point)[0]
    return found + float(jit(Model.neglected)(posterior.model, *parameters)), found


def test_a_sharp_limit_matches_the_normal_orthant_probability():
    y = CLEAN + np.random.default_rng(2).multivariate_normal(0 * CLEAN, COVARIANCE)
    limit = np.quantile(y, 0.7)
    is_low = y < limit
    posterior = posterior_of(np.maximum(y, limit), Noise(sd=0.02), -1.0 * is_low)
    total = COVARIANCE + 0.02**2 * np.eye(len(y))
    known, low = np.flatnonzero(~is_low), np.flatnonzero(is_low)
    gain = total[np.ix_(low, known)] @ np.linalg.inv(total[np.ix_(known, known)])
    mean = CLEAN[low] + gain @ (y - CLEAN)[known]
    rest = total[np.ix_(low, low)] - gain @ total[np.ix_(known, low)]
    exact = stats.multivariate_normal.logpdf(y[known], CLEAN[known], total[np.ix_(known, known)])
    exact += np.log(stats.multivariate_normal(mean, rest, seed=0).cdf(np.full(len(low), limit)))
    checked, found = with_and_without_pairs(posterior)
    assert abs(checked - exact) < 0.5 * abs(found - exact) < 0.02


@pytest.mark.parametrize("family", ["poisson", "student_t"])
def test_counts_and_outliers_match_plain_monte_carlo(family):
    rng = np.random.default_rng(0)
    fields = rng.multivariate_normal(0 * CLEAN, COVARIANCE, 400_000)
    if family == "poisson":
        y, noise = rng.poisson(CLEAN).astype(float), Noise(family=family)
        logs = stats.poisson.logpmf(y, CLEAN * np.exp(fields))
    else:
        y, noise = CLEAN + rng.normal(0, 0.4, len(X)), Noise(family=family, sd=0.4, df=3)
        y[4] += 5
        logs = stats.t.logpdf(y, 3, CLEAN + fields, 0.4)
    exact = logsumexp(logs.sum(axis=1)) - np.log(len(fields))
    assert with_and_without_pairs(posterior_of(y, noise))[1] == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discrepancy", "drift"])
def test_the_linear_solver_agrees_with_the_dense_one_and_gradients_with_differences(kind):
    y = np.random.default_rng(0).poisson(3 * CLEAN).astype(float)
    if kind == "drift":
        noise = Noise(family="negative_binomial", kind="correlated", correlated_sd=0.4)
        options, linear = {"discrepancy": None}, LowRank()
    else:
        noise, options, linear = Noise(family="poisson"), {}, LowRank({"discrepancy": UNIT})
    dense, posterior = (posterior_of(y, noise, solver=own, **options) for own in (Dense(), linear))
    point = at_truth(posterior)
    assert posterior.log_likelihood(point) == pytest.approx(dense.log_likelihood(point), abs=1e-6)
    steps = 1e-3 * np.eye(point.shape[1])
    up, down = (dense.target.log_density(point + sign * steps) for sign in (1, -1))
    gradient = posterior.target.with_gradients(point)[1][0]
    np.testing.assert_allclose(gradient, (up - down) / 2e-3, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_a_count_of_zero_where_the_code_gives_zero_says_nothing():
    def code(x, theta):
        return theta["a"] * x["u"] ** theta["b"] * (x["u"] > 0.3)

    y = np.random.default_rng(0).poisson(code(X, {"a": 9, "b": 1}))
    options = {"noise": {"family": "poisson"}, "inference": {"method": "map"}}
    options["discrepancy"] = {"sd": 0.3, "lengthscale": 1e3}
    whole, part = (
        jaxcal.calibrate(
            code, X[["u"]][rows], y[rows], {"a": dist.LogNormal(2, 1), "b": 1}, **options
        )
        for rows in (X["u"] > -1, X["u"] > 0.3)
    )
    np.testing.assert_allclose(whole.summary()["mean"], part.summary()["mean"], rtol=1e-3)


def test_a_blurred_count_matches_its_own_draws():
    latent = np.tile(np.log([0.5, 8.0, 3000.0]), (32, 1))
    mixture = PoissonMixture.of(latent, 0.0).blurred(np.full(latent.shape, 0.3**2))
    rng = np.random.default_rng(0)
    drawn = rng.poisson(np.exp(rng.normal(latent[0], 0.3, (400_000, 3))))
    np.testing.assert_allclose([mixture.mean(), mixture.sd()], [drawn.mean(0), drawn.std(0)], 0.01)
    for share in (0.05, 0.5, 0.95):
        assert (
            abs(mixture.quantile(share) - np.quantile(drawn, share, 0)) <= 0.02 * drawn.std(0)
        ).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["small counts", "few outliers"])
def test_m3_agrees_with_nuts_on_the_whole_latent_field(name):
    found = latent_fields.against_nuts(name, 2000)
    assert found["converged"] and found["gap"] < 0.15 and found["sd error"] < 0.15
    assert found["gap in a prediction"] < 0.15 and found["sd error of a prediction"] < 0.15


@pytest.mark.slow
def test_reweighted_folds_agree_with_refits():
    case = latent_fields.CASES["small counts"]
    fit = latent_fields.calibrated(case, latent_fields.measurements(case))
    quick, plain_way = (fit.validate(folds=2, refit=how) for how in ("when_needed", "always"))
    assert quick["refits"] == 0
    for key in ("rmse", "crps"):
        assert quick[key] == pytest.approx(plain_way[key], rel=0.04)


@pytest.mark.slow
def test_a_poor_join_is_not_called_converged():
    """Many rows say only that one latent value is below a limit, and each is counted anew."""
    x = cases.inputs(30)
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        fit = jaxcal.calibrate(
            cases.line,
            x,
            ["<1"] * len(x),
            {"a": cases.LINE_PRIORS["a"], "b": 0.0},
            noise={"sd": 0.01},
            discrepancy={"sd": 0.5, "lengthscale": 30.0},
            inference={"method": "map"},
        )
    assert not fit.converged
    assert any("its error may move a parameter" in str(own.message) for own in caught)
