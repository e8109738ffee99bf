"""A prior over places, against the closed form of a linear code."""

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.runtime.workspace import working
from tests import cases, plain

PLACES = pd.DataFrame(np.random.default_rng(0).uniform(0, 500, (6, 2)), columns=["east", "north"])
PRIOR = {"prior": "normal", "mean": 1.0, "sd": 2.0, "kernel": "matern32", "lengthscale": 250}


def covariance(lengthscale=250):
    return 4 * plain.kernel("matern32", PLACES.to_numpy(), PLACES.to_numpy(), lengthscale)


def at_cells(x, theta):
    return theta["k"][x["cell"].astype(int)]


def test_unmeasured_places_are_kriged_and_the_prior_is_stored(tmp_path):
    cells, y = np.array([0, 0, 2, 2, 3, 3]), np.array([2.1, 1.9, -1.0, -0.8, 0.4, 0.6])
    fit = jaxcal.calibrate(
        at_cells,
        {"cell": cells},
        y,
        {"k": PRIOR | {"at": PLACES.to_numpy()}},
        noise={"sd": 0.2},
        inference={"min_ess": 2000},
    )
    cross = covariance()[:, cells]
    gain = cross @ np.linalg.inv(cross[cells] + 0.04 * np.eye(len(y)))
    sds = np.sqrt(np.diag(covariance() - gain @ cross.T))
    assert fit.converged
    assert (abs(fit.summary()["mean"] - 1 - gain @ (y - 1)) < 0.1 * sds).all()
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.07)
    (tie,) = jaxcal.load(fit.save(tmp_path, report=False))._fit.problem.theta_space.ties
    np.testing.assert_allclose(tie.root @ tie.root.T, covariance(), atol=1e-6)


def space_of(folder, text, **keys):
    config = cases.write_project(folder)
    (folder / "cells.csv").write_text(text)
    prior = PRIOR | {"at": "cells.csv"} | keys
    prior = {key: value for key, value in prior.items() if value is not None}
    with working() as workspace:
        return build_problem(load_config(config, {"parameters.k": prior}), workspace).theta_space


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (PLACES.to_csv(index=False), {}),
        (PLACES.to_csv(index_label="cell"), {}),
        (PLACES.to_csv(index=False, header=False, sep=" "), {}),
        (
            PLACES.set_axis(["X", "Y"], axis=1)
            .assign(zone=7, name="w")
            .to_csv(sep=";", decimal=","),
            {},
        ),
        (PLACES.assign(depth=3, area=9).to_csv(), {"columns": ["east", "north"]}),
    ],
    ids=["plain", "numbered", "no header", "x and y", "named"],
)
def test_ordinary_files_give_the_same_places(text, keys, tmp_path):
    (tie,) = space_of(tmp_path, text, **keys).ties
    np.testing.assert_allclose(tie.root @ tie.root.T, covariance(), atol=1e-6)


def test_a_lognormal_field_with_a_length_for_each_axis(tmp_path):
    keys = {"prior": "lognormal", "mean": None, "sd": None, "median": 3.0, "sigma": 2.0}
    space = space_of(tmp_path, PLACES.to_csv(index=False), lengthscale=[100, 900], **keys)
    logs = np.log(space.free_values(space.sample(np.random.default_rng(0), 20_000))[:, -6:])
    np.testing.assert_allclose(logs.mean(axis=0), np.log(3), atol=0.06)
    np.testing.assert_allclose(np.cov(logs.T), covariance(np.array([100, 900])), atol=0.2)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x,y\n0,0\n1,\n", {}, "parameters.k.at: data row 2 lacks a coordinate"),
        ("x,y\n0,0\n1,north\n", {}, "cells.csv, line 3, column 'y'"),
        ("p,q,r,s\n5,5,5,5\n7,7,7,7\n", {}, "Name the coordinates"),
        ("x,y\n0,0\n1,1\n", {"columns": ["z"]}, "no column 'z'"),
        ("x,y\n0,0\n1,1\n", {"lengthscale": [1, 2, 3]}, "lengthscale has 3 values"),
        ("x,y\n0,0\n1,1\n", {"lengthscale": None}, "lengthscale: this key is required"),
        ("x,y\n0,0\n1,1\n", {"bounds": [0, 1]}, "with no bounds"),
        ("x,y\n0,0\n1,1\n", {"size": 2}, "size or at, not both"),
        ("", {"at": "absent.csv"}, "parameters.k.at: .*absent.csv"),
    ],
)
def test_faults_are_named(text, keys, message, tmp_path):
    with pytest.raises(jaxcal.InputError, match=message):
        space_of(tmp_path, text, **keys)
