"""Totals over periods, from the joint predictive distribution of their rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcal.analysis.forecast import QUANTILES, Forecast
from jaxcal.arrays import Columns, Floats, Indices, Mask
from jaxcal.data import devices, has_time
from jaxcal.errors import InputError, suggestion
from jaxcal.model import sums
from jaxcal.model.mixture import Mixture, NormalMixture
from jaxcal.model.predictor import BY_SOURCE

PERIODS = {"day": "D", "month": "M", "year": "Y", "all": None}
EXCEEDANCE = {"p50": 0.5, "p90": 0.1, "p99": 0.01}
SOURCES = ("parameters", "emulator", "discrepancy", "noise", "weather")
TYPICAL_YEAR, LIFETIME = "any year", "lifetime"

_LONGEST_DAYS = {"day": 1.1, "month": 32, "year": 367, "all": np.inf}
_WHOLE_YEAR = 0.97
_MOST_SLOTS = 2_000_000


def _variance_parts(mixture: Mixture, variances: Mapping[str, Floats]) -> Floats:
    """Sum × source. Parts that the data tie together split their joint variance pro rata."""
    mean = {part: values.mean(axis=0) for part, values in variances.items()}

    def split(total: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        first, second = np.maximum(first, 0), np.maximum(second, 0)
        share = first / np.maximum(first + second, 1e-300)
        return total * share, total * (1 - share)

    latent, noise = split(np.maximum(mean["total"], 0), mean["latent"], mean["noise"])
    emulator, discrepancy = split(latent, mean["emulator"], mean["discrepancy"])
    drawn = np.minimum(mean["drawn"], mixture.between())
    parts = [mixture.between() - drawn, emulator + drawn, discrepancy, noise, 0 * noise]
    return np.column_stack(parts)


def _describe(mixture: Mixture, parts: Floats, factor: float, lowest: float) -> pd.DataFrame:
    columns = {"mean": mixture.mean(), "sd": mixture.sd()}
    columns |= {name: mixture.quantile(at) for name, at in (QUANTILES | EXCEEDANCE).items()}
    shares = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
    table = (factor * pd.DataFrame(columns)).clip(lower=lowest)
    return table.assign(**{f"share_{name}": shares[:, i] for i, name in enumerate(SOURCES)})


def _working_slots(forecast: Forecast, first: pd.Timestamp, last: pd.Timestamp) -> float:
    """How many rows a full record would have from `first` to before `last`, idle ones apart."""
    step, index = pd.Timedelta(seconds=forecast.new.step_seconds or 1.0), forecast.new.table.index
    stride = max(int((last - first) / step / _MOST_SLOTS), 1)
    start = first + (index[len(index) // 2] - first) % step
    slots = pd.date_range(start, last, freq=stride * step, inclusive="left")
    return stride * float((~forecast.simulator.domain.is_idle(slots)).sum()) if len(slots) else 0.0


def _completeness(forecast: Forecast, periods: pd.Index, owner: Indices, counted: Mask) -> Floats:
    """The share of each period's working time that its total covers."""
    index, step = forecast.new.table.index, forecast.new.step_seconds
    if not (has_time(forecast.new.table) and step):
        return np.bincount(owner, counted) / np.bincount(owner)
    if isinstance(periods, pd.PeriodIndex):
        options = {"ambiguous": True, "nonexistent": "shift_forward"}
        ends = [
            [p.start_time.tz_localize(index.tz, **options) for p in (q, q + 1)] for q in periods
        ]
    else:
        ends = [[index.min(), index.max() + pd.Timedelta(seconds=step / 2)]]
    expected = np.array([_working_slots(forecast, *pair) for pair in ends])
    expected *= len(devices(forecast.new.table)) if forecast.simulator.domain.needs_time else 1
    present = np.bincount(owner, counted & ~forecast.simulator.domain.is_idle(index))
    return np.where(expected > 0, np.minimum(present / np.maximum(expected, 1), 1.0), 1.0)


def _counted(forecast: Forecast, owner: Indices) -> Mask:
    """In a period with measurements, only measured rows: so both totals cover the same rows."""
    observed, counted = forecast.uncensored, forecast.known.copy()
    if observed is not None:
        unmeasured = forecast.live[np.isnan(observed[forecast.live])]
        measured = np.setdiff1d(forecast.live, unmeasured)
        left_out = unmeasured[np.isin(owner[unmeasured], owner[measured])]
        counted[left_out] = False
        if len(left_out):
            forecast.warn(
                f"{len(left_out)} rows without a measurement are left out of the totals, to match "
                "`observed`. Ignore the measurements (--no-observed) to count them."
            )
    return counted


def _any_year(mixture: Mixture, parts: Floats, whole: Mask) -> tuple[Mixture, Floats]:
    shares = parts[whole].mean(axis=0)
    shares[-1] = mixture.mean()[whole].var()
    return mixture.take(whole).pooled(), shares[None]


def _warn(forecast: Forecast, table: pd.DataFrame) -> None:
    fit, residuals = forecast.fit, forecast.fit.summary["residuals"]
    for fault in fit.whole.noise_faults.get(fit.data.name, [])[:1]:
        forecast.warn(
            f"These totals of {fit.data.name} cannot be trusted, since the model of its noise "
            f"failed its check. {fault}"
        )
    if residuals["correlated"] and not fit.output.markov:
        forecast.warn(
            "These totals are too certain: the fit assumes white noise, but its residuals are "
            f"correlated ({residuals['autocorrelation']:.2f} from row to row). Calibrate with "
            "noise.kind: correlated."
        )
    short = table[table["complete"] < 0.995]
    if len(short):
        worst = short.loc[short["complete"].idxmin()]
        forecast.warn(
            f"{len(short)} of {len(table)} periods have gaps, which are not filled; the worst, "
            f"{worst['period']}, is {worst['complete']:.0%} complete. See the column `complete`."
        )


def _over_periods(
    forecast: Forecast, groups: list[Indices], busy: Indices, count: int
) -> tuple[Mixture, Columns]:
    """Of `count` periods, of which the `busy` ones have these `groups` of rows. The figures of
    the others only hold their place."""
    if not len(busy):
        nothing = np.zeros((1, count))
        variances: Columns = dict.fromkeys([*dict(BY_SOURCE), "drawn"], nothing)
        return NormalMixture.of(nothing, nothing), variances
    predictor, rows = forecast.predictor, forecast.rows
    groups, added = forecast.ceiling.split(predictor, rows, groups)
    mixture, variances, note = sums.totals(predictor, rows, groups)
    forecast.workspace.notes += filter(None, [note])
    mixture = mixture.shifted(added) if added.any() else mixture
    variances["drawn"] = sums.variance_of_drawn_errors(predictor, rows, groups)[None]
    places = np.searchsorted(busy, np.arange(count)).clip(max=len(busy) - 1)
    return mixture.take(places), {part: own[:, places] for part, own in variances.items()}


def totals(forecast: Forecast, period: str, is_lifetime: bool = False) -> pd.DataFrame:
    """If the rows are a system's lifetime, a last line sums its years."""
    new, domain, live = forecast.new, forecast.simulator.domain, forecast.live
    if period not in PERIODS:
        raise InputError(f"total: '{period}' is not a period. {suggestion(period, PERIODS)}")
    if period != "all" and not has_time(new.table):
        raise InputError(f"Totals by {period} need time stamps. Use the total of all rows.")
    if domain.needs_time and not new.step_seconds:
        raise InputError(
            "Totals need the time step, which one row cannot show. Set data.time.step."
        )
    if domain.needs_time and (new.step_seconds or 0) > 86400 * _LONGEST_DAYS[period]:
        raise InputError(f"total: each row is longer than a {period}. Choose a longer period.")
    owner, periods = np.zeros(len(new.table), int), pd.Index(["all"])
    if period != "all":
        local = new.table.index.tz_localize(None).to_period(PERIODS[period])
        owner, periods = pd.factorize(local, sort=True)
    counted = _counted(forecast, owner)
    members = np.flatnonzero(counted[live])
    busy, starts = np.unique(owner[live[members]], return_index=True)
    mixture, variances = _over_periods(forecast, np.split(members, starts[1:]), busy, len(periods))
    factor, unit = domain.total_factor(new.step_seconds or 0.0)
    scaling = (factor * forecast.size, domain.lowest_output)
    parts = _variance_parts(mixture, variances)
    table = _describe(mixture, parts, *scaling)
    table.loc[~table.index.isin(busy)] = 0.0
    if len(live) and forecast.ceiling.exists:
        limits = np.broadcast_to(forecast.ceiling.at(members).max(axis=0), len(members))
        most = scaling[0] * np.bincount(owner[live[members]], limits, len(periods))
        for name in ("mean", *QUANTILES, *EXCEEDANCE):
            table[name] = np.minimum(table[name], most)
    table.insert(0, "period", periods.astype(str))
    if forecast.uncensored is not None:
        measured = pd.Series(np.where(counted, forecast.uncensored, np.nan))
        unmatched = np.bincount(
            owner[live], counted[live] & measured.isna().to_numpy()[live], len(periods)
        )
        table["observed"] = (factor * measured.groupby(owner).sum(min_count=1)).mask(unmatched > 0)
    table["rows"] = np.bincount(owner, counted).astype(int)
    table["complete"] = _completeness(forecast, periods, owner, counted)
    _warn(forecast, table)
    whole = (table["complete"] >= _WHOLE_YEAR).to_numpy() & table.index.isin(busy)
    if period == "year" and is_lifetime:
        table = pd.concat(
            [table, totals(forecast, "all").assign(period=LIFETIME)], ignore_index=True
        )
    elif period == "year" and whole.sum() > 1:
        extra = _describe(*_any_year(mixture, parts, whole), *scaling)
        average = {
            "rows": int(table["rows"][whole].mean()),
            "complete": table["complete"][whole].mean(),
        }
        table = pd.concat([table, extra.assign(period=TYPICAL_YEAR, **average)], ignore_index=True)
        forecast.workspace.notes.append(
            f"'{TYPICAL_YEAR}' pools {whole.sum()} whole weather years, so it holds their spread"
            + (
                f", and {domain.change_over_years} between them."
                if domain.change_over_years
                else "."
            )
        )
    return table.assign(unit=unit or forecast.fit.data.unit)
