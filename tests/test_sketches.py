"""A sketch of an emulator of many runs steers the samplers, and leaves their draws exact."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal.gp import surface_fit
from jaxcal.gp.sketch import Sketch
from jaxcal.gp.surface import MANY_RUNS, Runs, Surface, moments_at
from jaxcal.inference import sketched_route
from jaxcal.inference.job import Job, with_fault
from jaxcal.inference.mode import Mode
from jaxcal.inference.routes import sample
from jaxcal.inference.target import Goal, Target

pytestmark = pytest.mark.usefixtures("float64")


def runs_at(points):
    return Runs(points, np.ones(len(points), bool), np.zeros(len(points)), points[0], "matern52")


def test_a_sketch_has_the_exact_means_and_nearly_the_sds():
    rng = np.random.default_rng(0)
    points = rng.random((60, 5))
    shapes = surface_fit.ShapePrior.of(np.zeros(5), False).centre + rng.normal(0, 0.1, (3, 16))
    scores = rng.normal(size=(60, 6))
    surface = Surface.of(runs_at(points), shapes, scores, np.arange(1.0, 7.0), np.eye(6))
    known, new = rng.uniform(0.55, 0.65, (2, 100, 5))
    found, expected = moments_at(Sketch.around(surface, known), new), moments_at(surface, new)
    np.testing.assert_allclose(found.means, expected.means, atol=1e-8)
    np.testing.assert_allclose(found.sds, expected.sds, rtol=0.05)


def test_a_fit_that_starts_from_blocks_of_runs_predicts_as_the_plain_one(monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.random((121, 2))
    scores = np.sin(5 * points[:, :1]) * points[:, 1:] + rng.normal(0, 0.01, (121, 1))
    plain = surface_fit.fit_surface(runs_at(points), scores, np.zeros(2), False, False)
    monkeypatch.setattr(surface_fit, "_BLOCK_RUNS", 60)
    blocks = surface_fit.fit_surface(runs_at(points), scores, np.zeros(2), False, False)
    assert abs((blocks.errors - plain.errors) / plain.sds).max() < 0.2


def normal(size, centre):
    """The prior is standard normal, and each coordinate was measured with an sd of a half."""

    def log_prior(points):
        return -0.5 * (points**2 + np.log(2 * np.pi)).sum(axis=1)

    def log_likelihood(points):
        return -2 * ((points - centre) ** 2).sum(axis=1)

    def with_gradients(points):
        return log_prior(points) + log_likelihood(points), 4 * centre - 5 * points

    def sample_prior(rng, count):
        return rng.standard_normal((count, size))

    return Target(size, log_prior, log_likelihood, sample_prior, with_gradients=with_gradients)


def drawn(size, shift):
    """With a sketch whose first coordinate is off by `shift` posterior sds."""
    exact = normal(size, np.zeros(size))
    sketch = replace(normal(size, shift * 5**0.5 / 4 * np.eye(size)[0]), exact=exact.log_density)
    mode = Mode(np.zeros(size), 0.0, np.eye(size) / 5, True)
    target = replace(exact, sketched=lambda points: sketch)
    routes = ["sketched", "hamiltonian"]
    return sample(target, [mode], routes, Goal(1000, 100_000), np.random.default_rng(0))


@pytest.mark.parametrize(("size", "sampler"), [(3, "independence"), (14, "hmc")])
def test_a_biased_sketch_leaves_the_posterior_and_the_evidence_exact(size, sampler):
    draws = drawn(size, 0.7)
    assert (draws.route, draws.sampler, draws.warnings) == ("sketched", sampler, [])
    white = draws.flat_points[:, 0] * 5**0.5
    assert abs(white.mean()) < 0.12 and white.std() == pytest.approx(1, abs=0.08)
    log_value, error, _ = draws.evidence
    assert abs(log_value + size / 2 * np.log(5)) < 4 * error < 0.2


@pytest.mark.parametrize("size", [3, 14])
def test_a_poor_sketch_is_left_for_the_next_route(size):
    draws = drawn(size, 3.0)
    assert draws.route == "hamiltonian" and "sketch of the emulator errs" in draws.notes[0]


def test_draws_that_fail_their_checks_are_made_again_from_twice_the_particles(monkeypatch):
    screened, sizes = sketched_route._screened_by_sketch, []

    def failing_once(job, tempered):
        sizes.append(len(tempered.posterior.points))
        return with_fault(screened(job, tempered), "an arm was lost" if len(sizes) == 1 else None)

    monkeypatch.setattr(sketched_route, "_screened_by_sketch", failing_once)
    draws = drawn(2, 0.0)
    assert (draws.route, draws.warnings) == ("sketched", [])
    assert sizes == [sizes[0], 2 * sizes[0]]


def test_a_quick_code_with_many_unknowns_is_tempered_with_twice_the_particles():
    def particles(size, **options):
        target = replace(normal(size, np.zeros(size)), **options)
        mode = Mode(np.zeros(size), 0.0, np.eye(size) / 5, True)
        job = Job(target, [mode], Goal(400, 100_000), np.random.default_rng(0))
        return len(job.temper().posterior.points)

    usual = particles(8, is_compiled=True)
    assert particles(9, is_compiled=True) == 2 * usual
    assert particles(9, is_compiled=False) == usual


@pytest.mark.slow
def test_a_large_noisy_table_gives_the_posterior_of_exact_likelihoods_alone():
    rng = np.random.default_rng(0)
    times = np.linspace(0.1, 3, 8)
    keys = [f"t{number}" for number in range(len(times))]
    size, rate = rng.uniform(0.5, 1.5, (2, MANY_RUNS, 1))
    values = size * np.exp(-rate * times) + rng.normal(0, 0.02, (MANY_RUNS, len(times)))
    runs = pd.DataFrame(np.hstack([size, rate, values]), columns=["size", "rate", *keys])
    priors = {name: {"prior": "uniform", "bounds": [0.5, 1.5]} for name in ("size", "rate")}
    y = np.exp(-times) + rng.normal(0, 0.05, len(times))
    settings = {"key": "output", "emulator": {}, "noise": {"sd": 0.05}}
    fit, exact = (
        jaxcal.calibrate(runs, {"output": keys}, y, priors, inference={"method": own}, **settings)
        for own in ("auto", "independence")
    )
    assert fit.converged and (fit.info["route"], exact.info["route"]) == ("sketched", "tempered")
    found, expected = fit.summary(), exact.summary()
    assert (abs(found["mean"] - expected["mean"]) < 0.12 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.1)
