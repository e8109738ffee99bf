"""Configs: what is forgiven, what is refused, and how data is put together."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxcal.config.build import build_problem
from jaxcal.config.loading import as_yaml, load_config
from jaxcal.runtime.workspace import working
from tests.cases import ROOT, expects, write_project

M1 = ROOT / "configs/m1.yaml"


def data_of(**changes):
    with working() as workspace:
        return build_problem(
            load_config(M1, {k.replace("__", "."): v for k, v in changes.items()}), workspace
        ).data


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("examples/*/*.yaml")]),
    ids=lambda p: f"{p.parent.name}/{p.stem}",
)
def test_a_resolved_config_loads_back_the_same(path, tmp_path):
    resolved = as_yaml(load_config(path))
    (tmp_path / "resolved.yaml").write_text(resolved)
    assert as_yaml(load_config(tmp_path / "resolved.yaml")) == resolved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_configs_are_forgiving(encoding, tmp_path):
    text = M1.read_text().replace("../", f"{ROOT}/").replace("model: m1", "model: M1  # 25 °C")
    text = text.replace("sd: 0.1}", "sd: 1e-1}").replace('"+02:00"', "+02:00").replace("\n", "\r\n")
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    assert as_yaml(load_config(tmp_path / "c.yaml")) == as_yaml(load_config(M1))


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("noize: {}", "unknown key 'noize'. Did you mean 'noise'?"),
        (
            "inference: {min_es: 5}",
            "inference.min_es: unknown key 'min_es'. Did you mean 'min_ess'?",
        ),
        ("model: m2", "duplicate key 'model'"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
        ("seed: many", "seed: must be a valid integer"),
        ("noise: {sd: {prior: normal, mean: 1}}", "noise.sd: a normal prior takes mean and sd"),
        ("noise: {sd: {prior: uniform, bounds: [0, .inf]}}", "improper"),
        ("noise: {slow_sd: 0.1}", "only with kind: correlated"),
        ("noise:\n\tsd: 1", "not tabs"),
    ],
)
def test_a_wrong_config_names_the_file_the_line_and_the_cause(addition, message, tmp_path, cli):
    config = write_project(tmp_path)
    config.write_text(config.read_text() + addition)
    done = cli("run", config)
    assert done.status == 2 and message in done.err and f"{config}, line " in done.err
    assert len(done.err.splitlines()) == 1 and not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.observed=powr", "Did you mean 'power'?"),
        ("data.observed=null", "data.observed: it has no value"),
        ("data.path=nowhere.csv", "nowhere.csv"),
        ("data.end=2015-07-01", "is after end"),
        ("data.time.zone=Mars", "is not a zone"),
        ("data.columns.temp_air=Tamb", "no column 'Tamb'"),
        ("parameters.etta=0.1", "Did you mean 'eta'?"),
        ("simulator.latitude=95", "simulator.latitude"),
        ("simulator.kind=pvv", "Did you mean 'pv'?"),
        ("noise.sd_column=sigma", "sigma"),
        ("seed", "key.path=value"),
    ],
)
def test_wrong_overrides(override, message, cli):
    done = cli("check", M1, "--set", override)
    assert done.status == 2 and message in done.err


def test_help_and_config_errors_do_not_load_the_numerical_stack():
    code = (
        "import sys; from jaxcal.cli import main\n"
        f"main.load_config({str(M1)!r}); print({{'jax', 'numpy', 'pandas'}} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip()
        == "set()"
    )


def test_every_row_read_is_used_or_counted():
    account = data_of().account()
    assert account["rows_read"] == 7320 and 1000 < account["rows_used"] <= 1012
    assert account["dropped"]["outside_dates"] == 7320 - 86 * 24


@expects("clock offset")
def test_two_files_and_averaging_give_the_rows_of_one(tmp_path):
    hourly = pd.read_csv(ROOT / "jaxcal/example/nicosia.csv", index_col=0, parse_dates=True)[:240]
    hourly = hourly.shift(30, freq="min")
    fine = pd.concat(
        [hourly.shift(minutes, freq="min") * (1 + minutes / 1e3) for minutes in (-20, 0, 20)]
    )
    paths = {name: tmp_path / f"{name}.csv" for name in ("hourly", "fine", "power", "weather")}
    hourly.to_csv(paths["hourly"]), fine.to_csv(paths["fine"])
    (
        hourly[["power"]].to_csv(paths["power"]),
        fine.drop(columns="power").tz_convert("UTC").to_csv(paths["weather"]),
    )
    common = {"data__quality__outage": "off"}
    expected = data_of(data__path=paths["hourly"], **common)
    averaged = data_of(data__path=paths["fine"], data__average="1h", **common)
    joined = data_of(data__path=paths["power"], data__weather={"path": paths["weather"]}, **common)
    for found in (averaged, joined):
        assert (found.table.index == expected.table.index).all() and found.step_seconds == 3600
        np.testing.assert_allclose(found.table, expected.table)
        np.testing.assert_allclose(found.observed, expected.observed)
    assert (averaged.account()["rows_read"], joined.account()["rows_read"]) == (720, 240)
