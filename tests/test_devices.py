"""The paths that a GPU takes, checked on CPU devices and by lowering for CUDA."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal
from jaxcal.analysis import reweighting
from jaxcal.gp import emulator_fit
from jaxcal.inference import independence
from jaxcal.model import likelihood, predictor
from jaxcal.runtime.compute import computing, devices
from jaxcal.runtime.executors import LocalProcesses, each_finished
from tests import cases
from tests.cases import ROOT
from tests.test_model import built, induced_at_every_row, separated, with_neighbours


def compare_with_sequential(name):
    with computing():
        assembly, values = built(name)
        hyper, theta = separated(values, 5)
        hyper["noise_sd"] *= [1, 1, 1.2, 1.4, 0.9]
        theta["a"] += np.linspace(0, 0.2, 5)
        one_by_one, batched = (
            likelihood.Likelihood(assembly.model, mode) for mode in (False, True)
        )
        batched.batch = 2 * len(devices())
        np.testing.assert_allclose(batched(hyper, theta), one_by_one(hyper, theta), rtol=1e-9)
        return len(devices())


@pytest.mark.parametrize("name", ["m1 correlated", "m3", "m4"])
def test_batched_factorisations_equal_sequential_ones(name):
    assert compare_with_sequential(name) >= 1


@given(st.integers(1, 3000))
def test_batches_are_few_and_nearly_full(count):
    sizes = likelihood.batch_sizes(count, 64, 4)
    assert 0 <= sum(sizes) - count <= max(count / 3, 3) and len(sizes) <= count / 64 + 7
    assert set(sizes) <= {4, 16, 64}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ["m1 correlated", "m3", "m4"])
def test_theta_on_a_kept_factor_equals_the_whole_likelihood(name):
    assembly, values = built(name)
    hyper, theta = separated(values, 200)
    theta["a"] += np.linspace(0, 0.2, 200)
    own = likelihood.Likelihood(assembly.model)
    kept = own.given({key: column[0] for key, column in hyper.items()})
    np.testing.assert_allclose(kept(theta), own(hyper, theta), rtol=1e-9)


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


def test_the_cpu_flag_keeps_jax_from_opening_other_devices(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_PLATFORMS", "")
    assert cli("check", cases.write_project(tmp_path), "--device", "cpu").status == 0
    assert os.environ["JAX_PLATFORMS"] == "cpu"


def test_the_likelihood_is_compiled_once_for_any_number_of_points():
    with computing():
        assembly, values = built("m3")
        evaluate = likelihood.Likelihood(assembly.model, batched=False, shares=False)
        evaluate(*separated(values, 1))
        compiled = likelihood.in_sequence._cache_size()
        for count in (2, 7, 300):
            evaluate(*separated(values, count))
        assert likelihood.in_sequence._cache_size() == compiled


def test_the_chain_lowers_for_cuda():
    with computing():
        traced = independence.run_block.trace(np.zeros(2, np.uint32), np.zeros((4, 513)))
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
    logs = emulator_fit._Logs(np.zeros(4), np.zeros(()), np.zeros(4))
    calls = [
        (likelihood.in_batch(devices()[:1]), (model, groups)),
        (
            predictor.predict_one,
            (output, *one, predictor.each_alone(output.rows), predictor.TOTAL, 48),
        ),
        (likelihood.on_factor, (model, one[0], likelihood.factorise(model, one[0]), theta)),
        (reweighting.delete, (model, hyper, theta, folds, folds >= 0)),
        *([(emulator_fit._descend, (output.code.fitted, logs))] if model.code.terms else []),
    ]
    for function, arguments in calls:
        text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
        assert "cholesky" in text or "potrf" in text or "triangular_solve" in text
