"""Say when a question lies outside what the calibration has seen, or changes nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from jaxcal.analysis.forecast import Forecast
from jaxcal.arrays import Floats, spread_indices
from jaxcal.errors import JaxcalError
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.rows import Prepared
from jaxcal.model.terms import Discrepancy

_MOST_ROWS = 20_000  # of the calibration, among which a new row's nearest is looked for


def _beyond_the_discrepancy(forecast: Forecast) -> Iterator[str]:
    """A warning if new rows lie over a length scale from every observed one, or if the code that
    δ corrects is another."""
    output = forecast.fit.output
    name = forecast.fit.data.name
    for term in output.having(Discrepancy):
        if forecast.situation.scenario.is_new_code:
            yield (
                f"This scenario lies outside what the discrepancy of {name} has seen: that was "
                "learnt with the calibration's own simulator, and is carried over unchanged. Any "
                "further error of the changed one is not in the interval."
            )
        scales = [np.median(forecast.predictor.hyper[scale]) for scale in term.lengthscales]
        seen = np.asarray(output.rows.sites[term.name].points) / scales
        new = np.asarray(forecast.rows.sites[term.name].points) / scales
        tree = KDTree(seen[spread_indices(len(seen), _MOST_ROWS)])
        # A rough δ has gaps among its own rows, and its prior is known to hold in those.
        widest_gap = tree.query(tree.data, k=[min(tree.n, 2)])[0].max()
        if far := int((tree.query(new)[0] > max(widest_gap, 1)).sum()):
            yield (
                f"{far:,} of {len(new):,} rows lie outside what the discrepancy of {name} has "
                f"seen, by over a length scale in {', '.join(term.variables)}. There it is little "
                "more than its prior, and the code's real error may be larger."
            )


def _calibrated_outputs(forecast: Forecast) -> Floats | None:
    """Of the calibrated simulator at the new rows and the least-squares θ; None if it fails."""
    problem, situation = forecast.problem, forecast.situation
    code = direct_code(replace(problem, given_layout=forecast.predictor.output.code.layout))
    aside = forecast.workspace.aside()
    calibrated = replace(forecast.predictor, simulator=problem.simulator, workspace=aside)
    rows = (situation.inputs, situation.wanted, forecast.output_numbers, code.layout)
    try:
        prepared = Prepared.of(problem.simulator, *rows)
        return calibrated.with_code(code).at_reference(code.rows(prepared))
    except JaxcalError:
        return None


def _without_effect(forecasts: Sequence[Forecast]) -> Iterator[str]:
    """A warning if a changed simulator gives just what the calibrated one does."""
    if not (forecasts and forecasts[0].situation.scenario.is_new_code):
        return
    for forecast in forecasts:
        before = _calibrated_outputs(forecast)
        after = forecast.predictor.at_reference(forecast.rows)
        if before is None or not np.allclose(before, after, rtol=1e-12, atol=0):
            return
    names = ", ".join(forecast.fit.data.name for forecast in forecasts)
    yield (
        f"The scenario changes nothing: the simulator gives the same {names} at these rows as it "
        "does without it. Check that the change reaches the code."
    )


def warnings(forecasts: Sequence[Forecast]) -> Iterator[str]:
    """Of the outputs of one situation, which has live rows."""
    yield from _without_effect(forecasts)
    for forecast in forecasts:
        yield from _beyond_the_discrepancy(forecast)
