import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import pdist

from jaxcal.gp import designs, kernels, smooth, vecchia
from jaxcal.gp.dense import Factor
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.gp.emulator_fit import RestrictedLikelihood, fit_emulator
from jaxcal.model.mixture import NormalMixture
from jaxcal.model.priors import Prior, Stack
from jaxcal.model.space import Space
from jaxcal.settings.priors import NamedPrior
from tests import plain

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(("name", "bend"), [("gaussian", 1), ("matern32", 3), ("matern52", 5 / 3)])
def test_kernels_and_their_curvature_at_zero(name, bend):
    x = np.random.default_rng(0).uniform(size=(6, 2))
    for lengths in (0.4, np.array([0.2, 0.9])):
        np.testing.assert_allclose(
            kernels.correlation(name, x, x, lengths), plain.kernel(name, x, x, lengths)
        )
    assert jax.hessian(lambda d: kernels.KERNELS[name](d * d))(0.0) == pytest.approx(-bend)


@given(st.sampled_from(list(kernels.KERNELS)), st.floats(0, 200), st.floats(0, 200))
def test_a_kernel_separates_at_any_two_distances(name, first, second):
    terms = kernels.separated(name, np.array([first, second]) ** 2)
    expected = plain.kernel(name, np.array([[first, second]]), np.zeros((1, 2)), 1.0).item()
    assert terms[0] @ terms[1] == pytest.approx(expected, abs=1e-11)


def test_inverse_by_halves():
    root = np.random.default_rng(0).normal(size=(231, 231))
    factor = Factor.of(root @ root.T + np.eye(231))
    np.testing.assert_allclose(
        jax.jit(Factor.inverse)(factor), np.linalg.inv(factor.lower), atol=1e-10
    )


def test_emulator_predicts_and_its_left_out_values_equal_true_deletion():
    rng = np.random.default_rng(0)
    x, theta = np.split(designs.maximin_hypercube(24, 4, rng), 2, axis=1)
    code = lambda x, t: np.sin(2 * x[:, 0] + t[..., 0]) + x[:, 1] * t[..., 1]  # noqa: E731
    options = {
        "kernel": "matern52",
        "mean": "interactions",
        "isotropic": False,
        "starts": 3,
        "seed": 0,
    }
    fit = fit_emulator(x, theta, code(x, theta), **options)
    emulator, new, at = (
        fit.emulator,
        rng.uniform(size=(20, 2)),
        np.array([0.4, 0.6]),
    )
    means = fit.emulator.mean_at(new)(at[None])[0]
    np.testing.assert_allclose(means, plain.emulator_given_runs(emulator, new, at)[0], atol=1e-6)
    assert np.sqrt(np.mean((means - code(new, at)) ** 2)) < 0.03
    arrays = (emulator.x, emulator.theta, emulator.outputs, emulator.nugget)
    rest = GaussianEmulator(
        *(a[1:] for a in arrays),
        emulator.lengthscales,
        emulator.variance,
        "matern52",
        "interactions",
        False,
    )
    assert plain.emulator_given_runs(rest, x[:1], theta[0])[0][0] == pytest.approx(
        fit.left_out_mean[0], abs=1e-5
    )


@pytest.mark.parametrize("kernel", kernels.KERNELS)
@pytest.mark.parametrize(
    ("mean", "isotropic", "is_random"),
    [("constant", False, True), ("linear", True, False), ("interactions", False, False)],
)
def test_the_emulators_loss_is_its_likelihood_and_has_that_gradient(
    kernel, mean, isotropic, is_random
):
    rng = np.random.default_rng(0)
    x, theta = rng.uniform(size=(2, 25, 2))
    outputs = np.sin(3 * x[:, 0] + theta[:, 0]) + x[:, 1] * theta[:, 1] ** 2
    runs = GaussianEmulator(x, theta, outputs, None, None, None, kernel, mean, isotropic)
    likelihood = RestrictedLikelihood(runs, is_random)

    def plain_loss(logs):
        lengthscales, _, slopes = np.split(logs, likelihood.lengthscale_count + np.arange(2))
        penalty = ((lengthscales / 1.5) ** 2).sum() + ((slopes / 5) ** 2).sum()
        return penalty / 2 - likelihood.emulator(logs).log_marginal()

    first, second = rng.normal(0, 0.5, (2, len(likelihood.bounds)))
    first[likelihood.lengthscale_count] = -5
    loss, gradient = likelihood.loss(first)
    fall = loss - likelihood.loss(second)[0]
    assert fall == pytest.approx(plain_loss(first) - plain_loss(second), abs=1e-8)
    steps = 1e-5 * np.eye(len(first))
    slopes = [(plain_loss(first + step) - plain_loss(first - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-5)


def test_maximin_is_a_latin_hypercube_with_more_room():
    points = designs.maximin_hypercube(30, 3, np.random.default_rng(0))
    assert (np.arange(30) == np.sort(np.floor(30 * points), axis=0).T).all()
    assert pdist(points).min() > 1.5 * np.median(
        [pdist(stats.qmc.LatinHypercube(3, rng=s).random(30)).min() for s in range(9)]
    )


def test_pca_design_follows_correlated_inputs():
    rng = np.random.default_rng(0)
    inputs = rng.multivariate_normal([5, 500], [[1, 95], [95, 10_000]], 400)
    points = designs.along_principal_axes(inputs, designs.maximin_hypercube(40, 2, rng))
    assert np.corrcoef(points.T)[0, 1] > 0.85


@pytest.mark.parametrize(
    ("settings", "law"),
    [
        ({"prior": "normal", "mean": 1, "sd": 2, "bounds": (0, 3)}, stats.truncnorm(-0.5, 1, 1, 2)),
        (
            {"prior": "normal", "mean": 1, "sd": 2, "bounds": (None, 1)},
            stats.truncnorm(-np.inf, 0, 1, 2),
        ),
        ({"prior": "half_normal", "sd": 2}, stats.halfnorm(0, 2)),
        ({"prior": "lognormal", "median": 3, "sigma": 0.5}, stats.lognorm(0.5, 0, 3)),
        ({"prior": "gamma", "shape": 2, "scale": 169}, stats.gamma(2, 0, 169)),
        ({"prior": "uniform", "bounds": (1, 4)}, stats.uniform(1, 3)),
    ],
)
def test_priors_match_scipy_and_integrate_to_one_once_unconstrained(settings, law):
    prior, values = Prior.of(NamedPrior(**settings), "p"), law.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(prior.quantile([0.1, 0.5, 0.9]), values, atol=1e-12)
    np.testing.assert_allclose(Stack([prior]).log_density(values, np), law.logpdf(values))
    grid = np.linspace(-30, 15, 9001)
    for space in (
        Space({"p": prior}),
        *([Space({"p": prior.of_square_root()})] if prior.low >= 0 else []),
    ):
        assert np.trapezoid(np.exp(space.log_prior(grid[:, None])), grid) == pytest.approx(
            1, abs=1e-6
        )


@given(st.integers(0, 10**6), st.floats(0.005, 0.995))
def test_mixture_quantile_inverts_its_distribution(seed, level):
    rng = np.random.default_rng(seed)
    mixture = NormalMixture.of(rng.normal(0, 5, (4, 3)), rng.uniform(0.01, 2, (4, 3)))
    np.testing.assert_allclose(mixture.cdf(mixture.quantile(level)), level, atol=1e-4)


def test_crps_equals_its_integral():
    mixture = NormalMixture.of(np.array([[0.0], [2.0]]), np.array([[1.0], [0.3]]))
    pieces = ((-12, 0.7, 0), (0.7, 12, 1))
    area = sum(
        integrate.quad(lambda v, s=s: (mixture.cdf(v)[0] - s) ** 2, a, b)[0] for a, b, s in pieces
    )
    assert mixture.crps(np.array([0.7]))[0] == pytest.approx(area)


@given(st.integers(1, 300), st.integers(1, 9), st.integers(1, 40))
def test_each_row_is_in_one_block_and_conditioned_on_earlier_ones_only(count, size, distinct):
    points = np.random.default_rng(0).integers(distinct, size=(count, 2)).astype(float)
    table, seen = vecchia.neighbourhoods(points, size), []
    for neighbours, own in zip(table[:, :size], table[:, size:], strict=True):
        assert len(set(neighbours) & set(seen)) == (size if seen else 0)
        seen += list(own[own != vecchia.PADDING])
    assert sorted(seen) == list(range(count))


def test_the_smooth_fits_loss_has_the_gradient_that_it_gives():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2))
    given = (x, np.sin(x[:, 0]) * np.exp(x[:, 1]), rng.uniform(0.2, 1, 30))
    shape = np.append(rng.normal(0, 0.5, 7), [-3, -3])
    losses = [
        [smooth.marginal_loss(shape + sign * step, *given)[0] for step in 1e-4 * np.eye(9)]
        for sign in (1, -1)
    ]
    slopes = np.subtract(*losses) / 2e-4
    np.testing.assert_allclose(smooth.marginal_loss(shape, *given)[1], slopes, atol=1e-4)


def test_the_smooth_fit_levels_off_where_an_error_is_too_small_to_matter():
    def log_likelihood(log_sds):
        variance = 1 + np.exp(2 * log_sds[:, 0])
        return -20 * (np.log(variance) + 1.1 / variance) - log_sds[:, 1] ** 2 / 2

    points = np.random.default_rng(0).normal(0, 1, (500, 2))
    points[:, 0] = np.minimum(points[:, 0], 1.0)
    values = log_likelihood(points - [1.5, 0]) + 22
    fit = smooth.SmoothFit(points[:40], values[:40], np.ones(40))
    assert abs(fit(points) - values).max() < 0.02
