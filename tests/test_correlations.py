"""Correlations between priors that keep their own bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from jaxcal.datasets.correlations import correlations_of
from jaxcal.model.constraints import Constraints
from jaxcal.model.layout import Layout
from jaxcal.model.parameters import space_of_theta, with_neighbours
from jaxcal.settings.priors import as_parameter

PRIORS = {
    "a": {"prior": "normal", "mean": 1, "sd": 2, "bounds": [0, None]},
    "between": {"prior": "uniform", "bounds": [0, 1]},
    "b": {"prior": "lognormal", "median": 3, "sigma": 0.5, "bounds": [1, 5]},
    "fixed": 2.0,
}
PARAMETERS = {name: as_parameter(given) for name, given in PRIORS.items()}


def test_each_keeps_its_prior_and_their_scores_are_correlated(float64):
    correlations = correlations_of({"b": {"a": -0.8, "fixed": 0.1}}, PARAMETERS)
    parameters = with_neighbours(PARAMETERS, correlations)
    layout = Layout.of(parameters, pd.DataFrame())
    space = space_of_theta(parameters, layout, Constraints((), layout), correlations)
    points = space.sample(np.random.default_rng(0), 20_000)
    values = space.values(points)
    shares = [
        stats.truncnorm(-0.5, np.inf, 1, 2).cdf(values["a"]),
        stats.truncnorm(*np.log([1 / 3, 5 / 3]) / 0.5, np.log(3), 0.5).cdf(np.log(values["b"])),
    ]
    np.testing.assert_allclose(np.cov(stats.norm.ppf(shares)), [[1, -0.8], [-0.8, 1]], atol=0.03)
    np.testing.assert_allclose(space.points(values), points, atol=1e-7)
    slopes = jax.jacfwd(lambda point: space.free_values(point, jnp))(points[0])
    steps = space.free_values(points[0] + 1e-6 * np.eye(3)) - space.free_values(points[0])
    np.testing.assert_allclose(slopes, steps.T / 1e-6, atol=1e-4)


def test_a_file_of_them_reads_with_or_without_the_names_of_its_rows(tmp_path):
    for text in (",B,A\na,0.5,1\nb,1,0.5\n", "b;a\r\n1;0,5\r\n0,5;1\r\n"):
        (tmp_path / "prior.csv").write_text(text)
        names, matrix = correlations_of(str(tmp_path / "prior.csv"), PARAMETERS)
        assert names == ["a", "b"] and matrix.tolist() == [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"a": {"bb": 0.5}}, "no parameter 'bb'. Did you mean 'b'"),
        ({"a": {"between": 0.5}}, "between must be one value, with a normal or lognormal prior"),
        ({"a": {"b": 1.5}}, "not positive definite"),
        ({"a": {"b": 0.5}, "b": {"a": 0.2}}, "differs from its mirror image"),
        (pd.DataFrame([[4, 1], [1, 4]], ["a", "b"], ["a", "b"]), "a has 4 with itself"),
        ([0.5], "correlations: expected a file, or a mapping"),
    ],
)
def test_faulty_ones_are_refused(given, message):
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.calibrate(lambda x, theta: x["u"], {"u": [1, 2]}, [1, 2], PRIORS, correlations=given)
