"""The commands, end to end."""

import errno
import json
import os
import shutil
import subprocess

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcal
from tests.cases import ROOT, write_project


def test_init_run_move_and_predict(cli, tmp_path):
    import arviz

    assert cli("init", "demo").status == 0 and cli("init", "demo").status == 2
    assert "1,010 used" in cli("check", "demo/config.yaml").out
    done = cli("run", "demo/config.yaml", "--set", "data.end=2015-08-20")
    assert done.status == 0 and "%/K" in done.out and "sampling" in done.err
    shutil.move("results/config", "moved")
    pd.read_csv("demo/nicosia.csv")[2208:2280].to_csv("new.csv", index=False)
    shutil.rmtree("demo")
    assert sorted(path.name for path in (tmp_path / "moved").iterdir()) == [
        "posterior.nc",
        "report.html",
        "resolved_config.yaml",
        "summary.json",
    ]
    summary = json.loads((tmp_path / "moved/summary.json").read_text())
    assert (summary["format_version"], summary["converged"], summary["model"]) == (3, True, "m1")
    eta = arviz.from_netcdf("moved/posterior.nc").posterior["eta"]
    assert (
        float(eta.mean())
        == pytest.approx(summary["parameters"]["eta"]["mean"])
        == pytest.approx(0.143, abs=0.01)
    )

    assert cli("predict", "moved", "new.csv", "--total", "day", "--output", "p").status == 0
    rows, days = pd.read_csv("p/predictions.csv"), pd.read_csv("p/totals.csv")
    assert len(rows) == 72 and days["period"].tolist() == ["2015-11-01", "2015-11-02", "2015-11-03"]
    assert days["observed"].sum() == pytest.approx(rows["observed"].sum() / 1000)
    np.testing.assert_allclose(days["p50"], days["observed"], rtol=0.15)
    assert cli("predict", "moved", "new.csv", "--total", "week").status == 2
    assert cli("predict", "nowhere", "new.csv").status == 2


def test_an_unconverged_run_is_saved_and_says_so(cli, tmp_path):
    done = cli("run", write_project(tmp_path), "--set", "inference.max_draws=40", "--output", "out")
    assert done.status == 3 and "Not converged" in done.err
    assert "Do not rely on this result" in (tmp_path / "out/report.html").read_text()
    with pytest.warns(jaxcal.JaxcalWarning, match="did not converge"):
        jaxcal.load("out").predict(tmp_path / "data.csv")


@pytest.mark.slow
def test_validate_and_compare(cli, tmp_path):
    m1 = write_project(tmp_path, validation={"repeats": 6, "days": 1})
    (tmp_path / "other.yaml").write_text(m1.read_text().replace("m1", "m3"))
    assert cli("validate", m1, "--output", "v").status == 0
    assert cli("compare", m1, "other.yaml", "--output", "c").status == 0
    alone = json.loads((tmp_path / "v/validation.json").read_text())
    both = json.loads((tmp_path / "c/comparison.json").read_text())
    assert list(both) == ["config", "other"] and both["config"]["rmse"] == pytest.approx(
        alone["rmse"]
    )
    assert 0.03 < alone["rmse"] < 0.07 and alone["coverage_90"] > 0.7
    assert both["other"]["log_bayes_factor"] < both["config"]["log_bayes_factor"] == 0


def test_a_full_disk_or_a_bad_folder_leaves_the_earlier_result_whole(cli, tmp_path, monkeypatch):
    config, calls = write_project(tmp_path), []
    assert cli("run", config, "--output", "out").status == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def fills_up(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fills_up)
    done = cli("run", config, "--output", "out", "--set", "seed=1")
    assert done.status == 1 and "No space left" in done.err
    assert {
        path: path.read_bytes() for path in (tmp_path / "out").iterdir() if path.is_file()
    } == before
    assert cli("run", config, "--output", "data.csv/out").status == 2


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu(cli):
    done = cli("run", ROOT / "configs/m1.yaml", "--device", "gpu")
    assert done.status == 2 and "[cuda]" in done.err


def test_the_exact_solver_is_refused_past_memory(cli, monkeypatch):
    monkeypatch.setattr("jaxcal.runtime.compute.memory_bytes", lambda: 1e6)
    done = cli("run", ROOT / "configs/m3.yaml", "--set", "inference.solver=exact")
    assert done.status == 2 and "GB for 1,010 rows" in done.err


def test_the_page_opens_offline_and_keeps_markup_as_text(tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    name = "<img src=x onerror=\"document.body.innerHTML=''\">$\\x$"
    x = pd.DataFrame({"u": np.linspace(0, 1, 30), name + "2": np.arange(30) % 4})
    y = pd.Series(2 * x["u"] + np.random.default_rng(0).normal(0, 0.1, 30), name=name)
    priors = {"<b>a": {"prior": "normal", "mean": 2, "sd": 1}}
    fit = jaxcal.calibrate(
        lambda x, t: t["<b>a"] * x["u"],
        x,
        y,
        priors,
        emulator={"runs": 12, "mean": "linear"},
        discrepancy={},
        inference={"min_ess": 50},
    )
    page = fit.save(tmp_path) / "report.html"
    probe = (
        "<script>onload=()=>document.title=[...document.images].map(i=>i.naturalWidth>0)</script>"
    )
    assert "http" not in page.read_text().split("base64")[0] and "<b>a" not in fit._repr_html_()
    page.write_text(page.read_text() + probe)
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    dom = subprocess.check_output(
        [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", page.as_uri()],
        text=True,
        timeout=120,
    )
    assert f"<title>{','.join(['true'] * 8)}</title>" in dom
    assert "Calibration of &lt;img src=x" in dom and "<b>a" not in dom
    assert dom.index('id="verdict"') < dom.index("<table") < dom.index('id="emulator"')
