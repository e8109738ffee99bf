"""Fit parameters by group, and find the coordinates in which their populations sample well.

From a fit with all groups alike, least squares for the groups alternates with an update of the
populations' sds and of the noise, much as in Lindstrom and Bates (1990).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, normalised
from jaxcal.errors import JaxcalError, Topic
from jaxcal.inference.mode import Mode, distinct
from jaxcal.inference.tempering import MOST_DIMENSIONS
from jaxcal.model.layout import Layout
from jaxcal.model.space import Space
from jaxcal.model.ties import Population
from jaxcal.plan import Breadth
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.least_squares import descend
from jaxcal.search.misfit import Misfit

_ROUNDS = 8
_SETTLED = 0.15  # a change in the log of an sd: the coordinates need them no better
_TOLERANCE = 0.05  # in log-density, for the same reason
_INSIDE = (1e-3, 1 - 1e-3)  # the quantiles of its prior between which a start lies
_POOLED_STARTS = 3  # a symmetry that swaps two parameters gives two pooled fits
_MINOR = 0.01  # of the mass: leaving it out moves a 5 % quantile by a tenth of an sd
_UNSEEN = 0.5  # of a variance: a mode that adds less would raise an sd by under a quarter
_SD_VARIANCE = 0.05  # a first guess, in the sd's own coordinate

Values = dict[str, float]


class _Settled(NamedTuple):
    misfit: Misfit  # with the sds fixed, and the noise at its estimate
    fit: Mode
    log_mass: float


def _populations(space: Space) -> list[Population]:
    return [tie for tie in space.ties if isinstance(tie, Population)]


def _on_scale(tie: Population, values: Values | Columns) -> Floats:
    own = np.array([values[name] for name in tie.members])
    return np.log(np.maximum(own, 1e-300)) if tie.is_log else own


def _inside(space: Space, name: str, value: float) -> float:
    if name in space.fixed:
        return space.fixed[name]
    return float(np.clip(value, *space.priors[name].quantile(_INSIDE)))


def _with_populations(space: Space, values: Values) -> Values:
    """Each mean and sd is that of its groups' values."""
    for tie in _populations(space):
        own = _on_scale(tie, values)
        values[tie.mean] = _inside(space, tie.mean, own.mean())
        values[tie.sd] = _inside(space, tie.sd, own.std())
    return values


def _from_pooled(layout: Layout, pooled: Columns) -> Values:
    values = {name: float(value) for name, value in pooled.items()}
    return values | {name: values[own.name] for own in layout.grouped for name in own.elements}


def _each_alone(
    layout: Layout, pooled: Misfit, groups: dict[str, Indices], rng: np.random.Generator, count: int
) -> Values:
    """A start for groups that differ too much for one value to lead the way to all of them."""
    points = pooled.space.sample(rng, count)
    tried = pooled.space.values(points)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(pooled.residuals(points) ** 2, nan=1e100).clip(max=1e100)
    squares /= np.repeat(pooled.mean_squares(pooled.sizes) + 1e-300, pooled.counts)
    values: Values = {}
    for block in layout.grouped:
        best = (squares @ np.eye(len(block.labels))[groups[block.name]]).argmin(axis=0)
        values |= dict(zip(block.elements, tried[block.name][best].tolist(), strict=True))
    return {name: float(np.median(column[best])) for name, column in tried.items()} | values


def _held(misfit: Misfit, values: Values) -> tuple[Misfit, Floats]:
    space = misfit.space.fixing({tie.sd: values[tie.sd] for tie in _populations(misfit.space)})
    return replace(misfit, space=space), space.points(values)


def _what_data_say(held: Misfit, point: Floats, step: float) -> list[Population]:
    """Each population, with its groups' precisions and pulls at this `point`."""
    space, ties = held.space, []
    (gradient,), (curvature,) = held.linearised(point[None], step)
    for tie in _populations(space):
        own, here = space.span(tie.members), _on_scale(tie, space.values(point))
        slope = space.fixed[tie.sd] * space.widths[own]
        precisions = np.diag(curvature)[own] / slope**2
        ties.append(
            replace(tie, precisions=precisions, pulls=precisions * here + gradient[own] / slope)
        )
    return ties


def _settled(misfit: Misfit, values: Values, step: float) -> _Settled | None:
    space, count = misfit.space, misfit.counts.sum()
    held, point = _held(misfit, values)
    for tie in _what_data_say(held, point, step):
        # An sd that is too small only grows; one that is too large would fit the noise.
        resolution = np.mean(tie.precisions) ** -0.5 if np.any(tie.precisions) else np.inf
        typical = float(space.priors[tie.sd].quantile(0.5)) if tie.sd in space.priors else 0.0
        values[tie.sd] = _inside(space, tie.sd, max(values[tie.sd], min(2 * resolution, typical)))
    noise = held.variances(held.residuals(point[None])[0])
    for _ in range(_ROUNDS):
        held, point = _held(misfit.with_least(noise.tolist()), values)
        if not (fits := descend(held, point[None], step, _TOLERANCE)):
            return None
        fit, before = fits[0], [*noise**0.5, *(values[tie.sd] for tie in _populations(space))]
        values = {name: float(own) for name, own in held.space.values(fit.point).items()}
        # MacKay's (1992) update: a sum of squares over the number of values that are determined.
        known = (1 - np.diag(fit.covariance)).clip(1e-9)
        for tie in _populations(space):
            own = held.space.span(tie.members)
            growth = np.linalg.norm(fit.point[own]) / known[own].sum() ** 0.5
            values[tie.sd] = _inside(space, tie.sd, values[tie.sd] * growth)
        free = max(1 - known.sum() / count, 1 / count)
        noise = misfit.variances(held.residuals(fit.point[None])[0] / free**0.5)
        after = [*noise**0.5, *(values[tie.sd] for tie in _populations(space))]
        if abs(np.log(np.divide(after, before))).max() < _SETTLED:
            break
    whole = space.points(held.space.values(fit.point))
    of_sds = float(space.log_prior(whole) - held.space.log_prior(fit.point))
    return _Settled(held, fit, fit.log_mass + of_sds)


def _as_mode(space: Space, settled: _Settled) -> Mode:
    held, fit = settled.misfit.space, settled.fit
    members = {name for tie in _populations(space) for name in tie.members}
    covariance = np.diag([1.0 if name in members else _SD_VARIANCE for name in space.names])
    others = [name for name in held.names if name not in members]
    new, old = ([own.columns[name] for name in others] for own in (space, held))
    covariance[np.ix_(new, new)] = fit.covariance[np.ix_(old, old)]
    mode = Mode(space.points(held.values(fit.point)), 0.0, covariance, fit.converged)
    return mode._replace(log_density=settled.log_mass - mode.log_mass)


def fit_groups(
    misfit: Misfit,
    pooled: Misfit,
    pooled_fits: list[Mode],
    layout: Layout,
    groups: dict[str, Indices],
    step: float,
    rng: np.random.Generator,
    breadth: Breadth,
) -> tuple[Space, list[Mode]]:
    """θ's space, in the coordinates that suit the best fit; and the distinct fits, best first.

    `groups` gives each observation's group, for each parameter.
    """
    starts = [
        _from_pooled(layout, pooled.space.values(f.point)) for f in pooled_fits[:_POOLED_STARTS]
    ]
    starts.append(_each_alone(layout, pooled, groups, rng, 4 * breadth.group_points))
    found = [_settled(misfit, _with_populations(misfit.space, own), step) for own in starts]
    settled = sorted(filter(None, found), key=lambda own: -own.log_mass)
    if not settled:
        raise JaxcalError("The simulator is not finite once its groups differ. Bound the priors.")
    informed = _what_data_say(settled[0].misfit, settled[0].fit.point, step)
    others = [tie for tie in misfit.space.ties if not isinstance(tie, Population)]
    space = Space(misfit.space.unknowns, [*informed, *others])
    return space, distinct([_as_mode(space, own) for own in settled])


def without_minor(space: Space, fits: list[Mode], workspace: Workspace) -> list[Mode]:
    """In many dimensions a chain seldom finds a mode, so one too light to matter is left out."""
    if len(space.names) <= MOST_DIMENSIONS:
        return fits
    shares, best = (
        normalised(np.array([fit.log_mass for fit in fits])),
        max(fits, key=lambda f: f.log_mass),
    )
    gaps = np.array([abs(fit.point - best.point) for fit in fits]) / np.diag(best.covariance) ** 0.5
    gaps[:, [space.columns[name] for name in space.tied]] = 0
    for fit, share, gap in zip(fits, shares, gaps, strict=True):
        if share < _MINOR and share * gap.max() ** 2 > _UNSEEN:
            name = space.names[gap.argmax()]
            value = space.values(fit.point)[name]
            workspace.warn(
                Topic.PRIOR,
                f"The posterior has a minor mode, near {name} = {value:.3g}, "
                f"with roughly {share:.1g} of its mass. The draws leave it out, which narrows the "
                "sds but not the 90 % intervals. Bound the priors to rule it out.",
            )
    return [fit for fit, share in zip(fits, shares, strict=True) if share >= _MINOR]
