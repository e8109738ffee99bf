"""Fit parameters by group, and find the coordinates in which their populations sample well.

From a fit with all groups alike, least squares for the groups alternates with an update of the
populations' sds and of the noise, much as in Lindstrom and Bates (1990).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices, normalised
from jaxcal.errors import JaxcalError, Topic
from jaxcal.inference.mode import LOOSE_TOLERANCE, MINOR_MASS, Mode, distinct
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
_INSIDE = (1e-3, 1 - 1e-3)  # the quantiles of its prior between which a start lies
_POOLED_STARTS = 3  # a symmetry that swaps two parameters gives two pooled fits
_UNSEEN = 0.5  # of a variance: a mode that adds less would raise an sd by under a quarter
_SD_VARIANCE = 0.05  # a first guess, in the sd's own coordinate

Values = dict[str, float]


class _GroupFit(NamedTuple):
    misfit: Misfit  # with the populations' sds fixed, and the noise at its estimate
    mode: Mode
    log_mass: float


def _populations(space: Space) -> list[Population]:
    return [tie for tie in space.ties if isinstance(tie, Population)]


def _members(population: Population, values: Values | Columns) -> Floats:
    """On the scale on which they are normal."""
    members = np.array([values[name] for name in population.members])
    return np.log(np.maximum(members, 1e-300)) if population.is_log else members


def _inside_prior(space: Space, name: str, value: float) -> float:
    if name in space.fixed:
        return space.fixed[name]
    return float(np.clip(value, *space.priors[name].quantile(_INSIDE)))


def _with_populations(space: Space, values: Values) -> Values:
    """Each mean and sd is that of its groups' values."""
    for population in _populations(space):
        members = _members(population, values)
        values[population.mean] = _inside_prior(space, population.mean, members.mean())
        values[population.sd] = _inside_prior(space, population.sd, members.std())
    return values


def _from_pooled(layout: Layout, pooled: Columns) -> Values:
    values = {name: float(value) for name, value in pooled.items()}
    return values | {
        name: values[block.name] for block in layout.grouped for name in block.elements
    }


def _each_alone(
    layout: Layout, pooled: Misfit, groups: dict[str, Indices], rng: np.random.Generator, count: int
) -> Values:
    """A start for groups that differ too much for one value to lead the way to all of them.

    Each takes the best of `count` draws from the priors.
    """
    points = pooled.space.sample(rng, count)
    tried = pooled.space.values(points)
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(pooled.residuals(points) ** 2, nan=1e100).clip(max=1e100)
    squares /= np.repeat(pooled.mean_squares(pooled.sizes) + 1e-300, pooled.counts)
    values: Values = {}
    for block in layout.grouped:
        membership = np.eye(len(block.labels))[groups[block.name]]
        best = (squares @ membership).argmin(axis=0)
        values |= dict(zip(block.elements, tried[block.name][best].tolist(), strict=True))
    return {name: float(np.median(column[best])) for name, column in tried.items()} | values


def _with_sds_fixed(misfit: Misfit, values: Values) -> tuple[Misfit, Floats]:
    """With the point of the other `values`."""
    sds = {population.sd: values[population.sd] for population in _populations(misfit.space)}
    space = misfit.space.fixing(sds)
    point = space.points(values)
    if not space.is_inside(point):
        point = space.well_inside(point[None])[0]
    return replace(misfit, space=space), point


def _informed_populations(fixed: Misfit, point: Floats, step: float) -> list[Population]:
    """Each with what the data say of its groups at this `point`: their precisions and pulls."""
    space = fixed.space
    (gradient,), (curvature,) = fixed.linearised(point[None], step)
    informed = []
    for population in _populations(space):
        span = space.span(population.members)
        slope = space.fixed[population.sd] * space.widths[span]
        precisions = np.diag(curvature)[span] / slope**2
        pulls = precisions * _members(population, space.values(point)) + gradient[span] / slope
        informed.append(replace(population, precisions=precisions, pulls=pulls))
    return informed


def _with_resolvable_sds(misfit: Misfit, values: Values, step: float) -> Values:
    """An sd that starts too small never grows, and one that is too large would fit the noise."""
    space = misfit.space
    for population in _informed_populations(*_with_sds_fixed(misfit, values), step):
        name = population.sd
        resolution = (
            np.mean(population.precisions) ** -0.5 if np.any(population.precisions) else np.inf
        )
        typical = float(space.priors[name].quantile(0.5)) if name in space.priors else 0.0
        values[name] = _inside_prior(space, name, max(values[name], min(2 * resolution, typical)))
    return values


def _fitted(misfit: Misfit, values: Values, step: float) -> _GroupFit | None:
    """From these starting `values`. None if the code is not finite there."""
    space = misfit.space
    populations = _populations(space)
    rows = misfit.counts.sum()
    fixed, point = _with_sds_fixed(misfit, values)
    noise = fixed.variances(fixed.residuals(point[None])[0])
    values = _with_resolvable_sds(misfit, values, step)

    def sds() -> Floats:
        return np.array([*noise**0.5, *(values[population.sd] for population in populations)])

    for _ in range(_ROUNDS):
        fixed, point = _with_sds_fixed(misfit.with_least(noise.tolist()), values)
        if not (modes := descend(fixed, point[None], step, LOOSE_TOLERANCE)):
            return None
        mode = modes[0]
        before = sds()
        values = {name: float(value) for name, value in fixed.space.values(mode.point).items()}
        # MacKay's (1992) update: a sum of squares over the number of values that are determined.
        determined = (1 - np.diag(mode.covariance)).clip(1e-9)
        for population in populations:
            span = fixed.space.span(population.members)
            growth = np.linalg.norm(mode.point[span]) / determined[span].sum() ** 0.5
            values[population.sd] = _inside_prior(
                space, population.sd, values[population.sd] * growth
            )
        freedom = max(1 - determined.sum() / rows, 1 / rows)
        noise = misfit.variances(fixed.residuals(mode.point[None])[0] / freedom**0.5)
        if abs(np.log(sds() / before)).max() < _SETTLED:
            break
    whole_point = space.points(fixed.space.values(mode.point))
    log_prior_of_sds = float(space.log_prior(whole_point) - fixed.space.log_prior(mode.point))
    return _GroupFit(fixed, mode, mode.log_mass + log_prior_of_sds)


def _as_mode(space: Space, fit: _GroupFit) -> Mode:
    """In a `space` where the sds are unknown too, and the groups are about standard normal."""
    fixed = fit.misfit.space
    members = {name for population in _populations(space) for name in population.members}
    covariance = np.diag([1.0 if name in members else _SD_VARIANCE for name in space.names])
    others = [name for name in fixed.names if name not in members]
    new = [space.columns[name] for name in others]
    old = [fixed.columns[name] for name in others]
    covariance[np.ix_(new, new)] = fit.mode.covariance[np.ix_(old, old)]
    mode = Mode(space.points(fixed.values(fit.mode.point)), 0.0, covariance, fit.mode.converged)
    return mode._replace(log_density=fit.log_mass - mode.log_mass)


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
    """As `fit_groups_from`. `groups` gives each observation's group, for each parameter."""
    pooled_values = [pooled.space.values(fit.point) for fit in pooled_fits[:_POOLED_STARTS]]
    starts = [_from_pooled(layout, values) for values in pooled_values]
    starts.append(_each_alone(layout, pooled, groups, rng, 4 * breadth.group_points))
    return fit_groups_from(misfit, starts, step)


def fit_groups_from(misfit: Misfit, starts: list[Values], step: float) -> tuple[Space, list[Mode]]:
    """θ's space, in the coordinates that suit the best fit; and the distinct fits, best first."""
    found = [_fitted(misfit, _with_populations(misfit.space, start), step) for start in starts]
    fits = sorted(filter(None, found), key=lambda fit: -fit.log_mass)
    if not fits:
        raise JaxcalError("The simulator is not finite once its groups differ. Bound the priors.")
    populations = _informed_populations(fits[0].misfit, fits[0].mode.point, step)
    other_ties = [tie for tie in misfit.space.ties if not isinstance(tie, Population)]
    space = Space(misfit.space.unknowns, [*populations, *other_ties], misfit.space.region)
    return space, distinct([_as_mode(space, fit) for fit in fits])


def without_minor(space: Space, fits: list[Mode], workspace: Workspace) -> list[Mode]:
    """In many dimensions a chain seldom finds a mode, so one too light to matter is left out."""
    if len(space.names) <= MOST_DIMENSIONS:
        return fits
    shares = normalised(np.array([fit.log_mass for fit in fits]))
    best = fits[shares.argmax()]
    gaps = np.array([abs(fit.point - best.point) for fit in fits]) / np.diag(best.covariance) ** 0.5
    gaps[:, [space.columns[name] for name in space.tied]] = 0
    for fit, share, gap in zip(fits, shares, gaps, strict=True):
        if share < MINOR_MASS and share * gap.max() ** 2 > _UNSEEN:
            name = space.names[gap.argmax()]
            value = space.values(fit.point)[name]
            workspace.warn(
                Topic.PRIOR,
                f"The posterior has a minor mode, near {name} = {value:.3g}, "
                f"with roughly {share:.1g} of its mass. The draws leave it out, which narrows the "
                "sds but not the 90 % intervals. Bound the priors to rule it out.",
            )
    return [fit for fit, share in zip(fits, shares, strict=True) if share >= MINOR_MASS]
