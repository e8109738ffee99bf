"""The paths that a GPU takes, checked on CPU devices and by lowering for CUDA."""

import multiprocessing
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import metadata
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from packaging.requirements import Requirement

import jaxcal
from jaxcal import plan
from jaxcal.analysis import reweighting
from jaxcal.inference import independence
from jaxcal.model import likelihood, predictor
from jaxcal.runtime import compute
from jaxcal.runtime.compute import computing, devices
from jaxcal.runtime.executors import LocalProcesses, each_finished
from jaxcal.settings.model import Emulator
from tests import cases
from tests.cases import ROOT
from tests.test_model import built, induced_at_every_row, separated, with_neighbours
from tests.test_schedules import assert_equal_by_both, log_densities, scheduled


def compare_with_sequential(name):
    assert_equal_by_both(lambda: log_densities(name))
    with computing():
        return len(devices())


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ["m1 correlated", "m3", "m4"])
def test_theta_on_a_kept_factor_equals_the_whole_likelihood(name):
    assembly, values = built(name)
    hyper, theta = separated(values, 200)
    theta["a"] += np.linspace(0, 0.2, 200)
    own = likelihood.Likelihood(assembly.model)
    kept = own.given({key: column[0] for key, column in hyper.items()})
    np.testing.assert_allclose(kept(theta), own(hyper, theta), rtol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "schedule"),
    [
        ("matern52", "narrow"),
        pytest.param("matern32", "wide", marks=pytest.mark.slow),
        pytest.param("gaussian", "narrow", marks=pytest.mark.slow),
    ],
)
def test_a_separated_isotropic_kernel_gives_the_plain_likelihood(kernel, schedule):
    emulator = Emulator(runs=12, mean="linear", isotropic=True, kernel=kernel)
    with scheduled(schedule):
        model = cases.assembled(cases.problem(cases.inputs(200), emulator=emulator)).model
        assert model.for_many_thetas().outputs[0].solver.is_separated
        rng = np.random.default_rng(0)
        runs = model.code.codes[0].fitted.theta  # at these, a distance is zero
        unit = np.vstack([runs, rng.uniform(-0.2, 1.2, (20, 2))])
        theta = dict(zip("ab", model.code.codes[0].parameters.box.from_unit(unit).T, strict=True))
        own = likelihood.Likelihood(model)
        expected = own({"noise_sd": np.full(len(unit), 0.07)}, theta)
        np.testing.assert_allclose(own.given({"noise_sd": 0.07})(theta), expected, rtol=1e-7)


class Recording(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        print(arguments[-1])
        return super().submit(function, *arguments)


def on_second_device():
    """Prints the device that each refit and each compared model is sent to."""
    x = cases.inputs()
    fit = jaxcal.calibrate(cases.curve, x, cases.observations(x), cases.PRIORS, device="cpu:1")
    with Recording(1) as pool:
        fit.validate(folds=2, refit="always", executor=pool)
        jaxcal.compare({"one": fit}, executor=pool, device="cpu:1")


@pytest.mark.slow
def test_refits_and_comparisons_stay_on_a_numbered_device():
    assert with_two_devices("on_second_device()").split() == ["cpu:1"] * 3


@pytest.mark.slow
def test_workers_do_not_claim_the_gpu(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with computing("cpu"), LocalProcesses(1) as pool:
        assert next(each_finished(pool, os.getenv, [("JAX_PLATFORMS",)]))[1] == "cpu"
    # Any other pool, such as Dask's, is told as the task arrives.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = next(each_finished(pool, os.getenv, [("XLA_PYTHON_CLIENT_PREALLOCATE",)]))
    assert found[1] == "false" and "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ


def with_a_pretended_gpu():
    """The second CPU device stands in for one. Prints where the likelihoods of a small and of a
    large problem are computed under `auto`, and those of the large one under `cpu`."""
    first, second = jax.devices()
    compute._devices_of = lambda platform: (first,) if platform == "cpu" else (second,)
    x = cases.inputs()
    for rows, device in ((10**6, "auto"), (len(x), "auto"), (len(x), "cpu")):
        plan._GPU_ROWS["white noise"] = rows
        places = []
        with compute.on_each_call(lambda seen=places: seen.append(jax.numpy.zeros(1).device.id)):
            fit = jaxcal.calibrate(
                cases.curve, x, cases.observations(x), cases.PRIORS, device=device
            )
        print(fit.info["plan"]["device"]["name"], round(np.mean(places)))


@pytest.mark.slow
def test_auto_moves_to_the_gpu_only_if_the_plan_says_so():
    assert with_two_devices("with_a_pretended_gpu()").splitlines() == ["cpu 0", "gpu 1", "cpu 0"]


def test_free_memory_leaves_out_what_is_in_use(monkeypatch):
    statistics = {"bytes_limit": 60, "bytes_in_use": 45}
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.setattr(compute, "devices", lambda: (device,))
    assert (compute.memory_bytes(), compute.total_memory_bytes()) == (15, 60)


def test_the_cuda_extra_is_one_that_the_installed_jax_has():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (wanted,) = map(Requirement, project["optional-dependencies"]["cuda"])
    assert wanted.name == "jax" and wanted.specifier.contains(jax.__version__)
    assert set() < wanted.extras <= set(metadata.metadata("jax").get_all("Provides-Extra"))


def test_the_cpu_flag_keeps_jax_from_opening_other_devices(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_PLATFORMS", "")
    assert cli("check", cases.write_project(tmp_path), "--device", "cpu").status == 0
    assert os.environ["JAX_PLATFORMS"] == "cpu"


def test_the_likelihood_is_compiled_once_for_any_number_of_points():
    with computing():
        assembly, values = built("m3")
        evaluate = likelihood.Likelihood(assembly.model, shares=False)
        evaluate(*separated(values, 1))
        compiled = likelihood.in_sequence.jitted._cache_size()
        for count in (2, 7, 300):
            evaluate(*separated(values, count))
        assert likelihood.in_sequence.jitted._cache_size() == compiled


def test_the_chain_lowers_for_cuda():
    with computing():
        traced = independence.run_block.jitted.trace(np.zeros(2, np.uint32), np.zeros((4, 513)))
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_batch_sharded_over_devices_equals_the_sequence():
    assert with_two_devices("print(compare_with_sequential('m3'))") == "2"


def with_two_devices(statement):
    code = f"from tests.test_devices import *; {statement}"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("m3", "dense"),
        ("m4 correlated", "dense"),
        ("m4 correlated", "linear"),
        ("m3", "neighbours"),
    ],
)
def test_hot_functions_lower_for_cuda_without_host_callbacks(name, solver):
    assembly, values = built(name)
    model = induced_at_every_row(assembly.model) if solver == "linear" else assembly.model
    model = with_neighbours(model, 8, inducing=4) if solver == "neighbours" else model
    model = likelihood.Likelihood(model).model
    hyper, theta = separated(values, 2)
    one = jax.tree.map(lambda column: column[0], (hyper, theta))
    groups = (hyper, {key: column[:, None] for key, column in theta.items()})
    folds, (output,) = np.array([[0, 1]]), model.outputs
    calls = [
        (likelihood.in_batch(devices()[:1]), (model, groups)),
        (
            predictor.predict_each,
            (output, hyper, theta, predictor.each_alone(output.rows), predictor.TOTAL, 48),
        ),
        (likelihood.on_factor, (model, one[0], likelihood.factorise(model, one[0]), theta)),
        (reweighting.delete, (model, hyper, theta, folds, folds >= 0)),
    ]
    for function, arguments in calls:
        with scheduled("wide"):
            text = function.jitted.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
        assert "cholesky" in text or "potrf" in text or "triangular_solve" in text
