"""Vector parameters and parameters by group, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from jaxcal.model.codes.direct import direct_code
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import working
from jaxcal.search.assembly import assemble
from tests.cases import expects

GROUPS, EACH = 14, 3
LABELS = [f"s{number}" for number in range(GROUPS)]
LEVEL = {"by": "unit", "mean": dist.Normal(0, 5), "sd": dist.HalfNormal(2)}


def level(x, theta):
    return theta["level"] + 0 * x["u"]


def level_in_numpy(x, theta):
    return np.asarray(theta["level"]) + 0 * x["u"]


def units(noise):
    rng = np.random.default_rng(1)
    y = rng.normal(np.repeat(rng.normal(3, 1, GROUPS), EACH), noise)
    return pd.DataFrame({"unit": np.repeat(LABELS, EACH), "u": rng.uniform(size=len(y)), "y": y})


def exact(table, noise):
    """Given the population's sd all is normal, so one quadrature gives each mean and sd."""
    seen, error = table.groupby("unit", sort=False)["y"].mean().to_numpy(), noise**2 / EACH
    sds, moments, logs = np.linspace(0.001, 10, 2000), [], []
    for sd in sds:
        # Of the population's mean, the first group, and a new one.
        prior = 25 + sd**2 * np.diag([0, 1, 1])
        cross = np.full((3, GROUPS), 25.0)
        cross[1, 0] += sd**2
        total = 25 + (sd**2 + error) * np.eye(GROUPS)
        gain = np.linalg.solve(total, cross.T).T
        means = np.append(gain @ seen, sd)
        moments.append([means, means**2 + np.append(np.diag(prior - gain @ cross.T), 0)])
        logs.append(stats.multivariate_normal.logpdf(seen, cov=total) - sd**2 / 8)
    first, second = np.average(moments, 0, np.exp(logs - np.max(logs)))
    names = ["level_mean", "level[s0]", "new", "level_sd"]
    return pd.DataFrame({"mean": first, "sd": np.sqrt(second - first**2)}, names)


@pytest.mark.parametrize(
    ("code", "noise", "sampler"),
    [
        (level, 5.0, "nuts"),
        (level_in_numpy, 0.01, "hmc"),
        pytest.param(level, 0.01, "nuts", marks=pytest.mark.slow),
        pytest.param(level_in_numpy, 5.0, "hmc", marks=pytest.mark.slow),
    ],
)
def test_a_population_samples_well_on_weak_and_on_strong_data(code, noise, sampler, tmp_path):
    table = units(noise)
    fit = jaxcal.calibrate(code, table, "y", {"level": LEVEL}, noise={"sd": noise})
    assert fit.converged and not fit.warnings and fit.info["sampler"] == sampler
    rows = jaxcal.load(fit.save(tmp_path)).predict({"unit": ["s0", "spare"], "u": [0.0, 0.0]})
    assert "spare" in " ".join(rows.attrs["notes"])
    found, expected = fit.summary(), exact(table, noise)
    found.loc["new", ["mean", "sd"]] = rows["mean"][1], rows["sd"][1]
    expected.loc["new", "sd"] = np.hypot(expected.loc["new", "sd"], noise)
    found = found.loc[expected.index]
    assert (abs(found["mean"] - expected["mean"]) < 0.15 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.12)
    assert rows["mean"][0] == pytest.approx(expected["mean"].iloc[1], abs=0.1 * noise)


@pytest.mark.slow
@expects("Not converged")
def test_differenced_gradients_are_those_of_the_traced_code():
    def code(xp):
        return lambda x, t: t["level"] * xp.exp(-t["k"][0] * x["u"]) + t["k"][1] * t["c"]

    priors = {
        "level": LEVEL | {"scale": "log", "mean": dist.Normal(1, 1)},
        "k": dist.MultivariateNormal(np.zeros(2), np.array([[1, -0.9], [-0.9, 1]])),
        "c": 2.0,
    }
    options = {"inference": {"min_ess": 10, "max_draws": 100, "warmup": 25}}
    problem = jaxcal.calibrate(code(np), units(0.3), "y", priors, **options)._fit.problem
    with working() as workspace:
        made = assemble(problem, direct_code(problem), workspace)
        target = Posterior(
            problem, made.plan, made.model, made.space, workspace, made.precision
        ).target
        point = made.start(made.fits[0], {})[0] + 0.05
        (value,), (gradient,) = target.with_gradients(point[None])
        steps = 1e-6 * np.eye(len(point))
        expected = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-6
        assert value == pytest.approx(target.log_density(point[None])[0])
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_series_code_gets_its_own_series_value():
    def filling(x, theta):
        assert np.ndim(theta["rate"]) == 0
        return jnp.cumsum(theta["rate"] * x["u"])

    table = pd.DataFrame({"tank": np.tile(["b", "a"], 10), "u": 1.0})
    clean = table.groupby("tank")["u"].cumsum() * table["tank"].map({"a": 1, "b": 2})
    table["y"] = np.random.default_rng(0).normal(clean, 0.1)
    priors = {"rate": {"by": "tank", "prior": "uniform", "bounds": [0, 5]}}
    fit = jaxcal.calibrate(filling, table, "y", priors, series="tank")
    np.testing.assert_allclose(fit.summary().loc[["rate[a]", "rate[b]"], "mean"], [1, 2], atol=0.02)
    with pytest.raises(jaxcal.InputError, match="Set series to 'tank'"):
        jaxcal.calibrate(filling, table, "y", priors)
    with pytest.warns(jaxcal.JaxcalWarning, match="prior alone"):
        new = fit.predict({"tank": ["c"], "u": [1.0]}, history=False)
    assert new["sd"][0] == pytest.approx(5 / 12**0.5, rel=0.05)


def polynomial(x, theta):
    return jnp.polyval(theta["k"], x["u"])


CORRELATED = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("prior", "matrix"),
    [
        ({"prior": "normal", "mean": 0, "sd": 1, "size": 3}, np.eye(3)),
        (dist.Normal(np.zeros(3), np.array([1, 2, 3])), np.diag([1, 4, 9])),
        (dist.MultivariateNormal(np.zeros(3), CORRELATED), CORRELATED),
    ],
    ids=["size", "batch", "multivariate"],
)
def test_a_vector_parameter_has_its_exact_posterior(prior, matrix, tmp_path):
    u = np.linspace(0, 1, 12)
    y, design = np.random.default_rng(0).normal(u**2, 0.3), np.vander(u, 3)
    fit = jaxcal.calibrate(polynomial, {"u": u}, y, {"k": prior}, noise={"sd": 0.3})
    covariance = np.linalg.inv(design.T @ design / 0.09 + np.linalg.inv(matrix))
    means, sds = covariance @ design.T @ y / 0.09, np.diag(covariance) ** 0.5
    assert list(fit.draws) == ["k[0]", "k[1]", "k[2]"]
    assert (abs(fit.summary()["mean"] - means) < 0.15 * sds).all()
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.1)
    loaded = jaxcal.load(fit.save(tmp_path, report=False))
    assert loaded.predict({"u": u}).equals(fit.predict({"u": u}))
    assert len(loaded.screen()["ranking"]) == 3


@pytest.mark.slow
@expects("3 rows with a missing")
def test_a_group_with_no_observations_follows_its_population():
    table = units(0.1)
    table.loc[table["unit"] == "s0", "y"] = np.nan
    fit = jaxcal.calibrate(level, table, "y", {"level": LEVEL})
    assert fit.screen()["parameters"]["level"]["sobol_total"] == pytest.approx(1, abs=0.05)
    row, found = fit.predict({"unit": ["s0"], "u": [0.0]}).iloc[0], fit.summary()["mean"]
    assert row["mean"] == pytest.approx(found["level_mean"], abs=0.1)
    assert row["sd"] == pytest.approx(found["level_sd"], rel=0.15)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"priors": {"level": LEVEL | {"by": "units"}}}, "no column 'units'"),
        ({"priors": {"level": {"by": "unit", "mean": 0}}}, "needs the mean and sd"),
        ({"priors": {"level": LEVEL, "level_sd": 1}}, "'level_sd' is taken"),
        ({"priors": {"level": dist.Normal(np.zeros(5), 1)}}, "shape"),
        ({"emulator": {}}, "cannot take a parameter by group"),
        ({"inference": {"method": "mle"}}, "must be sampled"),
    ],
)
def test_bad_groups_are_named(changes, words):
    arguments = {"simulator": level, "x": units(1), "y": "y", "priors": {"level": LEVEL}}
    with pytest.raises(jaxcal.InputError, match=words):
        jaxcal.calibrate(**arguments | changes)


@pytest.mark.parametrize(
    "prior",
    [
        {"prior": "normal", "mean": 0, "sd": 1, "size": 5000},
        dist.Normal(np.zeros(5000), 1),
        {"by": "unit", "prior": "normal", "mean": 0, "sd": 1},
    ],
    ids=["size", "batch", "groups"],
)
def test_too_many_unknowns_are_refused_before_any_call(prior):
    x = {"u": np.zeros(5000), "unit": np.arange(5000)}
    with pytest.raises(jaxcal.InputError, match="5,000 unknowns are over the limit of 2,000"):
        jaxcal.calibrate(lambda x, theta: 1 / 0, x, x["u"], {"k": prior})
