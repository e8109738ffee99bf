"""The log evidence of a fit, and how it moves with the width of the priors."""

from typing import Any

import numpy as np

from jaxcal.calibration.posterior import Posterior
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.inference.importance import evidence_from
from jaxcal.inference.target import Draws
from jaxcal.runtime.compute import jit


def runs_log_density(posterior: Posterior) -> float:
    """What the full likelihood holds beyond that of the field data given the runs."""
    model = posterior.model
    if model.emulator is None or model.form.likelihood != "full":
        return 0.0
    return float(jit(GaussianEmulator.log_marginal)(model.emulator))


def describe_evidence(posterior: Posterior, draws: Draws) -> dict[str, Any] | None:
    """None with sampled emulator hyperparameters, whose flat prior on the trend does not cancel."""
    if draws.evidence is None or posterior.model.form.emulator_lengthscales:
        return None
    log_value = draws.evidence.log_value - runs_log_density(posterior)
    points, space = draws.points.reshape(-1, draws.points.shape[-1]), posterior.space
    widths = {}
    for label, factor in (("half", 0.5), ("double", 2.0)):
        stretched = space.log_prior(points / factor) - points.shape[1] * np.log(factor)
        ratio = evidence_from(stretched - space.log_prior(points))
        widths[label] = {"log": log_value + ratio.log_value, "reliable": ratio.reliable}
    return {
        "log": log_value,
        "error": draws.evidence.error,
        "reliable": draws.evidence.reliable,
        "prior_width": widths,
    }
