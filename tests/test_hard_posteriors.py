"""`auto` is right, or says that it is not, on posteriors that defeat a sampler at the mode."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcal
from tests import hard_posteriors as hard
from tests import sweeps
from tests.cases import expects

# Each shape once, and each kind of code at least once.
QUICK = list(zip(hard.SHAPES, [*hard.KINDS, *hard.KINDS], strict=False))


@expects("piles up")
@pytest.mark.parametrize(("shape", "kind"), QUICK)
def test_each_shape_is_found(shape, kind):
    outcome = hard.run(shape, kind, 0)
    assert outcome.converged and outcome.is_right
    assert bool(outcome.info["warnings"]) == (shape == "bound")


@pytest.mark.slow
@pytest.mark.parametrize("shape", hard.SHAPES)
def test_kinds_of_code_are_right_and_their_effective_size_is_real(shape):
    """The kinds go in turn, two to a shape."""
    kinds = np.roll(list(hard.KINDS), 2 * list(hard.SHAPES).index(shape))[:2]
    runs = sweeps.hard_posterior(shape, [1], kinds.tolist())
    assert runs["converged"].all() and runs["right"].all()
    assert (runs["warned"] == (shape == "bound")).all()
    # With a true ESS each error is χ² with one degree of freedom; this allows for half of it.
    assert runs.filter(like="error").sum().max() < 2 * stats.chi2.isf(0.01, len(runs))


@pytest.mark.slow
def test_a_slow_code_is_not_learnt_from_the_neck_of_a_funnel_alone():
    """Random batches that miss its mouth give an sd that is a third too small."""
    outcomes = [hard.run("funnel", "slow", seed) for seed in range(4)]
    exact_sd = hard.answer("funnel", 60)["b"][1]
    assert all(outcome.converged for outcome in outcomes)
    for outcome in outcomes:
        assert outcome.info["parameters"]["b"]["sd"] == pytest.approx(exact_sd, rel=0.15)


TIMES = hard.times(60)


@expects("Not converged")
def test_a_mode_too_narrow_to_find_is_not_called_converged():
    y = np.sin(7.3 * TIMES) + np.random.default_rng(1).normal(0, 0.2, 60)
    code = lambda x, theta: jnp.sin(theta["w"] * x["t"])  # noqa: E731
    fit = jaxcal.calibrate(
        code, {"t": TIMES}, y, {"w": dist.Uniform(0, 1e9)}, inference={"method": "map"}
    )
    assert not fit.converged and any("explains nothing" in warning for warning in fit.warnings)


@expects("explains nothing")
@pytest.mark.parametrize("is_constant", [False, True])
def test_data_with_no_signal_converge_and_only_a_code_that_varies_is_blamed(is_constant):
    y = np.random.default_rng(1).normal(3, 0.2, 60)
    priors = {"a": dist.Normal(0, 5), "b": 0.0 if is_constant else dist.Normal(0, 1)}
    fit = jaxcal.calibrate(
        lambda x, t: t["a"] + t["b"] * np.asarray(x["t"]), {"t": TIMES}, y, priors
    )
    assert fit.converged and ["explains nothing" in w for w in fit.warnings] == [True] * (
        not is_constant
    )


def many_bumps(size, rows, **settings):
    """A linear code with `size` parameters, and their exact posterior."""
    rng, names = np.random.default_rng(0), [f"k{i}" for i in range(size)]
    u, centres = rng.uniform(0, 1, rows), np.linspace(0, 1, size)
    basis = lambda u, xp: xp.exp(-0.5 * ((u[:, None] - centres) * size) ** 2)  # noqa: E731
    y = basis(u, np) @ rng.normal(size=size) + rng.normal(0, 0.1, rows)
    fit = jaxcal.calibrate(
        lambda x, theta: basis(x["u"], jnp) @ jnp.stack([theta[name] for name in names]),
        {"u": u},
        y,
        dict.fromkeys(names, dist.Normal(0, 1)),
        noise={"sd": 0.1},
        **settings,
    )
    covariance = np.linalg.inv(basis(u, np).T @ basis(u, np) / 0.01 + np.eye(size))
    return fit, covariance @ basis(u, np).T @ y / 0.01, np.diag(covariance) ** 0.5


@pytest.mark.parametrize("size", [32, pytest.param(200, marks=pytest.mark.slow)])
def test_many_unknowns_go_to_nuts(size):
    fit, means, sds = many_bumps(size, 2 * size)
    assert fit.converged and not fit.warnings and fit.info["sampler"] == "nuts"
    assert (abs(fit.summary()["mean"] - means) < 0.2 * sds).all()
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.15)
    assert len(repr(fit).splitlines()) < 45
