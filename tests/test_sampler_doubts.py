"""What a sampler says when a route is unsafe, and that a Hamiltonian one resumes."""

import re
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcal.inference.hamiltonian import sample_hamiltonian
from jaxcal.inference.hmc import Hmc
from jaxcal.inference.mode import Mode
from jaxcal.inference.nuts import Nuts
from jaxcal.inference.routes import sample
from jaxcal.inference.target import Goal, Target, Traced
from jaxcal.runtime.journal import Journal

pytestmark = pytest.mark.usefixtures("float64")
GOAL = Goal(100, 2000)


def target_of(log_density, size, **options):
    """`log_density` takes points along its last axis, and the module to compute with."""
    with_gradient = jax.jit(jax.vmap(jax.value_and_grad(partial(log_density, xp=jnp))))
    return Target(
        size,
        log_prior=lambda points: -0.5 * (points**2).sum(axis=1) / 100,
        log_likelihood=lambda points: log_density(points, np) + 0.5 * (points**2).sum(axis=1) / 100,
        sample_prior=lambda rng, count: rng.normal(0, 10, (count, size)),
        traced=lambda: Traced(lambda point, _: log_density(point, jnp), None),
        with_gradients=lambda points: jax.device_get(with_gradient(points)),
        **options,
    )


def mode_at(first, size, sd=1.0):
    return Mode(np.append(first, np.zeros(size - 1)), 0.0, sd**2 * np.eye(size), True)


def normal(points, xp):
    return -0.5 * (points**2).sum(axis=-1)


def cliff(points, xp):
    return normal(points, xp) - 1e9 * xp.maximum(points[..., 0] - 0.5, 0) ** 2


def two_hills(points, xp):
    return normal(points[..., 1:], xp) - 0.5 * (abs(points[..., 0]) - 30) ** 2


def banana(points, xp):
    return -0.5 * points[..., 0] ** 2 - 8 * (points[..., 1] - points[..., 0] ** 2) ** 2


def drawn(kind, log_density, modes, goal=GOAL):
    target = target_of(log_density, len(modes[0].point))
    return sample_hamiltonian(kind, target, modes, goal, np.random.default_rng(0))


KERNELS = pytest.mark.parametrize("kind", [Hmc, pytest.param(Nuts, marks=pytest.mark.slow)])


@KERNELS
def test_divergences_are_counted_and_named(kind):
    draws = drawn(kind, cliff, [mode_at(0, 2)])
    count = draws.statistics["divergences"]
    assert count > 0 and f"{kind.name.upper()} diverged {count} times" in draws.warnings[0]


@KERNELS
def test_separate_modes_are_weighed_or_else_named(kind):
    draws = drawn(kind, two_hills, [mode_at(30, 2), mode_at(-30, 2)], Goal(400, 8000))
    assert not draws.warnings and (draws.points[..., 0] > 0).mean() == pytest.approx(0.5, abs=0.07)
    # A jump that aims so far beside the second mode is never accepted.
    draws = drawn(kind, two_hills, [mode_at(30, 2), mode_at(-60, 2)])
    assert f"2 separate modes, and {kind.name.upper()} cannot weigh them" in draws.warnings[0]


def test_metropolis_says_that_it_stays_in_one_mode():
    modes, rng = [mode_at(30, 2), mode_at(-30, 2)], np.random.default_rng(0)
    draws = sample(target_of(two_hills, 2), modes, ["metropolis"], GOAL._replace(warmup=50), rng)
    assert "several modes; metropolis stays in one" in draws.warnings[0]


@pytest.mark.parametrize("modes", [[0], [30, -30]], ids=["one mode", "with jumps"])
def test_hmc_resumes_to_the_draws_that_it_would_have_had(modes):
    log_density, modes = normal if modes == [0] else two_hills, [mode_at(own, 3) for own in modes]
    whole = Journal(memory={})
    expected = drawn(Hmc, log_density, modes, GOAL._replace(remember=whole.remember))
    killed = Journal(memory=dict(list(whole.memory.items())[:7]))
    found = drawn(Hmc, log_density, modes, GOAL._replace(remember=killed.remember))
    assert killed.replayed == 7 < len(killed.memory)
    np.testing.assert_array_equal(found.points, expected.points)


def test_a_route_that_is_left_is_named_and_the_next_is_right():
    target, rng = target_of(banana, 2, costly=True), np.random.default_rng(0)
    draws = sample(target, [mode_at(0, 2)], ["learnt", "tempered"], Goal(400, 40_000), rng)
    assert re.fullmatch(
        r"A quicker route .* unsafe: the posterior (is far from normal|could not be learnt)\.",
        *draws.notes,
    )
    assert not draws.warnings and draws.points[..., 1].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_proposals_at_a_misjudged_mode_give_way_to_gradients():
    target = replace(target_of(normal, 40, costly=True), with_gradients=None)
    draws = sample(
        target, [mode_at(0, 40, 3)], ["near_mode", "hamiltonian"], GOAL, np.random.default_rng(0)
    )
    assert "of the proposals near its mode count" in draws.notes[0]
    assert draws.sampler == "nuts" and draws.points.std() == pytest.approx(1, rel=0.05)


def shell(points, xp):
    return -0.5 * ((xp.sqrt((points**2).sum(axis=-1)) - 5) / 0.001) ** 2


@pytest.mark.slow
def test_proposals_that_cannot_follow_the_posterior_are_left_or_named():
    target, modes = target_of(shell, 4), [mode_at(5, 4, 0.001)]
    exact, auto = (
        sample(target, modes, routes, Goal(100, 400), np.random.default_rng(0))
        for routes in (["tempered"], ["tempered", "hamiltonian"])
    )
    assert re.match(r"Not converged: (its weights have a Pareto k|only .* count)", *exact.warnings)
    assert re.search(r"unsafe: only .* of its proposals count", *auto.notes)
