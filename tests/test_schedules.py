"""The wide schedule gives the narrow one's numbers, in few calls and few steps."""

import os
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal
from benchmarks.devices import counts_of
from jaxcal.gp import markov, recurrences
from jaxcal.model.likelihood import Likelihood
from jaxcal.runtime import compute
from jaxcal.runtime.schedule import Batches, map_over
from tests import cases
from tests.test_model import MODELS, NEW, built, induced_at_every_row, separated, with_neighbours

slow = pytest.mark.slow


@contextmanager
def scheduled(name):
    with mock.patch.dict(os.environ, JAXCAL_SCHEDULE=name), compute.computing("cpu"):
        yield


def assert_equal_by_both(work, tolerance=1e-9):
    with scheduled("narrow"):
        narrow = jax.device_get(work())
    with scheduled("wide"):
        wide = jax.device_get(work())
    for found, expected in zip(*map(jax.tree.leaves, (wide, narrow)), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def log_densities(name, changed=lambda model: model):
    """With a factorisation for each point, and on a kept one."""
    assembly, values = built(name)
    hyper, theta = separated(values, 7)
    hyper["noise_sd"] *= [1, 1, 1.2, 1.4, 0.9, 1.1, 0.8]
    theta["a"] += np.linspace(0, 0.2, 7)
    likelihood = Likelihood(changed(assembly.model))
    kept = likelihood.given({key: column[0] for key, column in hyper.items()})
    return likelihood(hyper, theta), kept(theta)


@pytest.mark.parametrize(
    "name", [name if name in ("m3", "m4") else pytest.param(name, marks=slow) for name in MODELS]
)
def test_both_give_the_same_log_density(name):
    # The isotropic emulator's matrix has a condition number of 4e7. Under one schedule alone, a
    # change in the last bit of its variance moves these densities by 4e-8.
    assert_equal_by_both(lambda: log_densities(name), 1e-7 if "isotropic" in name else 1e-9)


@slow
@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("m4 correlated", induced_at_every_row),
        ("m3", lambda model: with_neighbours(model, 10, inducing=4)),
    ],
)
def test_so_do_the_linear_solvers(name, changed):
    assert_equal_by_both(lambda: log_densities(name, changed))


def drifting(rng, rows, states, series):
    """Some rows share a time, and some lie far apart."""
    time = np.cumsum(rng.choice([0.0, 0.05, 1.0, 100.0], rows))
    labels = np.sort(rng.integers(series, size=rows))
    return markov.Process(
        time, rng.normal(size=(rows, states)), rng.lognormal(0, 2, states), labels
    )


@jax.jit
def whitened(process, noise, columns):
    return markov.whiten(process, noise, columns, markov.Filter.before(process, columns.shape[1]))


@pytest.mark.parametrize("states", [2, pytest.param(3, marks=slow)])
@given(seed=st.integers(0, 10**6), series=st.integers(1, 3))
def test_the_associative_filter_whitens_as_a_cholesky_factor_does(states, seed, series):
    rng = np.random.default_rng(seed)
    process, columns = drifting(rng, 11, states, series), rng.normal(size=(11, 2))
    noise = rng.lognormal(-3, 2, 11)
    noise[0] = 0
    lags = abs(process.time[:, None] - process.time)[..., None] / process.timescales
    covariance = (process.loading[:, None] * process.loading * np.exp(-lags)).sum(axis=2)
    root = np.linalg.cholesky(covariance * np.equal.outer(*[process.series] * 2) + np.diag(noise))
    with scheduled("wide"):
        white, variances, _ = whitened(process, noise, columns)
    np.testing.assert_allclose(white, np.linalg.solve(root, columns), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(variances, np.diag(root) ** 2, rtol=1e-9)


@jax.jit
def smoothed(field, noise, columns, new, normals):
    groups = jax.numpy.array([0, 0, 0, 1, 2, 2])
    return (
        markov.smooth_sums(field, noise, columns, new, groups, 3),
        markov.weighted_sum(new, field),
        markov.simulated(field, normals),
        whitened(field, noise, columns),
    )


@slow
@given(seed=st.integers(0, 10**6), series=st.integers(1, 2))
def test_both_smooth_and_simulate_a_drift_alike(seed, series):
    rng = np.random.default_rng(seed)
    field = drifting(rng, 9, 2, series)
    new = drifting(rng, 6, 2, series)._replace(timescales=field.timescales)
    given = (rng.lognormal(-2, 1, 9), rng.normal(size=(9, 2)), new, rng.normal(size=(9, 2, 3)))
    assert_equal_by_both(lambda: smoothed(field, *given))


@pytest.mark.usefixtures("float64")
def test_a_small_inverse_needs_no_first_pivot():
    matrices = np.array([[[0.0, 2.0], [3.0, 1.0]], [[1e-20, 1.0], [1.0, 1.0]]])
    np.testing.assert_allclose(recurrences.inverse(matrices), np.linalg.inv(matrices), atol=1e-15)


def test_a_compiled_function_follows_a_change_of_schedule():
    squares = jax.jit(lambda values: map_over(lambda value: value**2, values))
    for name, has_loop in (("narrow", True), ("wide", False), ("narrow", True)):
        with scheduled(name):
            assert ("while" in squares.lower(np.arange(5.0)).as_text()) == has_loop


@given(count=st.integers(1, 9000), room=st.integers(2, 5000), shards=st.integers(1, 2))
def test_a_batch_that_exhausts_the_device_is_made_smaller(count, room, shards):
    sizes = []

    def call(numbers):
        sizes.append(len(numbers))
        if len(numbers) > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return 2 * numbers

    with scheduled("wide"):
        batches = Batches(4, shards=shards)
        np.testing.assert_array_equal(batches.map(call, count), 2 * np.arange(count))
        sizes.clear()
        batches.map(call, count)
    assert max(sizes) <= room and len(sizes) <= 2 * count / min(room, 4096) + 1
    assert not any(size % shards for size in sizes)


@pytest.mark.parametrize(
    ("message", "kind", "pattern"),
    [
        ("RESOURCE_EXHAUSTED", jaxcal.JaxcalError, "ran out of memory.*--device cpu"),
        ("INTERNAL: another fault", RuntimeError, "another fault"),
    ],
)
def test_what_a_smaller_batch_cannot_mend_is_raised(message, kind, pattern):
    call = mock.Mock(side_effect=jax.errors.JaxRuntimeError(message))
    with scheduled("wide"), pytest.raises(kind, match=pattern):
        Batches(4).map(call, 100)


def test_a_batch_fits_in_the_free_memory(monkeypatch):
    monkeypatch.setattr(compute, "memory_bytes", lambda: 1e9)
    assert Batches(4, bytes_each=1e7).size(1000) == 32 and Batches(4, bytes_each=1e10).size(9) == 1


def test_an_unknown_schedule_is_refused(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCAL_SCHEDULE", "broad")
    done = cli("check", cases.write_project(tmp_path))
    assert done.status == 2 and "JAXCAL_SCHEDULE is 'broad'. Set it to narrow or wide" in done.err


@slow
@pytest.mark.parametrize("name", ["m1 correlated", "m4"])
def test_both_answer_the_same_questions_alike(name):
    x = cases.inputs()
    with scheduled("narrow"):
        fit = jaxcal.calibrate(cases.curve, x, cases.observations(x), cases.PRIORS, **MODELS[name])

    def answers():
        paths = fit.sample(NEW, 20, noise=True).to_array().to_numpy()
        return fit.predict(NEW, draws=6)[["mean", "sd"]].to_numpy(), paths

    assert_equal_by_both(answers, 1e-6)


@slow
def test_chains_of_nuts_that_advance_together_find_the_same_posterior():
    x = cases.inputs()
    tables = {}
    for name, method in (("narrow", "auto"), ("wide", "nuts")):
        with scheduled(name):
            fit = jaxcal.calibrate(
                cases.curve, x, cases.observations(x), cases.PRIORS, inference={"method": method}
            )
        assert fit.converged and fit.info["plan"]["schedule"]["name"] == name
        tables[name] = fit.summary()
    wide, narrow = tables["wide"], tables["narrow"]
    assert (abs(wide["mean"] - narrow["mean"]) < 0.2 * narrow["sd"]).all()
    np.testing.assert_allclose(wide["sd"], narrow["sd"], rtol=0.15)


@slow
def test_the_main_job_makes_few_calls_and_steps_and_finds_the_same_posterior():
    config = cases.ROOT / "configs/m4.yaml"
    wide = counts_of(config, "wide")
    assert wide["converged"] and wide["device_calls"] == wide["calls"] <= 200
    assert 0 < wide["loop steps"] <= 4000 and wide["lowered for CUDA"] == wide["programs"]
    with scheduled("narrow"):
        narrow = jaxcal.run(config).summary()
    for name, row in narrow.iterrows():
        assert wide["parameters"][name]["mean"] == pytest.approx(row["mean"], abs=0.1 * row["sd"])
        assert wide["parameters"][name]["sd"] == pytest.approx(row["sd"], rel=0.1)
