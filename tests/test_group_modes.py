"""A group whose data fit two values, against quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcal
from jaxcal.calibration.waves.groups import combined
from jaxcal.inference.jumps import after_jumps, combinations_of, jumps_between
from jaxcal.inference.mode import Mode

NOISE, TILTS = 0.01, np.linspace(-2, 2, 8001)
PLAIN = {"by": "unit", "prior": {"prior": "normal", "mean": 0, "sd": 0.5}}
POPULATION = {"by": "unit", "mean": 0.0, "sd": {"prior": "uniform", "bounds": [0.05, 1]}}


def sensors(count, blind, seed):
    """The first `blind` of them were read at one angle, so a tilt on either side of it fits."""
    rng = np.random.default_rng(seed)
    tilts, angles = rng.normal(0, 0.3, count), np.tile(np.linspace(-1, 1, 6), (count, 1))
    tilts[:blind], angles[:blind] = 0.55, 0.2
    return angles, rng.normal(np.cos(angles - tilts[:, None]), NOISE)


def chances(angles, y, prior):
    """Of each tilt being above 0.2."""
    squares = ((y[..., None] - np.cos(angles[..., None] - TILTS)) ** 2).sum(axis=1)
    likelihoods = np.exp((squares.min(axis=1, keepdims=True) - squares) / (2 * NOISE**2))
    sds = np.linspace(0.05, 1, 200) if prior is POPULATION else np.array([0.5])
    priors = stats.norm.pdf(TILTS[:, None], 0, sds)
    masses, above = likelihoods @ priors, (likelihoods * (TILTS > 0.2)) @ priors
    weights = np.prod(masses / masses.max(axis=1, keepdims=True), axis=0)
    return above / (masses + 1e-300) @ weights / weights.sum()


def calibrated(angles, y, prior, xp, is_slow=False, **options):
    x = {"angle": angles.ravel(), "unit": np.repeat([f"u{n}" for n in range(len(y))], 6)}
    # The budget keeps a slow code on its exact route.
    cost = {"run_seconds": 1.0, "max_runs": 10**9} if is_slow else {"run_seconds": 0.0}
    options["inference"] = cost | options.get("inference", {})
    return jaxcal.calibrate(
        lambda x, theta: xp.cos(x["angle"] - theta["tilt"]),
        x,
        y.ravel(),
        {"tilt": prior},
        noise={"sd": NOISE},
        **options,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "blind", "prior", "xp", "is_slow"),
    [
        (14, 1, PLAIN, jnp, False),
        (14, 1, POPULATION, jnp, False),
        (16, 6, PLAIN, np, False),
        (5, 1, PLAIN, np, True),
        (5, 2, POPULATION, np, True),
        (6, 4, POPULATION, jnp, False),
    ],
)
def test_each_groups_second_mode_has_its_right_weight(count, blind, prior, xp, is_slow):
    angles, y = sensors(count, blind, 1)
    fit = calibrated(angles, y, prior, xp, is_slow, seed=1)
    found = [(fit.draws[f"tilt[u{n}]"] > 0.2).mean() for n in range(blind)]
    assert fit.converged
    np.testing.assert_allclose(found, chances(angles, y, prior)[:blind], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("blind", "prior"), [(1, PLAIN), (2, POPULATION)])
def test_waves_of_runs_weigh_the_second_modes_of_groups(blind, prior):
    angles, y = sensors(5, blind, 1)
    fit = calibrated(angles, y, prior, np, inference={"run_seconds": 60}, seed=1)
    found = [(fit.draws[f"tilt[u{n}]"] > 0.2).mean() for n in range(blind)]
    assert fit.converged and fit.info["accuracy"] == "checked"
    np.testing.assert_allclose(found, chances(angles, y, prior)[:blind], atol=0.06)


@pytest.mark.slow
def test_an_ensemble_owns_up_to_one_groups_second_mode():
    with pytest.warns(jaxcal.JaxcalWarning, match="more than one mode"):
        fit = calibrated(*sensors(30, 1, 1), PLAIN, np, inference={"max_runs": 800})
    assert not fit.converged
    assert calibrated(*sensors(30, 0, 1), PLAIN, np, inference={"max_runs": 800}).converged


@pytest.mark.slow
def test_waves_of_runs_own_up_to_more_modes_than_they_can_follow():
    inference = {"max_runs": 130, "method": "map"}
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        fit = calibrated(*sensors(4, 4, 1), PLAIN, np, inference=inference)
    assert any("combine into more modes" in str(warning.message) for warning in caught)
    assert not fit.converged


def test_the_optima_of_groups_combine_unless_they_are_too_many():
    theta = {"p": 0, "q": 0, "shared": 5}
    optima = [{"p": 1}, {"q": 1}, {"p": 2}]
    found = {tuple(values.values()) for values in combined(theta, optima, 5)}
    assert found == {(1, 0, 5), (2, 0, 5), (0, 1, 5), (1, 1, 5), (2, 1, 5)}
    assert combined(theta, optima, 4) is None and combined(theta, [], 4) == []


def test_a_point_estimate_names_a_groups_other_optimum():
    with pytest.warns(jaxcal.JaxcalWarning, match="another optimum fits as well"):
        calibrated(*sensors(14, 1, 1), PLAIN, np, inference={"method": "mle"})


def test_jumps_weigh_modes_of_any_shape_by_their_mass():
    centres = np.array([[0, 0.0], [30, 0.3]])
    covariances = np.array([[[1, 0.8], [0.8, 1]], [[0.04, -0.1], [-0.1, 1]]])
    laws = list(map(stats.multivariate_normal, centres, covariances))
    modes = [Mode(own.mean, 0.0, own.cov, True) for own in laws]

    def log_density(points):
        return np.logaddexp(
            np.log(0.7) + laws[0].logpdf(points), np.log(0.3) + laws[1].logpdf(points)
        )

    rng = np.random.default_rng(0)
    points = laws[0].rvs(20_000, rng)
    for _ in range(12):
        points = after_jumps(jumps_between(modes), log_density, points, rng)
    far = points[points[:, 0] > 15]
    assert len(far) / len(points) == pytest.approx(0.3, abs=0.012)
    np.testing.assert_allclose(np.cov(far.T), covariances[1], rtol=0.08)


def test_draws_that_lack_a_combination_of_modes_are_doubted():
    def log_density(points):
        return np.logaddexp(-((points - 9) ** 2) / 2, -(points**2) / 2).sum(axis=1)

    corners = np.array([[0, 0], [9, 0], [0, 9], [9, 9.0]])
    modes = [Mode(own, 0.0, np.eye(2), True) for own in corners]
    draws = np.random.default_rng(0).normal(np.tile(corners, (100, 1)))
    found = combinations_of(modes[:3], log_density)
    assert found.share == pytest.approx(0.25) and found.missed_by(draws) is None
    assert "about 25% of the mass" in found.missed_by(draws[draws.sum(axis=1) < 13])
    assert not combinations_of(modes[::3], log_density).matter
