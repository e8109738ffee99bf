"""The log evidence of a fit, and how it moves with the width of the priors."""

import numpy as np

from jaxcal.gp.emulator import solved
from jaxcal.inference.importance import evidence_from
from jaxcal.inference.target import Draws
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.ties import Population
from jaxcal.posterior import Posterior
from jaxcal.summary import EvidenceSummary


def describe_evidence(posterior: Posterior, draws: Draws) -> EvidenceSummary | None:
    """None with sampled emulator hyperparameters, whose flat prior on the trend does not cancel."""
    if draws.evidence is None or posterior.problem.samples_emulator:
        return None
    # The full likelihood is that of the runs too; the evidence is of the field data given them.
    log_value = draws.evidence.log_value
    for output in posterior.model.outputs:
        log_value += float(output.observation.log_jacobians().sum())
        for emulator in output.having(RowEmulator):
            log_value -= emulator.is_full * float(solved(emulator.fitted)[1])
    points = draws.points.reshape(-1, draws.points.shape[-1])
    space = posterior.space
    members = {name for tie in space.ties if isinstance(tie, Population) for name in tie.members}
    is_member = [name in members for name in space.names]
    widths = {}
    for label, factor in (("half", 0.5), ("double", 2.0)):
        factors = np.where(is_member, 1.0, factor)
        stretched = space.untied_log_prior(points / factors) - np.log(factors).sum()
        ratio = evidence_from(stretched - space.untied_log_prior(points))
        widths[label] = {"log": log_value + ratio.log_value, "reliable": ratio.reliable}
    return {
        "log": log_value,
        "error": draws.evidence.error,
        "reliable": draws.evidence.reliable,
        "prior_width": widths,
    }
