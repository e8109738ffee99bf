"""Censored measurements, against SciPy's distributions and quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxcal
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.model.families import family_named
from jaxcal.model.observation import Observation
from jaxcal.runtime.workspace import working
from tests import cases
from tests.cases import expects
from tests.test_families import FAMILIES, PRIORS, decay, simulated

CONTINUOUS = {"normal": ({"sd": 4}, lambda m: stats.norm(m, 4))}
CONTINUOUS |= {name: FAMILIES[name] for name in ("lognormal", "gamma", "student_t")}
LOW, HIGH = 17.0, 32.0


def log_likelihoods(about, y, sides):
    return np.select([sides < 0, sides > 0], [about.logcdf(y), about.logsf(y)], about.logpdf(y))


@pytest.mark.parametrize(
    ("name", "sd", "df", "about"),
    [
        ("normal", 0.5, 0, lambda m: stats.norm(m, 0.5)),
        ("lognormal", 0.5, 0, lambda m: stats.lognorm(0.5, scale=m)),
        *(
            ("gamma", v, 0, lambda m, v=v: stats.gamma(v**-2, scale=m * v**2))
            for v in (0.1, 0.5, 1.5)
        ),
        *(("student_t", 0.2, df, lambda m, df=df: stats.t(df, m, 0.2)) for df in (2, 7, 200)),
    ],
)
def test_tails_match_scipy_far_out_on_both_sides(name, sd, df, about):
    y, sides = np.tile([0.6, 1.9, 2.0, 2.4, 9.0], 3), np.repeat([-1.0, 0.0, 1.0], 5)
    observation = Observation.of(family_named(name), y, sides)
    latent = observation.scale.to_latent(np.full((2, len(y)), 2.0))
    found = observation.log_density(latent, np.full(len(y), sd**2), {"noise_df": df})
    expected = log_likelihoods(about(2.0), y, sides)
    np.testing.assert_allclose(found[1] + observation.log_jacobians(), expected, 1e-4, 1e-5)


def censored_table(name):
    x = cases.inputs(30, 0)[["u"]]
    y = CONTINUOUS[name][1](decay(x, {"a": 40.0, "b": 1.3}, np)).rvs(random_state=0)
    return x.assign(y=y.clip(LOW, HIGH), flag=1 * (y > HIGH) - (y < LOW))


@pytest.mark.parametrize(
    "name", ["normal", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CONTINUOUS)[1:])]
)
def test_each_continuous_family_matches_quadrature(name, tmp_path):
    (noise, about), table = CONTINUOUS[name], censored_table(name)
    u, y, sides = table.to_numpy().T
    assert (sides < 0).sum() >= 8 and (sides > 0).sum() >= 3
    fit = jaxcal.calibrate(
        decay, table, "y", PRIORS, censored="flag", noise=noise, inference={"min_ess": 2000}
    )
    a, b = np.meshgrid(np.linspace(10, 70, 120), np.linspace(0, 3, 120))
    grid = {"a": a.reshape(-1, 1), "b": b.reshape(-1, 1)}
    each = about(decay({"u": u}, grid, np))
    logs = log_likelihoods(each, y, sides).sum(axis=1)
    weights = np.exp(logs - logsumexp(logs))
    assert fit.converged and not fit.warnings and fit.info["data"]["rows_used"] == len(table)
    assert fit.info["evidence"]["log"] == pytest.approx(logsumexp(logs) - np.log(a.size), abs=0.07)
    for key, values in grid.items():
        mean, sd = weights @ values[:, 0], np.cov(values[:, 0], aweights=weights) ** 0.5
        assert fit.summary().loc[key, "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert fit.summary().loc[key, "sd"] == pytest.approx(sd, rel=0.1)

    loaded = jaxcal.load(fit.save(tmp_path, report=name == "normal"))
    predicted = loaded.predict(table)
    np.testing.assert_allclose(predicted["mean"], weights @ each.mean(), rtol=0.01)
    assert predicted["mean"].min() < LOW and (predicted["censored"] == sides).all()
    stored = az.from_netcdf(tmp_path / "posterior.nc").log_likelihood["observed"]
    first = {key: fit.draws[key][0, 0] for key in grid}
    expected = log_likelihoods(about(decay({"u": u}, first, np)), y, sides)
    np.testing.assert_allclose(stored[0, 0], expected, 1e-4, 1e-4)


@pytest.mark.slow
def test_validation_covers_and_a_wrong_size_is_still_found():
    x = cases.inputs(400, 1)[["u"]]
    y = stats.norm(decay(x, {"a": 40.0, "b": 1.3}, np), 4).rvs(random_state=1)
    cells = [f"<{LOW}" if value < LOW else value for value in y]
    fit = jaxcal.calibrate(decay, x, cells, PRIORS)
    assert fit.summary().loc["noise_sd", "mean"] == pytest.approx(4, rel=0.08)
    scores = fit.validate(folds=10)
    assert scores["refits"] == 0 and scores["rmse"] < 4
    for key in ("coverage_90", "coverage_90_lowest_third"):
        assert scores[key] == pytest.approx(0.9, abs=0.05)
    with pytest.warns(jaxcal.JaxcalWarning, match="times as large as its noise allows"):
        jaxcal.calibrate(decay, x, cells, PRIORS, noise={"sd": 2.0})


def read(folder, text, **data):
    config = cases.write_project(folder)
    (folder / "data.csv").write_text(text, encoding="utf-8")
    overrides = {"data": {"path": "data.csv", "observed": "y"} | data}
    with working() as workspace:
        return build_problem(load_config(config, overrides), workspace).data


@pytest.mark.parametrize(
    ("text", "data"),
    [
        ("u,v,y\n1,1,<0.5\n2,2,1.25\n3,3,> 100\n4,4,<NA>\n", {}),
        ("u;v;y\n1;1;≤ 0,5\n2;2;1,25\n3;3;>=1e2\n4;4;\n", {}),
        ("u v y\n1 1 <.5\n2 2 1.25\n3 3 ≥100\n4 4 nan\n", {}),
        ("u,v,y,q\n1,1,0.5,-1\n2,2,1.25,\n3,3,100,1.0\n4,4,,0\n", {"censored": "q"}),
        ("u,v,Q,y\n1,1,<,0.5\n2,2,=,1.25\n3,3,,>100\n4,4,,\n", {"censored": {"y": "q"}}),
    ],
)
def test_files_as_laboratories_write_them(text, data, tmp_path):
    found = read(tmp_path, text, **data)
    assert (list(found.observed), list(found.sides)) == ([0.5, 1.25, 100], [-1, 0, 1])
    assert found.account()["rows_used"] == 3 and list(found.inputs) == ["u", "v"]


HOURS = "time,u,v,y\n" + "".join(f"2020-01-01 0{h}:00,{h},1,{'<' * (h == 1)}2\n" for h in range(6))


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("u,v,y\n1,1,2\n2,2,ND\n", {}, "line 3, column 'y': 'ND' gives no limit"),
        ("u,v,y\n1,1,2\n2,2,<LOD\n", {}, "'<LOD' gives no limit"),
        ("u,v,y\n1,1,2\n<2,2,3\n", {}, "column 'u': '<2' is not a number"),
        ("u,v,y,q\n1,1,2,0\n2,2,3,2\n", {"censored": "q"}, "line 3, column 'q': '2' is not a flag"),
        ("u,v,y,q\n1,1,<2,1\n2,2,3,0\n", {"censored": "q"}, "line 2, .*contradicts"),
        ("u,v,y\n1,1,2\n2,2,3\n", {"censored": "q"}, "data.censored"),
        (HOURS, {"average": "2h"}, "cannot be averaged"),
    ],
)
def test_faults_in_a_file_are_named(text, data, message, tmp_path):
    with pytest.raises(jaxcal.InputError, match=message):
        read(tmp_path, text, **data)


@expects("left out of the totals", "have gaps")
def test_the_library_takes_flags_or_text_for_any_output():
    table = simulated("lognormal", 30, 0).iloc[::-1]
    sides = -1 * (table["y"] < LOW).to_numpy()
    limited = table["y"].clip(LOW)
    text = np.where(sides, f"< {LOW}", table["y"].map(repr))
    options = {"priors": PRIORS, "inference": {"method": "map"}}
    fits = [
        jaxcal.calibrate(decay, table[["u"]], limited, censored=sides, **options),
        jaxcal.calibrate(decay, table.assign(y=text), "y", **options),
        jaxcal.calibrate(decay, table[["u"]], {"y": text}, **options),
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.summary(), fits[0].summary())
    total = fits[1].totals(table.assign(y=text)).iloc[0]
    assert total["observed"] == pytest.approx(limited[sides == 0].sum())
    with pytest.raises(jaxcal.InputError, match="'True' is not a flag"):
        jaxcal.calibrate(decay, table[["u"]], limited, censored=sides == 0, **options)
    with pytest.raises(jaxcal.InputError, match="several outputs"):
        jaxcal.calibrate(
            decay, table[["u"]], {"y": limited, "z": limited}, censored=sides, **options
        )
