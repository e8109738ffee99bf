"""The peers of the benchmarks are given the model that jaxcal calibrates."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.peer_model import NAMES, PeerModel
from benchmarks.plants import problem_of
from jaxcal.calibration.calibrate import calibrate
from jaxcal.runtime.workspace import Workspace


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore::jaxcal.errors.JaxcalWarning")  # five days are few
@pytest.mark.parametrize("name", ["m3", "m4"])
def test_its_likelihood_is_jaxcals_but_for_a_constant(name):
    problem = problem_of(name, data__end="2015-08-05", inference__method="map")
    fit = calibrate(problem, Workspace())
    peer, posterior = PeerModel.of(fit), fit.posterior(Workspace())
    rng = np.random.default_rng(0)
    values = {key: fit.draws[key].mean() * rng.uniform(0.97, 1.03, 4) for key in NAMES}
    expected = posterior.log_likelihood(posterior.space.points(values))
    found = []
    for row in zip(*values.values(), strict=True):
        moments = peer.moments(np, dict(zip(NAMES, row, strict=True)))
        found.append(stats.multivariate_normal.logpdf(peer.observed, *moments))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-3)
