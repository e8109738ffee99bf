"""A family of noise that the user writes, against quadrature and the built-in ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import yaml
from scipy import stats
from scipy.special import expit, logsumexp

import jaxcal
from tests import cases
from tests.cases import expects

DOSE = np.linspace(-3, 3, 30)
TRIALS = np.resize([8, 20, 50], len(DOSE))
TABLE = pd.DataFrame({"dose": DOSE, "n": TRIALS})
TABLE["dead"] = np.random.default_rng(0).binomial(TRIALS, expit(0.4 + 1.5 * DOSE))
PRIORS = {"a": dist.Normal(0, 1), "b": dist.Normal(1, 1)}
SOURCE = """import jax
import numpyro.distributions as dist

def share(x, theta):
    return jax.nn.sigmoid(theta["a"] + theta["b"] * x["dose"])

def counts(share, x, theta):
    return dist.Binomial(x["n"], share)
"""


def share(x, theta):
    return jax.nn.sigmoid(theta["a"] + theta["b"] * x["dose"])


def counts(share, x, theta):
    return dist.Binomial(x["n"], share)


@pytest.mark.slow
def test_a_binomial_family_in_a_config_matches_quadrature(cli, tmp_path):
    TABLE.to_csv("data.csv", index=False)
    (tmp_path / "Code.py").write_text(SOURCE)
    normal = {"prior": "normal", "sd": 1}
    config = {
        "model": "m1",
        "data": {"path": "data.csv", "observed": "dead"},
        "simulator": {"kind": "python", "function": "Code.py:share", "inputs": ["dose"]},
        "parameters": {"a": normal | {"mean": 0}, "b": normal | {"mean": 1}},
        "noise": {"family": "Code.py:counts"},
        "inference": {"min_ess": 2000},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    done = cli("run", "config.yaml", "--output", "out")
    assert done.status == 0, done.err
    (tmp_path / "Code.py").unlink()
    fit = jaxcal.load("out")

    a, b = (
        own.reshape(-1, 1) for own in np.meshgrid(np.linspace(-1, 2, 150), np.linspace(0.5, 3, 150))
    )
    each = stats.binom(TRIALS, expit(a + b * DOSE))
    logs = each.logpmf(TABLE["dead"]).sum(axis=1) + stats.norm.logpdf(np.hstack([a, b - 1])).sum(1)
    weights = np.exp(logs - logsumexp(logs))
    assert not fit.warnings and fit.info["residuals"]["rmse"] < 3
    evidence = logsumexp(logs) + np.log(3 * 2.5 / 149**2)
    assert fit.info["evidence"]["log"] == pytest.approx(evidence, abs=0.06)
    for name, values in (("a", a[:, 0]), ("b", b[:, 0])):
        sd = np.cov(values, aweights=weights) ** 0.5
        assert fit.summary().loc[name, "mean"] == pytest.approx(weights @ values, abs=0.1 * sd)
        assert fit.summary().loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    predicted = fit.predict("data.csv")
    np.testing.assert_allclose(predicted["mean"], weights @ each.mean(), atol=0.1)
    below, within = (weights @ each.cdf(predicted["q95"] - gap) for gap in (1, 0))
    assert (below < 0.96).all() and (within > 0.94).all()
    with pytest.raises(jaxcal.InputError, match="not trusted"):
        jaxcal.load("out", simulator=share, trust=False).predict(TABLE)
    with pytest.raises(jaxcal.InputError, match="does not give the densities"):
        jaxcal.load("out", family=lambda p, x, theta: dist.Binomial(x["n"], 0.9 * p))
    own = jaxcal.load("out", simulator=share, family=counts, trust=False)
    np.testing.assert_array_equal(own.predict(TABLE)["q95"], predicted["q95"])


def student(output, x, theta):
    return dist.StudentT(4.0, output, theta["width"])


@pytest.mark.slow
@pytest.mark.parametrize("discrepancy", [None, {"sd": 0.1, "lengthscale": 0.3}], ids=["m1", "m3"])
def test_its_unknowns_get_the_posterior_of_the_same_family_built_in(discrepancy):
    x, width = cases.inputs(), dist.LogNormal(-3, 1)
    y = cases.observations(x, noise=0) + 0.05 * np.random.default_rng(0).standard_t(4, len(x))
    options = {"discrepancy": discrepancy, "inference": {"min_ess": 1000}}
    priors = cases.PRIORS | {"width": width}
    own = jaxcal.calibrate(cases.curve, x, y, priors, noise={"family": student}, **options)
    noise = {"family": "student_t", "df": 4, "sd": width}
    built_in = jaxcal.calibrate(cases.curve, x, y, cases.PRIORS, noise=noise, **options)
    found, expected = own.summary().to_numpy(), built_in.summary().to_numpy()
    assert own.converged and (abs(found[:, 0] - expected[:, 0]) < 0.15 * expected[:, 1]).all()
    np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=0.1)
    scores, expected = (fit.validate(folds=6) for fit in (own, built_in))
    for key in ("rmse", "crps"):
        assert scores[key] == pytest.approx(expected[key], rel=0.05)


@expects("cannot be stored")
def test_a_family_with_no_source_is_asked_for_again(tmp_path):
    family = eval("lambda p, x, theta: dist.Binomial(x['n'], p)")
    fit = jaxcal.calibrate(share, TABLE, "dead", PRIORS, noise={"family": family})
    with pytest.warns(jaxcal.JaxcalWarning, match="family of noise cannot be stored"):
        fit.save(tmp_path, report=False)
    assert jaxcal.load(tmp_path).summary().equals(fit.summary())
    with pytest.raises(jaxcal.InputError, match="family=f"):
        jaxcal.load(tmp_path).predict(TABLE)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (lambda p, x, theta: p, {}, "must return a NumPyro distribution"),
        (lambda p: dist.Poisson(p), {}, "raised TypeError"),
        (lambda p, x, theta: dist.Poisson(np.exp(p)), {}, "Write it with jax.numpy"),
        (lambda p, x, theta: dist.Poisson(3.0), {}, "one scalar distribution a row"),
        (lambda p, x, theta: dist.Normal(p, theta["c"]), {}, "theta\\['c'\\], which has no prior"),
        (lambda p, x, theta: dist.Binomial(x["m"], p), {}, "no input 'm'"),
        (lambda p, x, theta: dist.Binomial(8, p), {}, "no output gives dead = .* in data row"),
        (
            lambda p, x, theta: dist.Poisson(jnp.exp(p - p.mean())),
            {},
            "changes with the other rows",
        ),
        (counts, {"censored": np.ones(len(TABLE))}, "gives counts"),
    ],
)
def test_faulty_families_are_named(family, options, message):
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.calibrate(share, TABLE, "dead", PRIORS, noise={"family": family}, **options)
