"""Each sampler against a closed form, and `auto` against quadrature on hard posteriors."""

from dataclasses import replace

import numpy as np
import pytest

import jaxcal
from jaxcal.inference import coverage
from jaxcal.inference.curvature import approach_mode, find_mode
from jaxcal.inference.diagnostics import diagnose
from jaxcal.inference.importance import WeightedPoints, pareto_k
from jaxcal.inference.independence import Chains, proposer
from jaxcal.inference.learning import Learner
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.routes import sample
from jaxcal.inference.target import Goal, Target
from tests import cases, plain

X = cases.inputs()
Y = 1 + 0.5 * X["u"].to_numpy() + np.random.default_rng(3).normal(0, 0.2, len(X))
DESIGN = np.column_stack([np.ones(len(X)), X["u"]])


def assert_close(fit, name, mean, sd):
    row = fit.summary().loc[name]
    assert abs(row["mean"] - mean) < 4 * sd / row["ess_bulk"] ** 0.5
    assert row["sd"] == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize("method", ["auto", "independence", "nuts", "smc", "metropolis"])
def test_posterior_and_evidence_match_the_closed_form(method):
    mean, covariance, evidence = plain.linear_posterior(
        DESIGN, Y, np.array([1.0, 0]), [2, 2], 0.04 * np.eye(len(Y))
    )
    fit = jaxcal.calibrate(
        cases.line, X, Y, cases.LINE_PRIORS, noise={"sd": 0.2}, inference={"method": method}
    )
    assert fit.converged and fit.info["sampler"] == method.replace("auto", "independence")
    for index, name in enumerate("ab"):
        assert_close(fit, name, mean[index], covariance[index, index] ** 0.5)
    found = fit.info["evidence"]
    assert abs(found["log"] - evidence) < 4 * found["error"] < 0.2


def test_shared_factorisations_leave_the_posterior_exact():
    """With a discrepancy, 16 θ share each proposal of the noise; quadrature gives the truth."""
    unit = ((X - X.min()) / (X.max() - X.min())).to_numpy()
    delta, grid = 0.01 * plain.kernel("gaussian", unit, unit, 0.3), np.linspace(0.08, 0.4, 120)
    parts = [
        plain.linear_posterior(DESIGN, Y, np.array([1.0, 0]), [2, 2], delta + s**2 * np.eye(len(Y)))
        for s in grid
    ]
    means, covariances, logs = map(np.array, zip(*parts, strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    noise = {"sd": {"prior": "uniform", "bounds": [0.08, 0.4]}}
    fit = jaxcal.calibrate(
        cases.line,
        X,
        Y,
        cases.LINE_PRIORS,
        noise=noise,
        discrepancy={"sd": 0.1, "lengthscale": 0.3},
    )
    assert_close(fit, "noise_sd", weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5)
    slope = weights @ means[:, 1]
    assert_close(
        fit, "b", slope, (weights @ (covariances[:, 1, 1] + (means[:, 1] - slope) ** 2)) ** 0.5
    )


def gaussian(size, **options):
    return Target(
        size,
        log_prior=lambda p: np.zeros(len(p)),
        log_likelihood=lambda p: -0.5 * (p**2).sum(axis=1),
        sample_prior=lambda rng, count: rng.normal(size=(count, size)),
        **options,
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("block", "thinning"), [(3, 1), (200, 1), (300, 3)])
@pytest.mark.slow
def test_the_chains_keep_their_target_and_their_effective_size_is_true(block, thinning):
    """Plain resampling of so few, so poor proposals would be biased toward them."""
    rng, poor = np.random.default_rng(0), Proposal.evenly(np.ones((1, 1)), 4 * np.eye(1))
    runs = [Chains(gaussian(1), proposer(gaussian(1), poor, rng), rng, thinning) for _ in range(50)]
    chains = np.vstack([np.hstack([c._extend(block) for _ in range(300 // block)]) for c in runs])
    size = diagnose(chains).ess_bulk[0]
    assert abs(chains.mean()) < 4 / size**0.5 and chains.std() == pytest.approx(1, rel=0.03)
    assert size == pytest.approx(len(chains) / chains.mean(axis=1).var(), rel=0.3)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("is_dear", "share", "is_faulty"),
    [(False, 0.02, True), (True, 0.02, False), (True, 0.03, True)],
)
def test_a_dear_proposal_may_have_a_heavy_point_with_a_small_share(is_dear, share, is_faulty):
    def propose(count):
        weights = 1 + 0.01 * np.linspace(1 / count, 1, count) ** -0.9  # a Pareto tail
        weights[0] = share / (1 - share) * weights[1:].sum()
        return WeightedPoints(np.zeros((count, 1)), np.zeros(count), np.log(weights))

    chains = Chains(gaussian(1), propose, np.random.default_rng(0), is_dear=is_dear)
    chains._extend(500)
    assert ("Pareto k" in (chains.fault() or "")) == is_faulty


@pytest.mark.usefixtures("float64")
def test_a_false_peak_of_a_surrogate_is_tried_before_it_draws_the_proposals():
    target, peak = gaussian(2, costly=True), np.array([[3.0, 0.0]])
    mode = Mode(np.zeros(2), 0.0, np.eye(2), True)
    learner = Learner(target, [mode], None, np.random.default_rng(0))
    sound = learner.learn(Goal(400, 100_000))
    assert learner.proposal(sound)[1] is sound

    def with_peak(points):
        return np.logaddexp(target.log_likelihood(points), 5 - 2 * ((points - peak) ** 2).sum(1))

    false = sound._replace(target=replace(sound.target, log_likelihood=with_peak))
    proposal, mended = learner.proposal(false)
    assert len(mended.exact.points) > len(sound.exact.points)
    assert mended.target.log_likelihood(peak) == pytest.approx(-4.5, abs=0.1)
    assert (proposal.sample(np.random.default_rng(0), 2000)[:, 0] > 2.5).mean() < 0.1


@pytest.mark.parametrize(("cut", "found"), [(np.inf, None), (1.2, "of the posterior")])
def test_probes_reveal_a_tail_that_the_draws_lack(cut, found):
    rng, target = np.random.default_rng(0), gaussian(3)
    draws, points = rng.normal(size=(5000, 3)), 2 * rng.normal(size=(4000, 3))
    draws, heights = draws[draws[:, 0] < cut], target.log_density(points)
    probes = WeightedPoints(points, heights, 0.75 * heights)
    doubt = coverage.missed(draws, target.log_density(draws), probes, rng)
    assert found in doubt if found else doubt is None


def test_a_bias_lowers_the_effective_size():
    chains = np.random.default_rng(0).normal(size=(4, 5000, 1))
    assert 380 < diagnose(chains, bias=0.05).ess_bulk[0] < 400


HARD = {
    "two modes": (lambda x, t: t["a"] ** 2 + t["b"] * x["u"], (-3, 3)),
    "banana": (lambda x, t: t["a"] + t["b"] ** 2 + 0.5 * x["u"], (-3, 3)),
    "bound": (cases.line, (1.15, 3)),
}


@cases.expects("piles up")
@pytest.mark.parametrize("shape", HARD)
def test_auto_matches_quadrature_on_hard_posteriors(shape):
    code, bounds = HARD[shape]
    a, b = np.meshgrid(
        np.linspace(*bounds, 1501)[:-1] + np.ptp(bounds) / 3000, np.linspace(-4, 4, 801)
    )
    squares = sum(
        (y - code({"u": u}, {"a": a, "b": b})) ** 2 for u, y in zip(X["u"], Y, strict=True)
    )
    logs = -0.5 * (squares / 0.04 + (a - 0.3) ** 2 + b**2)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    priors = {
        "a": {"prior": "normal", "mean": 0.3, "sd": 1, "bounds": bounds},
        "b": {"prior": "normal", "mean": 0, "sd": 1},
    }
    fit = jaxcal.calibrate(code, X, Y, priors, noise={"sd": 0.2}, inference={"min_ess": 1000})
    assert fit.converged
    for name, grid in (("a", a), ("b", b)):
        mean = (weights * grid).sum()
        assert_close(fit, name, mean, (weights * (grid - mean) ** 2).sum() ** 0.5)
    assert any("piles up" in warning for warning in fit.warnings) == (shape == "bound")


@pytest.mark.usefixtures("float64")
def test_auto_recovers_from_a_useless_mode():
    target = Target(
        1,
        log_prior=lambda p: -0.5 * p[:, 0] ** 2,
        log_likelihood=lambda p: np.where(p[:, 0] < 3, -50 * (p[:, 0] + 1) ** 2, -np.inf),
        sample_prior=lambda rng, count: rng.normal(size=(count, 1)),
        costly=True,
    )
    astray = Mode(np.array([5.0]), 0.0, np.array([[1e-6]]), True)
    draws = sample(
        target, [astray], ["learnt", "tempered", "smc"], Goal(400, 40_000), np.random.default_rng(0)
    )
    assert not draws.warnings
    assert draws.points.mean() == pytest.approx(-100 / 101, abs=0.02)


def test_mode_search_finds_a_badly_scaled_gaussian():
    covariance = np.array([[1e-8, 9e-6], [9e-6, 1e-2]])
    precision = np.linalg.inv(covariance)
    mode = find_mode(lambda p: -0.5 * (((p - 1) @ precision) * (p - 1)).sum(axis=1), np.zeros(2))
    assert mode.converged and mode.log_density > -0.02
    np.testing.assert_allclose(mode.covariance, covariance, rtol=0.02)


def test_secants_near_a_mode_from_few_values_and_stop_sooner_at_a_known_one():
    root = np.random.default_rng(0).normal(size=(10, 10)) + 4 * np.eye(10)
    counts = []

    def log_density(points):
        counts[-1] += len(points)
        white = (points - 1) @ root
        return -(np.cosh(white / 4) - 1).sum(axis=1) * 16

    def counted(search, *arguments, **options):
        counts.append(0)
        return search(log_density, np.zeros(10), *arguments, **options)

    mode = counted(find_mode, covariance=np.eye(10) / 25)
    near = counted(approach_mode, np.eye(10) / 25)
    again = counted(approach_mode, np.eye(10) / 25, known=[mode])
    assert near.log_density > -0.5 and mode.holds(again.point, again.log_density)
    assert counts[2] < counts[1] < counts[0] / 2


def test_diagnostics_match_arviz_and_reject_stuck_chains():
    import arviz
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, 1000)), axis=1)
    found = diagnose(chains[..., None])
    assert found.ess_bulk[0] == pytest.approx(float(arviz.ess(chains)), rel=0.05)
    assert found.r_hat[0] == pytest.approx(float(arviz.rhat(chains)), abs=1e-4)
    assert not diagnose(np.ones((4, 500, 1))).passed(10).any()
    assert not diagnose((chains + np.arange(4)[:, None])[..., None]).passed(1).any()


def test_pareto_k_recovers_a_known_tail():
    uniform = np.random.default_rng(0).uniform(size=100_000)
    assert pareto_k(-0.8 * np.log(uniform)) == pytest.approx(0.8, abs=0.12)
