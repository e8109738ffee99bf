"""Likelihood, prediction and block deletion against plain linear algebra, for both solvers."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcal.gp.vecchia import PADDING, neighbourhoods
from jaxcal.model.likelihood import Likelihood
from jaxcal.model.predictor import Predictor
from jaxcal.model.rows import Prepared
from jaxcal.model.solvers import Dense, LowRank, Vecchia, low_rank
from jaxcal.model.sums import totals
from jaxcal.model.terms import base
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.errors import Discrepancy, Noise
from jaxcal.settings.model import Emulator
from tests import cases, plain

pytestmark = pytest.mark.usefixtures("float64")

CORRELATED = Noise(kind="correlated")
RUNS = Emulator(runs=24, mean="interactions")
MODELS = {
    "m1": {},
    "m1 correlated": {"noise": CORRELATED},
    "m2": {"emulator": RUNS},
    "m2 isotropic": {"emulator": Emulator(runs=24, mean="linear", isotropic=True, design="pca")},
    "m3": {"discrepancy": Discrepancy()},
    "m3 rich": {
        "discrepancy": Discrepancy(kernel="matern32", isotropic=False, mean="linear", rho=0.9)
    },
    "m3 orthogonal": {"discrepancy": Discrepancy(constraint="orthogonal", kernel="matern52")},
    "m3 scaled": {"discrepancy": Discrepancy(constraint="scaled"), "noise": CORRELATED},
    "m4": {"emulator": RUNS, "discrepancy": Discrepancy()},
    "m4 correlated": {"emulator": RUNS, "discrepancy": Discrepancy(rho=1.1), "noise": CORRELATED},
}
NEW = cases.inputs(18, seed=5, start="2020-03-07 01:00")  # among the field's times, and after


@cache
def built(name):
    assembly = cases.assembled(cases.problem(**MODELS[name]))
    point = np.random.default_rng(0).normal(0, 0.3, len(assembly.space.names))
    values = {key: float(value) for key, value in assembly.space.values(point).items()}
    return assembly, values | {"noise_sd": 0.07}


def separated(values, count=1):
    columns = {key: np.full(count, value) for key, value in values.items()}
    return {k: v for k, v in columns.items() if k not in "ab"}, {k: columns[k] for k in "ab"}


def changed(model, **changes):
    return model.with_output(0, replace(model.outputs[0], **changes))


def induced_at_every_row(model):
    """With all its rows for inducing points, the low-rank solver is exact."""
    (output,) = model.outputs
    inducing = {
        term.name: term.inducing_points(output.rows.sites[term.name], 1000, True)
        for term in output.low_rank
    }
    return changed(model, solver=LowRank(inducing))


def expected_log_likelihood(model, values):
    (output,) = model.outputs
    is_full = bool(output.code.terms) and output.code.is_full
    return (plain.full_log_likelihood if is_full else plain.conditional_log_likelihood)(
        output, values
    )


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_equals_the_plain_one(name):
    assembly, values = built(name)
    hyper, theta = separated(values, 5)
    theta["a"] += [0.0, 0.1, 0.1, -0.2, 0.0]  # these share a factorisation, and some repeat
    expected = [expected_log_likelihood(assembly.model, values | {"a": a}) for a in theta["a"]]
    np.testing.assert_allclose(
        Likelihood(assembly.model)(hyper, theta), expected, rtol=1e-8, atol=1e-7
    )


@pytest.mark.parametrize("name", ["m2", "m4"])
def test_full_and_conditional_likelihoods_differ_by_a_constant(name):
    assembly, values = built(name)
    full = assembly.model
    conditional = changed(full, code=replace(full.outputs[0].code, is_full=False), solver=Dense())
    hyper, theta = separated(values, 3)
    theta["b"] += [0.0, 0.3, -0.2]
    hyper["noise_sd"] *= [1.0, 2.0, 0.7]
    found = Likelihood(conditional)(hyper, theta)
    assert found[0] == pytest.approx(
        plain.conditional_log_likelihood(full.outputs[0], values), rel=1e-8
    )
    assert np.ptp(Likelihood(full)(hyper, theta) - found) < 1e-6 < np.ptp(found)


@pytest.mark.parametrize("name", ["m2", "m3 rich", "m3 orthogonal", "m3 scaled", "m4 correlated"])
def test_linear_solver_equals_the_plain_likelihood(name, monkeypatch):
    monkeypatch.setattr(low_rank, "_CHUNK", 20)  # several chunks, the last one padded
    assembly, values = built(name)
    found = Likelihood(induced_at_every_row(assembly.model))(*separated(values))[0]
    assert found == pytest.approx(expected_log_likelihood(assembly.model, values), rel=1e-4)


def with_neighbours(model, size, inducing):
    """`inducing` is a count; the emulator stays exact."""
    points = induced_at_every_row(model).outputs[0].solver.inducing
    points["discrepancy"] = model.outputs[0].rows.sites["discrepancy"].points[:inducing]
    return changed(model, solver=Vecchia(points, size))


@pytest.mark.parametrize("name", ["m3", "m3 rich", "m4"])
def test_two_blocks_of_neighbours_give_the_plain_likelihood_whatever_is_induced(name):
    assembly, values = built(name)
    model = with_neighbours(assembly.model, cases.ROWS // 2 + 3, inducing=3)
    found = Likelihood(model)(*separated(values))[0]
    assert found == pytest.approx(expected_log_likelihood(assembly.model, values), rel=1e-4)


def test_neighbours_give_the_product_of_conditional_densities():
    assembly, values = built("m3")
    model = with_neighbours(assembly.model, 7, inducing=4)
    (output,) = model.outputs
    mean, covariance = plain.moments(output, output.rows, values)
    x, few = output.rows.sites["discrepancy"].points, slice(4)
    length = values["discrepancy_lengthscale"]
    whole = values["discrepancy_sd"] ** 2 * plain.kernel("gaussian", x, x, length)
    carried = whole[:, few] @ np.linalg.solve(whole[few, few], whole[few])
    precision = np.zeros_like(covariance)
    for row in neighbourhoods(x, 7):
        for sign, index in ((1, row), (-1, row[:7])):
            block = np.ix_(*[index[index != PADDING]] * 2)
            precision[block] += sign * np.linalg.inv((covariance - carried)[block])
    expected = stats.multivariate_normal(mean, carried + np.linalg.inv(precision))
    found = Likelihood(model)(*separated(values))[0]
    assert found == pytest.approx(expected.logpdf(output.observed), rel=1e-6)


def predictor_and_truth(name, solver="as built"):
    assembly, values = built(name)
    (output,) = assembly.model.outputs
    predictor = Predictor(
        output,
        assembly.problem.simulator,
        assembly.reference.theta,
        *separated(values),
        Workspace(),
    )
    rows = predictor.rows(Prepared.of(predictor.simulator, NEW))
    both = jax.tree.map(lambda *parts: np.concatenate(parts), output.rows, rows)
    if solver == "linear":
        induced = induced_at_every_row(changed(assembly.model, rows=both)).outputs[0]
        predictor = replace(predictor, output=replace(induced, rows=output.rows))
    truth = plain.condition(
        *plain.moments(output, both, values), np.arange(cases.ROWS), output.observed
    )
    return predictor, rows, truth


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *(
            (n, "as built")
            for n in ("m1", "m1 correlated", "m3 rich", "m3 orthogonal", "m3 scaled")
        ),
        ("m4 correlated", "as built"),
        ("m4 correlated", "linear"),
    ],
)
def test_rows_and_sums_equal_gaussian_conditioning(name, solver):
    predictor, rows, (mean, covariance) = predictor_and_truth(name, solver)
    tolerance = 2e-3 if solver == "linear" else 1e-6
    means, variances = next(predictor.latent(rows))
    np.testing.assert_allclose(means[0], mean, rtol=tolerance)
    np.testing.assert_allclose(variances[0], np.diag(covariance), rtol=tolerance)
    groups = np.split(np.arange(len(NEW)), [5, 7])
    sums, variances, _ = totals(predictor, rows, groups)
    np.testing.assert_allclose(sums.mean(), [mean[g].sum() for g in groups], rtol=tolerance)
    joint = [covariance[np.ix_(g, g)].sum() for g in groups]
    np.testing.assert_allclose(variances["total"][0], joint, rtol=tolerance)


def test_a_long_sum_over_centroids_is_close_to_the_exact_one(monkeypatch):
    predictor = predictor_and_truth("m3")[0]
    many = cases.inputs(1500, seed=3)
    rows = predictor.rows(Prepared.of(predictor.simulator, many))
    merged = predictor.latent_sums(rows, [np.arange(1500)])
    monkeypatch.setattr(base, "EXACT_SUM_ROWS", 2000)
    mean, variances = predictor.latent_sums(rows, [np.arange(1500)])
    assert 0 < abs(merged[0] - mean).item() < 0.02 * variances["total"].item() ** 0.5
    assert merged[1]["total"] == pytest.approx(variances["total"], rel=0.01)


@pytest.mark.parametrize(
    ("name", "is_low_rank"), [("m1", False), ("m1 correlated", False), ("m4", False), ("m3", True)]
)
def test_block_deletion_equals_conditioning_on_the_rest(name, is_low_rank):
    assembly, values = built(name)
    model = induced_at_every_row(assembly.model) if is_low_rank else assembly.model
    fold, padded = [3, 4, 20], np.array([[3, 4, 20, 20]])
    hyper, theta = jax.tree.map(lambda column: column[0], separated(values))
    found = jax.jit(type(model).delete)(model, hyper, theta, padded, np.arange(4)[None] < 3)
    (output,) = model.outputs
    rest = np.setdiff1d(np.arange(cases.ROWS), fold)
    mean, covariance = plain.condition(
        *plain.moments(output, output.rows, values), rest, output.observed[rest]
    )
    np.testing.assert_allclose(found.errors[0, :3], output.observed[fold] - mean, atol=1e-6)
    np.testing.assert_allclose(found.variances[0, :3], np.diag(covariance), rtol=1e-5)
    density = stats.multivariate_normal(mean, covariance).logpdf(output.observed[fold])
    assert found.held_out[0] == pytest.approx(density, abs=1e-4)
