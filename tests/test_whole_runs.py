"""The emulator of whole runs, against the code itself and against plain dense algebra."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from benchmarks import whole_problems as problems
from jaxcal.runtime.workspace import Workspace, working
from jaxcal.simulators.run_tables import AXIS, read_at
from tests import cases, plain, sweeps

TANK = problems.reservoir()
WAVES = {"runs": 10, "sequential_runs": 20}
T = np.linspace(0.1, 3, 12)
KEYS = [f"t{number}" for number in range(len(T))]
PRIORS = {"a": problems.uniform(1, 3), "b": problems.uniform(0.5, 2)}


def gaps_and_ratios(fit, reference):
    found = fit.summary().loc[reference.index]
    return abs(found["mean"] - reference["mean"]) / reference["sd"], found["sd"] / reference["sd"]


def decay(thetas):
    return thetas[["a"]].to_numpy() * np.exp(-thetas[["b"]].to_numpy() * T)


def table_of_runs(count, seed=0, scatter=0.0):
    rng = np.random.default_rng(seed)
    unit = stats.qmc.LatinHypercube(2, seed=seed).random(count)
    thetas = pd.DataFrame(stats.qmc.scale(unit, [1, 0.5], [3, 2]), columns=["a", "b"])
    return thetas.join(pd.DataFrame(rng.normal(decay(thetas), scatter), columns=KEYS))


def field(offset=0.0):
    y = 2 * np.exp(-1.3 * T) + np.random.default_rng(1).normal(offset, 0.02, len(T))
    times = pd.date_range("2020-01-01", periods=len(T), freq="h", tz="UTC", name="time")
    return pd.DataFrame({"output": KEYS, "t": T, "y": y}, times)


def from_table(runs, x=None, **options):
    x = field() if x is None else x
    return jaxcal.calibrate(runs, x, "y", PRIORS, key="output", emulator={}, **options)


@pytest.fixture(scope="module")
def tank():
    return jaxcal.calibrate(**TANK, emulator=WAVES)


def test_thirty_runs_of_a_series_code_give_the_codes_own_posterior(tank):
    gaps, ratios = gaps_and_ratios(tank, jaxcal.calibrate(**TANK).summary().loc[["k", "c"]])
    assert gaps.max() < 0.25 and abs(ratios - 1).max() < 0.2
    emulator = tank.info["emulator"]
    assert tank.converged and not tank.warnings and not emulator["more_runs_help"]
    assert emulator["over"] == "parameters" and emulator["runs"] <= 30
    assert {"runs", "waves", "left_out"} <= tank.figures().keys()


def test_too_few_runs_widen_the_posterior_and_do_not_converge():
    """Taken at its word, this emulator puts k at 0.88 ± 0.016, where the truth is 0.1."""
    with pytest.warns(jaxcal.JaxcalWarning):
        fit = jaxcal.calibrate(**TANK, emulator={"runs": 6}, inference={"min_ess": 100})
    k = fit.summary().loc["k"]
    assert not fit.converged and any("6 runs are too few" in own for own in fit.warnings)
    assert abs(k["mean"] - 0.1) < 3 * k["sd"] and fit.info["emulator"]["more_runs_help"]


def test_new_inputs_take_a_few_runs_which_are_counted_and_kept(tank, tmp_path):
    new, loaded = (
        problems.reservoir(60, seed=3)["x"],
        jaxcal.load(tank.save(tmp_path, report=False)),
    )
    first = loaded.predict(new, history=False)
    exact = problems.outflow(new, tank.summary()["mean"])
    np.testing.assert_allclose(first["mean"], exact, atol=0.005)
    again = jaxcal.load(tmp_path).totals(new, history=False)
    assert (first.attrs["new_runs"], again.attrs["new_runs"]) == (8, 0)
    assert again["mean"][0] == pytest.approx(exact.sum(), rel=0.002)


def test_a_loaded_emulator_validates_and_screens(tank, tmp_path):
    loaded = jaxcal.load(tank.save(tmp_path, report=False))
    assert loaded.validate(folds=4)["rmse"] == pytest.approx(0.05, rel=0.15)
    assert set(loaded.screen()["ranking"]) == {"k", "c"}


@cases.expects("8 runs are too few", "wider than the code")
@pytest.mark.parametrize(
    "options",
    [
        {"discrepancy": {}, "noise": {"kind": "correlated"}},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"noise": {"covariance": 4e-4 * (np.eye(12) + 0.5)}}, marks=pytest.mark.slow),
    ],
)
def test_the_likelihood_is_the_plain_normal_with_the_emulators_covariance(options):
    fit = from_table(table_of_runs(8), inference={"method": "map"}, **options)._fit
    values = {name: own[0, :1] for name, own in fit.draws.items()}
    model, numbers = (
        fit.model.outputs[0],
        fit.fixed | {name: own[0] for name, own in values.items()},
    )
    with working() as workspace:
        posterior = fit.posterior(workspace)
        found = posterior.log_likelihood(posterior.space.points(values))[0]
        means, sds, _ = (own[0] for own in model.code.moments(values))
    truncation, centre, *basis = fit.emulation.loadings[0].T
    basis, scores = (
        np.array(basis),
        np.outer(sds, sds) * np.array(fit.emulation.fit.surface.correlation),
    )
    covariance = plain.errors(model, model.rows, numbers) + np.diag(truncation**2)
    covariance += basis.T @ scores @ basis + options.get("noise", {}).get("covariance", 0)
    expected = stats.multivariate_normal(centre + means @ basis, covariance).logpdf(model.observed)
    assert found == pytest.approx(expected, abs=1e-6)


@cases.expects("wider than the code", "calibrated range")
@pytest.mark.slow
def test_noisy_runs_that_lack_outputs_are_emulated_with_honest_intervals():
    runs, new = table_of_runs(40, scatter=0.01), table_of_runs(200, seed=5, scatter=0.01)
    runs.loc[::7, KEYS[-4:]] = np.nan
    fit = from_table(runs, field()[:-2])
    mean, sd = fit.emulate(new)
    errors = new[KEYS[:-2]] - mean
    assert list(mean) == KEYS[:-2] and np.sqrt((errors**2).mean(axis=None)) < 0.015
    assert 0.84 < (abs(errors) < 1.645 * sd).mean(axis=None) < 0.97
    assert any("lack some outputs" in note for note in fit.info["notes"])
    later = fit.predict(field()[-2:])
    np.testing.assert_allclose(later["mean"], 2 * np.exp(-1.3 * T[-2:]), atol=0.015)
    with pytest.raises(jaxcal.InputError, match="no code to run"):
        fit.predict(field()[:1].assign(output="t99"))


@cases.expects(
    "Not converged", "piles up", "far out in its prior", "beyond the runs", "outside all that"
)
def test_data_beyond_the_runs_reach_draw_a_warning():
    assert any(
        "outside all that the runs" in own
        for own in from_table(table_of_runs(8), field(3.0)).warnings
    )


def test_design_proposes_a_first_wave_and_then_closes_in(cli, tmp_path):
    field().to_csv("field.csv")
    simulator = {"kind": "runs", "path": "runs.csv", "key": "output"}
    config = {"model": "m2", "data": {"path": "field.csv", "observed": "y"}}
    config |= {"simulator": simulator, "parameters": PRIORS}
    first = jaxcal.design(config, runs=8)
    assert list(first) == ["a", "b", *KEYS] and np.ptp(first["a"]) > 1.4
    first[KEYS] = decay(first)
    first.to_csv("runs.csv", index=False)
    wave = jaxcal.design(config, runs=4)
    assert len(wave) == 4 and (abs(wave[["a", "b"]].iloc[0] - [2, 1.3]) < 0.15).all()


WRITER = """
import sys
print({
    0: "t,y\\n0,0\\n2,4\\n",
    1: "t,y\\n0,0\\n1,2\\n",
    2: "t,y\\n0,0\\n2,*****\\n",
    3: "",
}[int(float(sys.argv[1]))], end="")
"""


def test_a_short_garbled_or_missing_table_is_a_failed_run(tmp_path):
    (tmp_path / "write.py").write_text(WRITER)
    command, workspace = (sys.executable, "write.py", "{a}"), Workspace()
    simulator = cases.program(command, folder=tmp_path, axis="t", max_failures=1.0)
    good, *bad = simulator.run_whole(
        pd.DataFrame({"t": [0.5, 2]}), {"a": np.arange(4.0)}, workspace
    )
    np.testing.assert_allclose(read_at(good, {AXIS: np.array([0.5, 2, 3])}, "y"), [1, 4, np.nan])
    assert bad == [None] * 3
    for text, warning in zip(("short", "garbled", "empty"), workspace.warnings, strict=True):
        assert text in warning


@pytest.mark.slow
def test_the_example_of_a_program_that_writes_a_time_series(cli, tmp_path):
    shutil.copytree(cases.ROOT / "examples/wall", "wall")
    assert (
        cli("run", "wall/config.yaml", "-o", "out", "--set", "simulator.keep_runs=true").status == 0
    )
    fit = jaxcal.load("out")
    table, made = fit.summary(), sorted(tmp_path.glob("out/work/runs/*"))
    # From SciPy's least squares on the program itself.
    for name, best, sd in (("conductivity", 0.8951, 0.0024), ("transfer", 7.827, 0.059)):
        assert abs(table.loc[name, "mean"] - best) < 0.4 * sd
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.2)
    assert not fit.warnings and len(made) == fit.info["emulator"]["runs"]

    assert cli("predict", "out", "wall/later.csv", "--unmeasured", "heat_loss").status == 0
    subprocess.run([sys.executable, "wall/wall.py", "0.8951", "7.827"], check=True)
    truth = (
        pd.read_csv("history.csv", index_col=0).loc[[300, 360, 420, 480], "heat_loss"].to_numpy()
    )
    found = pd.read_csv("out/predictions.csv")
    assert (abs(found["mean"] - truth) < found["sd"]).all() and (found["sd"] < 0.03 * truth).all()


@pytest.mark.slow
def test_a_second_job_repeats_no_run_of_the_program(tmp_path):
    first, second = (
        jaxcal.run(
            cases.ROOT / "examples/wall/config.yaml",
            output=tmp_path,
            overrides={"simulator.keep_runs": True},
        )
        for _ in "12"
    )
    assert len(list(tmp_path.glob("work/runs/*"))) == first.info["emulator"]["runs"]
    np.testing.assert_array_equal(first.draws["transfer"], second.draws["transfer"])


@pytest.mark.slow
def test_thirty_runs_suffice_for_a_plant_with_a_discrepancy():
    runs = sweeps.plant_from_whole_runs([1])
    assert runs["converged"].all() and not runs["warned"].any()
    assert runs["gap"].max() < 0.25 and runs["sd error"].max() < 0.2


@pytest.mark.slow
def test_with_few_runs_most_fits_hold_the_answer_and_the_others_are_not_converged():
    runs = sweeps.reservoir([{"runs": count} for count in (10, 16, 25)], [0, 1])
    is_right = runs["gap in own sd"] < 3.5
    assert is_right[runs["converged"]].all() and is_right.mean() > 0.8
    assert runs["converged"][-2:].all(), "25 runs suffice"


@pytest.mark.parametrize("emulator", [None, {"over": "rows", "sequential_runs": 0}], ids=str)
def test_only_whole_runs_keep_an_output_that_was_not_measured(emulator):
    x = cases.inputs()[["u"]]
    y = 1 + 0.5 * x["u"] + np.random.default_rng(3).normal(0, 0.2, len(x))
    options = {"emulator": emulator, "inference": {"method": "map"}}
    fit = jaxcal.calibrate(cases.line, x, y, cases.LINE_PRIORS, **options)
    with pytest.raises(jaxcal.InputError, match="only an emulator of whole runs"):
        fit.predict(x, output="heat_loss")
