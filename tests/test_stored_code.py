"""Codes that end their process; what is stored of a code, and when it is run; and ArviZ."""

import functools
import os
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import jaxcal
from jaxcal.runtime.executors import LocalProcesses, dask_cluster
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators import snapshot
from jaxcal.simulators.as_source import source_of
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.isolation import reaches_foreign_code
from tests import cases

X = cases.inputs()
Y = cases.observations(X)
STOPPING = """
import ctypes, sys
library = ctypes.CDLL(None)

def f(x, theta):
    if theta["a"] == 2:
        library.exit(0)
    if theta["a"] == 5:
        sys.exit("STOP")
    import beside
    return beside.FACTOR * theta["a"] * x["u"]
"""


def run_past_the_stops(folder, executor):
    (folder / "code.py").write_text(STOPPING)
    (folder / "beside.py").write_text("FACTOR = 10")
    function, source = snapshot.from_file(folder / "code.py", "f", "simulator.function")
    workspace, a = Workspace(None, executor, executor is not None), np.arange(12.0)
    simulator = FunctionSimulator(function, ["u"], source)
    found = simulator.run(pd.DataFrame({"u": np.ones(12)}), {"a": a}, workspace)
    np.testing.assert_array_equal(found, np.where(np.isin(a, [2, 5]), np.nan, 10 * a))
    first, second = workspace.warnings
    assert "a=2" in first and "a=5" in second and "ended its process" in first
    assert "beside" not in sys.modules and list(source["siblings"]) == ["beside.py"]


def test_a_code_that_ends_its_process_is_one_failed_run(tmp_path):
    run_past_the_stops(tmp_path, None)
    with LocalProcesses(1) as pool:
        run_past_the_stops(tmp_path, pool)


@pytest.mark.slow
def test_it_is_one_failed_run_under_dask_too(tmp_path):
    from distributed import LocalCluster

    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, dask_cluster(cluster.scheduler_address) as executor:
        run_past_the_stops(tmp_path, executor)


def test_only_a_function_that_may_stop_is_sent_to_another_process():
    calls = []

    def counted(x, theta):
        calls.append(os.getpid())
        return stats.norm.cdf(cases.curve(x, theta))

    def stopping(x, theta):
        os._exit(1)

    assert not reaches_foreign_code(counted)
    assert reaches_foreign_code(functools.partial(lambda x, theta: stopping(x, theta)))


def scaled(x, theta, *, shape, factor):
    return factor * theta["a"] * shape(x["u"])


KNOTS = np.linspace(0, 1, 7)
SHAPES = [
    interpolate.CubicSpline(KNOTS, KNOTS**3),
    interpolate.PchipInterpolator(KNOTS, KNOTS**3),
    interpolate.make_interp_spline(KNOTS, KNOTS**3),
    interpolate.UnivariateSpline(KNOTS, KNOTS**3),
    interpolate.interp1d(KNOTS, KNOTS**3, "quadratic", fill_value="extrapolate"),
    np.poly1d([1, 2]),
    np.exp,
]


@pytest.mark.parametrize("shape", SHAPES, ids=lambda own: type(own).__name__)
def test_a_partial_with_a_spline_is_kept_as_source(shape):
    function, x = functools.partial(scaled, shape=shape, factor=2.0), {"u": np.array([0.1, 1.2])}
    restored = snapshot.from_source(source_of(function))
    np.testing.assert_allclose(restored(x, {"a": 3.0}), function(x, {"a": 3.0}), rtol=1e-12)


class Curve:
    def __call__(self, x, theta):
        return cases.curve(x, theta)


def test_saving_warns_if_the_function_will_be_needed_again(tmp_path):
    fit = jaxcal.calibrate(Curve(), X, Y, cases.PRIORS)
    with pytest.warns(jaxcal.JaxcalWarning, match="six months.*simulator=f"):
        fit.save(tmp_path, report=False)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Its code leaves a mark whenever it is loaded."""
    folder = tmp_path_factory.mktemp("stored")
    config, mark = cases.write_project(folder), folder / "mark"
    code = folder / "code.py"
    code.write_text(f"open({str(mark)!r}, 'w').close()\n{code.read_text()}")
    jaxcal.run(config).save(folder / "out", report=False)
    return folder / "out", mark


def test_opening_runs_no_stored_code_and_distrust_never_does(stored, cli, tmp_path):
    folder, mark = stored
    mark.unlink()
    result, wary = jaxcal.load(folder), jaxcal.load(folder, trust=False)
    assert (
        result.converged
        and "M1" in repr(result)
        and result.draws.keys() == set(result.summary().index)
    )
    result.save(tmp_path / "copy", report=False)
    with pytest.raises(jaxcal.InputError, match="not trusted"):
        wary.predict(X)
    done = cli("predict", folder, folder.parent / "data.csv", "--no-trust")
    assert done.status == 2 and "--trust" in done.err
    own = jaxcal.load(folder, simulator=cases.curve, trust=False).predict(X)
    assert not mark.exists()
    pd.testing.assert_frame_equal(result.predict(X), own)
    assert mark.exists()


def test_a_stored_command_is_not_run_without_trust():
    folder = cases.ROOT / "tests/fixtures/format_1/command_without_emulator"
    with pytest.raises(jaxcal.InputError, match="not trusted"):
        jaxcal.load(folder, trust=False).predict(folder / "new.csv")


def test_programs_are_refused_on_windows(monkeypatch):
    simulator = cases.program(("solver", "{a}"), axis="t")
    with monkeypatch.context() as patch, pytest.raises(jaxcal.InputError, match="WSL"):
        patch.setattr(sys, "platform", "win32")
        simulator.check_parameters(["a"])


def test_arviz_checks_a_stored_result(stored, tmp_path):
    import matplotlib

    matplotlib.use("agg")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    copy = jaxcal.load(stored[0]).save(tmp_path, report=False)
    data = arviz.from_netcdf(str(copy / "posterior.nc"))
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(data, num_pp_samples=5)
        arviz.plot_dist_comparison(data, var_names=["a"])
        elpd = arviz.loo(data).elpd_loo
    else:
        arviz.plot_ppc_dist(data, num_samples=5)
        arviz.plot_prior_posterior(data, var_names=["a"])
        elpd = arviz.loo(data).elpd
    kept = data["log_likelihood"]["observed"]
    draw = data["posterior"].sel(chain=1, draw=kept["draw"][3])
    p = {name: float(draw[name]) for name in ("a", "b", "noise_sd")}
    means = p["a"] * np.exp(-p["b"] * X["u"]) + 0.5 * X["v"]
    np.testing.assert_allclose(kept[1, 3], stats.norm.logpdf(Y, means, p["noise_sd"]), atol=1e-5)
    assert elpd == pytest.approx(float(kept.sum("row").mean()) - 1.5, abs=1)  # half the parameters
    errors = data["posterior_predictive"]["observed"] - means.to_numpy()
    assert float(errors.std()) == pytest.approx(
        float(data["posterior"]["noise_sd"].mean()), rel=0.15
    )
