"""Several outputs, each with its own noise, observed at its own rows."""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import odeint

import jaxcal
from jaxcal.model.likelihood import Likelihood
from jaxcal.runtime.workspace import working
from tests import cases, plain

NAMES, QUICK = ["small", "large"], {"min_ess": 100}


def pair(x, theta, xp=jnp):
    return {
        "small": theta["a"] * xp.exp(-theta["b"] * x["u"]) + 0.5 * x["v"],
        "large": 100 * (theta["a"] + theta["b"] * x["v"]),
    }


def measured():
    x, rng = cases.inputs(), np.random.default_rng(2)
    clean = pair(x, cases.TRUTH, np)
    table = x.assign(small=rng.normal(clean["small"], 0.05), large=rng.normal(clean["large"], 8))
    table.iloc[::3, 3] = table.iloc[1:9:3, 2] = np.nan
    return table


TABLE = measured()


def assert_recovers(fit, truth=cases.TRUTH):
    table = fit.summary().loc[list(truth)]
    assert fit.converged, fit.warnings
    assert (abs(table["mean"] - pd.Series(truth)) < 3.5 * table["sd"]).all(), table


@pytest.fixture(scope="module")
def fit():
    return jaxcal.calibrate(pair, TABLE, NAMES, cases.PRIORS)


def test_each_output_gets_its_own_noise(fit):
    assert_recovers(fit, cases.TRUTH | {"noise_sd[small]": 0.05, "noise_sd[large]": 8})
    assert not fit.warnings and fit.summary().loc["a", "sd"] < 0.02


def test_every_answer_names_its_output_and_survives_saving(fit, tmp_path):
    loaded, new = jaxcal.load(fit.save(tmp_path)), cases.inputs(seed=3, start="2020-04-01")
    rows, sums, clean = loaded.predict(new), loaded.totals(new), pair(new, cases.TRUTH, np)
    pd.testing.assert_frame_equal(rows, fit.predict(new))
    for name, noise in zip(NAMES, (0.05, 8), strict=True):
        own, total = rows[rows["output"] == name], sums[sums["output"] == name].iloc[0]
        np.testing.assert_allclose(own["mean"], clean[name], atol=noise)
        np.testing.assert_allclose(own["sd"], noise, rtol=0.35)
        assert abs(total["mean"] - clean[name].sum()) < 3 * total["sd"]
    scores, screening = loaded.validate(folds=4), loaded.screen()
    assert [own["rmse"] for own in scores["outputs"]] == pytest.approx([0.05, 8], rel=0.3)
    for answer in (rows, sums, scores, screening):
        assert len(jaxcal.plot(answer).axes) >= 2


def test_the_likelihood_is_the_sum_of_each_outputs_own():
    outputs = {"large": {"discrepancy": False, "noise": {"family": "lognormal"}}}
    found = jaxcal.calibrate(
        pair, TABLE, NAMES, cases.PRIORS, discrepancy={}, outputs=outputs, inference=QUICK
    )
    assert_recovers(found)
    model, problem = found._fit.model, found._fit.problem
    hyper = {
        "noise_sd[small]": 0.06,
        "noise_sd[large]": 0.03,
        "discrepancy_sd[small]": 0.04,
        "discrepancy_lengthscale[small]": 0.3,
    }
    assert set(found.draws) == {*hyper, "a", "b"}
    small, large = (TABLE[["u", "v", name]].dropna() for name in NAMES)
    box = small[["u", "v"]]
    unit = ((box - box.min()) / (box.max() - box.min())).to_numpy()
    covariance = 0.04**2 * plain.kernel("gaussian", unit, unit, 0.3) + 0.06**2 * np.eye(len(unit))
    expected = stats.multivariate_normal.logpdf(
        small["small"], pair(small, cases.TRUTH, np)["small"], covariance
    )
    medians = pair(large, cases.TRUTH, np)["large"]
    expected += stats.norm.logpdf(np.log(large["large"]), np.log(medians), 0.03).sum()
    hyper, theta = ({k: np.array([v]) for k, v in own.items()} for own in (hyper, cases.TRUTH))
    with working() as workspace:
        arguments = model.code.arguments(problem.simulator, model.rows, theta, workspace)
        assert Likelihood(model)(hyper, arguments)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"inference": {"method": "mle"}},
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in (
                {"emulator": {"runs": 24, "sequential_runs": 4}, "discrepancy": {}},
                {"emulator": {"runs": 30}, "noise": {"family": "lognormal"}},
                {"emulator": {"runs": 30, "hyperparameters": "sampled", "isotropic": True}},
                {"emulator": {"runs": 30}, "inference": {"method": "smle"}},
                {"noise": {"kind": "correlated"}},
                {"discrepancy": {"constraint": "orthogonal"}},
                {"discrepancy": {}, "inference": {"solver": "linear"}},
                {"discrepancy": {}, "inference": {"method": "least_squares"}},
                {"discrepancy": {}, "inference": {"variances": "virtual_residuals"}},
                {"inference": {"method": "nuts"}},
                {"rows": "series"},
            )
        ),
    ],
    ids=str,
)
def test_each_model_and_estimator_takes_several_outputs(settings, tmp_path):
    found = jaxcal.calibrate(pair, TABLE, NAMES, cases.PRIORS, **settings)
    assert_recovers(found)
    rows = jaxcal.load(found.save(tmp_path, report=False)).predict(TABLE, history=False)
    pd.testing.assert_frame_equal(rows, found.predict(TABLE, history=False))
    inside = rows["observed"].between(rows["q05"], rows["q95"])[rows["observed"].notna()]
    assert inside.mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["command", "runs"])
def test_a_program_or_a_table_gives_several_outputs(kind, cli, tmp_path):
    TABLE.to_csv("field.csv")
    (tmp_path / "code.py").write_text(
        "import math, sys\nu, v, a, b = map(float, sys.argv[1:])\n"
        "print('large =', 100 * (a + b * v), '\\nsmall:', a * math.exp(-b * u) + 0.5 * v)"
    )
    simulator = {
        "command": {"command": [sys.executable, "code.py", "{u}", "{v}", "{a}", "{b}"]},
        "runs": {"path": "runs.csv"},
    }[kind] | {"kind": kind, "inputs": ["u", "v"]}
    data = {"path": "field.csv", "observed": NAMES}
    config = cases.write_project(tmp_path / "other", model="m2", simulator=simulator, data=data)
    config = config.rename(tmp_path / "config.yaml")
    if kind == "runs":
        assert cli("design", config, "--runs", 40, "-o", ".").status == 0
        design = pd.read_csv("design.csv")
        assert set(NAMES) <= set(design)
        design.assign(**pair(design, design, np)).to_csv("runs.csv", index=False)
        assert cli("design", config, "--runs", 3, "-o", "next").status == 0
    for command in ("check", "run", "validate", "screen"):
        done = cli(command, config, "-o", "out") if command != "check" else cli(command, config)
        assert done.status == 0 and "small" in done.out and "large" in done.out, done.err
    assert_recovers(jaxcal.load("out"))


RATES = {"k1": 0.04, "k2": 3e7, "k3": 1e4}


def robertson_rates(y, p):
    made, used = p["k1"] * y[0] - p["k3"] * y[1] * y[2], p["k2"] * y[1] ** 2
    return [-made, made - used, used]


def robertson_scipy(x, p):
    times, options = np.append(0, x["t"]), {"rtol": 1e-7, "atol": 1e-12, "mxstep": 100_000}
    a, b, c = odeint(lambda y, _: robertson_rates(y, p), [1, 0, 0], times, **options)[1:].T
    return {"a": a, "b": 1e4 * b, "c": c}


def robertson_jax(x, p):
    """The second-order Rosenbrock method of Verwer et al. (1999), on a fixed grid."""
    import jax

    grid = np.append(0, np.geomspace(1e-6, 1e3, 500))

    def rates(y):
        return jnp.stack(robertson_rates(y, p))

    def step(y, h):
        matrix = jnp.eye(3) - (1 + 0.5**0.5) * h * jax.jacfwd(rates)(y)
        rows = jnp.stack([jnp.cross(matrix[:, i - 2], matrix[:, i - 1]) for i in range(3)])
        inverse = rows / (rows[0] @ matrix[:, 0])
        first = inverse @ rates(y)
        y = y + h * (1.5 * first + 0.5 * inverse @ (rates(y + h * first) - 2 * first))
        return y, y

    states = jax.lax.scan(step, jnp.array([1.0, 0, 0]), np.diff(grid))[1]
    a, b, c = (jnp.interp(x["t"], grid[1:], own) for own in states.T)
    return {"a": a, "b": 1e4 * b, "c": c}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "seconds", "method"),
    [(robertson_jax, None, "mle"), (robertson_scipy, 0.005, "auto")],
)
def test_a_stiff_ode_whose_noise_differs_a_hundredfold(code, seconds, method):
    """SciPy's call is near the limit of a slow code, so timing it would choose either route."""
    x, rng = {"t": np.geomspace(1e-4, 1e3, 40)}, np.random.default_rng(0)
    noise, clean = {"a": 0.05, "b": 0.005, "c": 0.0005}, robertson_scipy(x, RATES)
    y = {name: rng.normal(clean[name], sd) for name, sd in noise.items()}
    priors = {k: {"prior": "log_uniform", "bounds": (v / 30, v * 50)} for k, v in RATES.items()}
    inference = {"method": method, "run_seconds": seconds}
    found = jaxcal.calibrate(code, x, y, priors, inference=inference)
    assert_recovers(found, RATES | {f"noise_sd[{name}]": sd for name, sd in noise.items()})
    assert not found.warnings and (found.summary()["sd"][:3] < 0.05 * pd.Series(RATES)).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"simulator": cases.curve}, "must return a mapping"),
        ({"simulator": lambda x, t: {"small": x["u"], "lage": x["v"]}}, "no output 'large'"),
        ({"simulator": lambda x, t: {"small": x["u"], "large": x["v"][1:]}}, "'large' of shape"),
        ({"y": ["small", "huge"]}, "no numeric column 'huge'"),
        ({"x": TABLE.assign(large=np.nan)}, "large"),
        ({"outputs": {"smal": {}}}, "'smal' is not observed"),
        ({"outputs": {"small": {"noise": {"sd": -1}}}}, "outputs.small.noise.sd"),
        ({"noise": {"covariance": np.eye(48)}}, "outputs.small.noise.covariance"),
    ],
)
def test_bad_outputs_are_named(changes, words):
    arguments = {"simulator": pair, "x": TABLE, "y": NAMES, "priors": cases.PRIORS}
    with pytest.raises(jaxcal.InputError, match=words):
        jaxcal.calibrate(**arguments | changes)
