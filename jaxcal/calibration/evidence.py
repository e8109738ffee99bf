"""The log evidence of a fit, and how it moves with the width of the priors."""

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.importance import evidence_from
from jaxcal.inference.target import Draws, Evidence
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.space import Space
from jaxcal.model.ties import Population
from jaxcal.posterior import Posterior
from jaxcal.summary import EvidenceSummary


def _mean_ratio(space: Space, points: Floats, factors: Floats) -> Evidence:
    """Over the `points`, of the prior stretched by these `factors` to the prior itself."""
    stretched = space.untied_log_prior(points / factors) - np.log(factors).sum()
    return evidence_from(stretched - space.untied_log_prior(points))


def describe_evidence(posterior: Posterior, draws: Draws) -> EvidenceSummary | None:
    """None with sampled emulator hyperparameters, whose flat prior on the trend does not cancel."""
    if draws.evidence is None or posterior.problem.samples_emulator:
        return None
    # The full likelihood is that of the runs too; the evidence is of the field data given them.
    log_value = draws.evidence.log_value
    for output in posterior.model.outputs:
        log_value += float(output.observation.log_jacobians().sum())
        for emulator in output.having(RowEmulator):
            log_value -= emulator.is_full * float(emulator.fitted.log_marginal())
    points = draws.flat_points
    space = posterior.space
    members = {name for tie in space.ties if isinstance(tie, Population) for name in tie.members}
    is_member = [name in members for name in space.names]
    widths = {}
    for label, factor in (("half", 0.5), ("double", 2.0)):
        factors = np.where(is_member, 1.0, factor)
        ratio = _mean_ratio(space, points, factors)
        kept = Evidence(0.0, 0.0, True)
        if space.region:  # another share of the stretched prior lies within it
            kept = _mean_ratio(space, space.sample(np.random.default_rng(0), len(points)), factors)
        widths[label] = {
            "log": log_value + ratio.log_value - kept.log_value,
            "reliable": ratio.reliable and kept.reliable,
        }
    return {
        "log": log_value,
        "error": draws.evidence.error,
        "reliable": draws.evidence.reliable,
        "prior_width": widths,
    }
