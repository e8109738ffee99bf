"""A PEST case, from `init` to its forecasts."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal.config.loading import load_config
from jaxcal.data import labels_of
from jaxcal.starters.from_pest import project_of
from tests import cases, pest_cases

WELL = cases.ROOT / "examples/well"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_example_is_what_init_writes():
    for name, text in project_of(WELL / "case/well.pst", WELL).files.items():
        assert (WELL / name).read_text() == text


def test_a_model_beside_the_case_runs_in_a_copy_with_no_stale_output(cli, tmp_path):
    control = pest_cases.CLASSIC["case.pst"].replace('"sub dir\\in.dat"', "..\\Model\\in.dat")
    control = control.replace("out.txt", "../model/OUT.TXT").replace("sh model", "sh ../model/run")
    pest_cases.written(tmp_path / "pest", pest_cases.CLASSIC | {"case.pst": control})
    script = "cd ../model; grep -q '^ *2.0,' in.dat && cp answer.txt Out.txt; true"
    answers = dict.fromkeys(("answer.txt", "out.txt"), pest_cases.OUTPUT)
    pest_cases.written(tmp_path / "model", {"run.sh": script} | answers)
    before = contents(tmp_path)
    assert cli("init", "pest/new", "--from", "pest/case.pst").status == 0
    simulator = load_config("pest/new/config.yaml").simulator
    table = pd.DataFrame({labels_of("name"): ["LATER", "h1"]})
    found, warnings = cases.simulated(simulator, table, {"k": [2, 3]}, "value")
    np.testing.assert_array_equal(found[:, 0], [[123.456, 1.25], [np.nan, np.nan]])
    assert "wrote no ../model/out.txt" in warnings[0]
    assert {path: contents(tmp_path)[path] for path in before} == before
    assert len(contents(tmp_path)) == len(before) + 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("simulator.command=mf7 model.nam", "'mf7' is not an executable program"),
        ("parameters.tran=1", "no such parameter. Did you mean 'trans'"),
        ("parameters={trans: {prior: uniform, bounds: [1, 2]}}", "well.pst adjusts stor"),
        ("data.columns.name=group", "gives no name 'near'"),
    ],
)
def test_a_fault_of_the_config_is_named_before_any_run(cli, change, message):
    done = cli("check", WELL / "config.yaml", "--set", change, "--set", "quantities=[]")
    assert done.status == 2 and message in done.err


@pytest.mark.slow
@pytest.mark.parametrize(("count", "accuracy"), [(3, "checked"), (24, "approximate")])
def test_a_linear_case_gives_its_closed_form_and_its_forecast(cli, tmp_path, count, accuracy):
    path, means, sds = pest_cases.linear(tmp_path / "case", count, np.random.default_rng(0))
    assert cli("init", "new", "--from", path).status == 0
    fit = jaxcal.run("new/config.yaml", overrides={"inference.max_runs": 500})
    found = pd.concat([fit.summary(), pd.DataFrame(fit.info["quantities"]).T])
    assert fit.converged and fit.info["accuracy"] == accuracy and fit.info["simulator_calls"] <= 500
    np.testing.assert_allclose((found["mean"].to_numpy(float) - means) / sds, 0, atol=0.12)
    np.testing.assert_allclose(found["sd"].to_numpy(float), sds, rtol=0.12)

    is_ensemble = accuracy == "approximate"
    if is_ensemble:  # which keeps all that its members gave
        shutil.rmtree(path.parent)
    loaded = jaxcal.load(fit.save("out", report=False), trust=not is_ensemble)
    forecast = loaded.predict("new/observations.csv").iloc[-1]
    assert abs(forecast["mean"] - means[-1]) < 0.15 * sds[-1]
    assert forecast["sd"] == pytest.approx(sds[-1], rel=0.15)


@pytest.mark.slow
def test_forecasts_keep_to_the_budget():
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        fit = jaxcal.run(WELL / "config.yaml", overrides={"inference.max_runs": 30})
    assert fit.info["simulator_calls"] <= 30 and not fit.converged
    assert any("left no runs for rows that were not measured" in str(own.message) for own in caught)


def test_freybergs_first_run_gives_its_published_readings(reference_data):
    if not shutil.which("mf6"):
        pytest.skip("MODFLOW 6 is not on the PATH")
    path = reference_data("freyberg") / "freyberg6_run_glm.pst"
    observations = pd.read_csv(path.with_suffix(".obs_data.csv"), index_col=0)
    table = pd.DataFrame({labels_of("name"): observations.index})
    simulator = jaxcal.PestSimulator(path=path, copied=".")
    found = cases.simulated(simulator, table, {"npf_k33_0_000_000": [0.3]}, "value")[0].ravel()
    misses = observations["weight"] * (found - observations["obsval"])
    assert (misses**2).sum() == pytest.approx(381.85, abs=0.01) and np.isfinite(found).all()
