"""Sums of Ornstein-Uhlenbeck processes in time, exactly and in linear time.

Row i sees `loading[i] @ state(time[i])`, where each state has unit variance and its own
time scale. Rows must be in order of time, except in `covariance`. If they have a `series`, each
has states of its own, and the order is that of series and then of time.

Over a step Δt the states decay by a = exp(−Δt / τ), and gain independent variance 1 − a². With
loading h and white noise of variance v, Kalman's filter (Särkkä and Solin 2019, chapter 10) is

    predict:  m ← a m,    P ← a P aᵀ + diag(1 − a²)
    update:   s = hᵀ P h + v,    g = P h / s,    m ← m + g (y − hᵀ m),    P ← P − g s gᵀ.

The innovations y − hᵀ m are independent with variances s, so dividing by √s whitens the data.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcal.arrays import Array
from jaxcal.gp import recurrences
from jaxcal.gp.recurrences import decaying_sums, product
from jaxcal.runtime.schedule import as_one_kernel


class Process(NamedTuple):
    time: Array
    loading: Array
    timescales: Array
    series: Array | None = None  # a number for each row

    @classmethod
    def sum_of(cls, parts: Sequence["Process"]) -> "Process":
        """Of independent processes at the same times."""
        _, loadings, timescales, _ = zip(*parts, strict=True)
        return cls(parts[0].time, jnp.hstack(loadings), jnp.hstack(timescales), parts[0].series)

    def take(self, rows: Array | slice) -> "Process":
        series = None if self.series is None else self.series[rows]
        return Process(self.time[rows], self.loading[rows], self.timescales, series)

    def followed_by(self, other: "Process") -> "Process":
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self, other)
        return both._replace(timescales=self.timescales)

    def order(self) -> Array:
        """That in which a filter must take the rows."""
        if self.series is None:
            return jnp.argsort(self.time, stable=True)
        return jnp.lexsort((self.time, self.series))

    def correlation(self, other: "Process") -> Array:
        """Row × state: between each row's states and those in the same row of the `other`."""
        fading = jnp.exp(-jnp.abs(self.time - other.time)[:, None] / self.timescales)
        if self.series is None or other.series is None:
            return fading
        return fading * jnp.equal(self.series, other.series)[:, None]

    def decay(self, before: "Process | None" = None) -> Array:
        """From the row before each. `before` is the one row that precedes them all, if any."""
        first = self.take(slice(1)) if before is None else before
        return self.correlation(first.followed_by(self.take(slice(-1))))


class Filter(NamedTuple):
    """Where a Kalman filter stands, with one column of means for each data column."""

    row: Process
    covariance: Array
    means: Array

    @classmethod
    def before(cls, process: Process, columns: int) -> "Filter":
        states = len(process.timescales)
        return cls(process.take(slice(1)), jnp.eye(states), jnp.zeros((states, columns)))


def covariance(process: Process) -> Array:
    lag = jnp.abs(process.time[:, None] - process.time[None, :])
    pairs = zip(process.loading.T, process.timescales, strict=True)
    total = jnp.asarray(sum(jnp.outer(own, own) * jnp.exp(-lag / scale) for own, scale in pairs))
    return total if process.series is None else total * (process.series[:, None] == process.series)


def _advance(spread: Array, decay: Array) -> Array:
    return spread * decay[..., :, None] * decay[..., None, :] + (
        (1 - decay**2)[..., None] * jnp.eye(decay.shape[-1])
    )


def _links(decay: Array, loading: Array, gain: Array) -> Array:
    """Row × state × state: what each step's means keep of the last ones."""
    return (jnp.eye(decay.shape[1]) - gain[:, :, None] * loading[:, None]) * decay[:, None]


def _gains(decay: Array, loading: Array, noise: Array, start: Array) -> tuple[Array, Array, Array]:
    def step(spread: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        decay, loading, noise = row
        spread = _advance(spread, decay)
        shared = (spread * loading).sum(axis=1)
        variance = (shared * loading).sum() + noise
        spread -= shared[:, None] * shared / variance
        return spread, (shared / variance, variance, spread)

    rows = (decay, loading, noise)

    def spreads() -> Array:
        """From what each step makes of a state that is known exactly. The first is of the `start`,
        whose rows may have no variance of their own."""
        known = jnp.zeros((len(noise), *start.shape)).at[0].set(start)
        gain, variance, spread = jax.vmap(step)(known, rows)[1]
        seen = decay * loading
        information = seen[:, :, None] * seen[:, None] / variance[:, None, None]
        return recurrences.riccati(_links(decay, loading, gain), spread, information)

    gain, variance, filtered = recurrences.scan(step, start, rows, spreads)[1]
    return gain, variance, filtered


def _update(means: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
    decay, loading, gain, values = row
    means = decay[:, None] * means
    innovation = values - (loading[:, None] * means).sum(axis=0)
    return means + gain[:, None] * innovation, innovation


def _means(start: Array, decay: Array, loading: Array, gain: Array, columns: Array) -> Array:
    """After each `_update`."""
    links = _links(decay, loading, gain)
    inputs = jnp.asarray(gain[:, :, None] * columns[:, None])
    return recurrences.linear(links, inputs.at[0].add(product(links[0], start)))


@as_one_kernel
def _filtered(
    decay: Array, loading: Array, noise: Array, columns: Array, spread: Array, means: Array
) -> tuple[Array, Array, Array, Array]:
    """It returns none of its arguments as they are, on which XLA would abort."""
    gain, variance, filtered = _gains(decay, loading, noise, spread)
    rows = (decay, loading, gain, columns)
    means, innovations = recurrences.scan(_update, means, rows, partial(_means, means, *rows))
    return innovations / jnp.sqrt(variance)[:, None], variance, filtered[-1], means


def whiten(
    process: Process, noise: Array, columns: Array, start: Filter
) -> tuple[Array, Array, Filter]:
    """The whitened columns, each row's innovation variance, and the filter to go on from."""
    white, variance, spread, means = _filtered(
        process.decay(start.row), process.loading, noise, columns, start.covariance, start.means
    )
    return white, variance, Filter(process.take(slice(-1, None)), spread, means)


def simulated(process: Process, normals: Array) -> Array:
    """Row × draw, for rows in any order. `normals` are row × state × draw, or wider."""
    order = process.order()
    process = process.take(order)
    decay = jnp.asarray(process.decay()).at[0].set(0.0)
    shocks = jnp.sqrt(1 - decay**2)[..., None] * normals[:, : decay.shape[1]]
    states = decaying_sums(decay[..., None], shocks)
    return (process.loading[..., None] * states).sum(axis=1)[jnp.argsort(order)]


def _sort_keys(first: Process, second: Process) -> tuple[Array, Array]:
    """For the rows of each, numbers that rise in the filter's order."""
    if first.series is None or second.series is None:
        return first.time, second.time
    times = jnp.concatenate([first.time, second.time])
    start, span = times.min(), 2 * jnp.ptp(times) + 1e-300
    return first.series + (first.time - start) / span, second.series + (second.time - start) / span


def weighted_sum(process: Process, field: Process) -> tuple[Array, Array]:
    """For the sum over `process`'s rows: its covariance with each field row, and its variance."""
    if process.series is not None:
        process = process.take(process.order())
    time, loading = process.time, process.loading
    decay = process.decay()
    earlier = decaying_sums(decay, loading)
    later = decaying_sums(jnp.roll(decay, -1, axis=0), loading, reverse=True)
    method = "compare_all" if len(time) < 32 else "scan"
    following = jnp.searchsorted(*_sort_keys(process, field), side="right", method=method)

    def reach(sums: Array, index: Array) -> Array:
        inside = jnp.clip(index, 0, len(time) - 1)
        fading = field.correlation(process.take(inside))
        return jnp.where((index == inside)[:, None], sums[inside] * fading, 0.0)

    cross = (field.loading * (reach(earlier, following - 1) + reach(later, following))).sum(axis=1)
    return cross, (loading * (2 * earlier - loading)).sum()


def smooth_sums(
    field: Process, noise: Array, columns: Array, new: Process, group: Array, groups: int
) -> tuple[Array, Array]:
    """Condition sums of new rows on each field column: their means, and their variance.

    `group` says which sum each new row joins; groups must not interleave within a series. The
    filter runs forwards through both kinds of row, and Rauch, Tung and Striebel's smoother back.
    """
    known = len(field.time)
    merged = field.followed_by(new)
    order = merged.order()
    merged, is_new = merged.take(order), order >= known
    source = jnp.minimum(order, known - 1)
    target = jnp.where(is_new, group[jnp.maximum(order - known, 0)], groups)
    states = merged.loading.shape[1]
    decay = merged.decay()
    gain, _, filtered = _gains(
        decay, merged.loading, jnp.where(is_new, jnp.inf, noise[source]), jnp.eye(states)
    )

    def forward(means: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        *step, number = row
        means = _update(means, (*step, columns[number]))[0]
        return means, means

    start: Array = jnp.zeros((states, columns.shape[1]))
    steps = (decay, merged.loading, gain)
    means = recurrences.scan(
        forward, start, (*steps, source), lambda: _means(start, *steps, columns[source])
    )[1]

    onward = jnp.concatenate([decay[1:], jnp.zeros((1, states))])
    predicted = _advance(filtered, onward)
    back = (filtered * onward[:, None, :]) @ recurrences.inverse(predicted)
    weights = jnp.where(is_new[:, None], merged.loading, 0.0)

    def backward(later: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        later_means, later_spread, tail, later_group = later
        mean, spread, prediction, step, link, weight, number = row
        mean = mean + link @ (later_means - step[:, None] * mean)
        spread = spread + link @ (later_spread - prediction) @ link.T
        # `tail` is the covariance of this state with the rest of the current sum.
        current = jnp.where(number < groups, number, later_group)
        tail = jnp.where(current == later_group, link @ tail, 0.0)
        variance = weight @ (spread @ weight + 2 * tail)
        return (mean, spread, tail + spread @ weight, current), (weight @ mean, variance)

    def smoothed() -> tuple[Array, ...]:
        """The states of `backward`. The last row has no link onward, so they start from zero."""
        own_means = means - product(back, onward[..., None] * means)
        own_spreads = filtered - product(product(back, predicted), back.mT)
        spreads = recurrences.spreading(back, own_spreads, reverse=True)
        places = jnp.where(target < groups, jnp.arange(len(target)), len(target) - 1)
        current = target[lax.cummin(places, reverse=True)]
        is_continued = current == jnp.append(current[1:], groups)
        tails = recurrences.linear(
            back * is_continued[:, None, None], product(spreads, weights[..., None]), reverse=True
        )
        return recurrences.linear(back, own_means, reverse=True), spreads, tails[..., 0], current

    end = (start, jnp.eye(states), jnp.zeros(states), jnp.asarray(groups, target.dtype))
    rows = (means, filtered, predicted, onward, back, weights, target)
    row_means, row_variances = recurrences.scan(backward, end, rows, smoothed, reverse=True)[1]
    return (
        jnp.zeros((groups, columns.shape[1])).at[target].add(row_means, mode="drop"),
        jnp.zeros(groups).at[target].add(row_variances, mode="drop"),
    )
