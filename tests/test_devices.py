"""The paths that a GPU takes, checked on CPU devices and by lowering for CUDA."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxcal.analysis import reweighting
from jaxcal.gp import emulator_fit
from jaxcal.model import likelihood, predictor
from jaxcal.runtime.compute import computing, devices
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


def test_a_batch_sharded_over_devices_equals_the_sequence():
    code = "from tests.test_devices import *; print(compare_with_sequential('m3'))"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.strip() == "2", done.stderr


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
    folds = np.array([[0, 1]])
    calls = [
        (likelihood.in_batch(devices()[:1]), (model, groups)),
        (
            predictor.predict_one,
            (model, *one, predictor.each_alone(model.rows), predictor.TOTAL, 48),
        ),
        (reweighting.delete, (model, hyper, theta, folds, folds >= 0)),
        *([(emulator_fit._descend, (model.code.fitted, np.zeros(5)))] if model.code.terms else []),
    ]
    for function, arguments in calls:
        text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
        assert "cholesky" in text or "potrf" in text
