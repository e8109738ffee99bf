"""Joint draws of the outputs at new rows, with the parameters that made them."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcal.analysis import novelty
from jaxcal.analysis.forecast import Forecast
from jaxcal.analysis.situation import Situation
from jaxcal.arrays import Columns, Floats, Mask
from jaxcal.data import has_time, label_columns, place_in_words, visible
from jaxcal.errors import InputError, Topic
from jaxcal.model.paths import draw_paths
from jaxcal.questions.draws import Draws
from jaxcal.questions.names import label_name

if TYPE_CHECKING:
    import xarray as xr


class Paths(NamedTuple):
    outputs: Columns  # path × new row; NaN where a row lacks an input, or the code failed
    theta: Columns  # by flat names, with a value for each path

    def at(self, rows: Mask) -> "Paths":
        return Paths({name: values[:, rows] for name, values in self.outputs.items()}, self.theta)


def _of_output(forecast: Forecast, draws: Draws, noise: bool) -> Floats:
    values = np.tile(np.where(forecast.known, 0.0, np.nan), (draws.paths, 1))
    if not len(forecast.live):
        return values
    name = forecast.fit.data.name

    def streams(purpose: str) -> np.random.Generator:
        return forecast.problem.random(f"paths of {name}, {purpose}")

    drawn = draw_paths(forecast.predictor, forecast.rows, draws.repeats, noise, streams)
    limits = forecast.ceiling.limits
    drawn = np.minimum(drawn[: draws.paths], limits[draws.origins % len(limits)])
    has_failed = np.isnan(drawn).any(axis=1)
    if has_failed.all():
        worst = forecast.live[np.isnan(drawn).sum(axis=0).argmax()]
        place = place_in_words(forecast.new.table.index[worst])
        raise InputError(
            f"The simulator gives no {name} {place} of the new data, so no path is whole. "
            "Check that row's inputs and labels, and any change to the simulator."
        )
    if has_failed.any():
        forecast.warn(
            f"The simulator failed in {has_failed.mean():.0%} of the paths of {name}, which hold "
            "NaN. If it fails where its output is extreme, the others understate the extremes."
        )
    values[:, forecast.live] = forecast.size * drawn
    return np.maximum(values, forecast.simulator.domain.lowest_output)


def paths_in(
    situation: Situation, names: Collection[str], draws: Draws, noise: bool = False
) -> Paths:
    """Of the outputs with these `names`. With `noise`, of their measurements."""
    fit = situation.fit
    outputs = [output for output in fit.outputs if output.data.name in names]
    forecasts = [Forecast(output, situation, draws.chosen) for output in outputs]
    if len(situation.live):
        situation.workspace.warn(Topic.PREDICTION, *novelty.warnings(forecasts))
    values = {own.fit.data.name: _of_output(own, draws, noise) for own in forecasts}
    return Paths(values, fit.values_at(draws.chosen[draws.origins])[1])


def as_dataset(paths: Paths, situation: Situation) -> "xr.Dataset":
    import xarray as xr

    fit, table = situation.fit, situation.new.table
    by_row: dict[str, Any] = {name: own.to_numpy() for name, own in visible(table).items()}
    for column in label_columns(table):
        by_row.setdefault(label_name(column, fit.data), table[column].to_numpy(object))
    if has_time(table):
        by_row["time"] = table.index.tz_convert(None).to_numpy()
    coordinates = {name: ("row", values) for name, values in by_row.items()}
    coordinates |= {name: ("draw", paths.theta[name]) for name in fit.draws if name in paths.theta}
    for name in ("draw", "row", *paths.outputs):
        coordinates.pop(name, None)
    units = dict(zip(fit.data.names, fit.data.units, strict=True))
    variables = {
        name: (("draw", "row"), values, {"units": units[name]} if units[name] else {})
        for name, values in paths.outputs.items()
    }
    return xr.Dataset(variables, coordinates)
