"""Join measurements that are not normal, or are censored, to a latent Gaussian field.

Each row's likelihood t(z) is replaced by a normal *pseudo-observation* of its latent value z, which
any solver can take. As in Laplace's method, its precision is the curvature of log t, and it lies
one Newton step from z. But slope and curvature are averaged over what is known of z, and not taken
at the mode, which misjudges a zero count, an outlier or a sharp limit. The iterations then settle
where expectation propagation does (Rasmussen and Williams 2006, section 3.6).

Let ỹ be the pseudo-observations, λ their variances, P their precision, and α = P (ỹ − mean). The
other rows say that z is normal with mean ỹ − α / Pᵢᵢ and variance 1 / Pᵢᵢ − λ: the row's *cavity*.
The exact likelihood is the normal one times the mean importance weight, E Π t(z) / N(ỹ; z, λ). Each
row's own mean weight is found by quadrature and applied. `pair_correction` gives what that leaves.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, spread_indices
from jaxcal.gp.dense import gaussian_log_density
from jaxcal.runtime.schedule import map_over

# The ends of the pieces of a quadrature, in sd. A likelihood may have heavy tails, or a cliff.
_NORMAL_ENDS = np.array([-7.0, -4.0, -1.5, 1.5, 4.0, 7.0])
_LIKELIHOOD_ENDS = np.array([-60.0, -12.0, -4.0, -1.5, 0.0, 1.5, 4.0, 12.0, 60.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Of the precision of a row by itself. An outlier's curvature is negative, which no solver takes.
_LEAST_PRECISION = 1e-5
# Of the sum of squared changes, in sd. The error of the log-likelihood is smaller still.
_SETTLED, _USABLE = 1e-4, 1e-2
_MOST_ITERATIONS = 150  # most settle within ten, but many rows at one sharp limit need more
_PAIRS, _LEAST_PAIRED_ROWS = 2**18, 32  # a row's pairs with all others cost a solve
BYTES_A_ROW = 8_000  # some eight numbers at each node

# From latent values, whose last axis is the rows', to the log-likelihood of each.
RowLikelihood = Callable[[Array], Array]


class Normals(NamedTuple):
    """One for each row."""

    means: Array
    variances: Array


class NormalFit(NamedTuple):
    """What a solver finds for some pseudo-observations."""

    log_density: Array
    scores: Array  # α
    precisions: Array  # Pᵢᵢ


Fitter = Callable[[Normals], NormalFit]


def differentiated(log_density: Callable[[Normals], Array]) -> Fitter:
    """Serves any solver, since the derivatives are −α by ỹ, and (α² − Pᵢᵢ) / 2 by λ."""

    def fit(pseudo: Normals) -> NormalFit:
        value, slopes = jax.value_and_grad(log_density)(pseudo)
        return NormalFit(value, -slopes.means, slopes.means**2 - 2 * slopes.variances)

    return fit


def _with_slopes(function: RowLikelihood, latent: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (latent,), (jnp.ones_like(latent),))


def at_peaks(likelihood: RowLikelihood, peaks: Array) -> Normals:
    """Laplace's approximation of each row's likelihood by itself."""
    curvatures = _with_slopes(lambda latent: _with_slopes(likelihood, latent)[1], peaks)[1]
    return Normals(peaks, -1 / curvatures)


def _cavity(pseudo: Normals, fit: NormalFit) -> Normals:
    variances = 1 / fit.precisions - pseudo.variances
    below_rounding = 1e-14 * pseudo.variances
    return Normals(
        pseudo.means - fit.scores / fit.precisions, jnp.maximum(variances, below_rounding)
    )


def _marginal(cavity: Normals, pseudo: Normals) -> Normals:
    gain = cavity.variances / (cavity.variances + pseudo.variances)
    return Normals(cavity.means + gain * (pseudo.means - cavity.means), gain * pseudo.variances)


class _Tilted(NamedTuple):
    """Each row's cavity times its true likelihood, at the nodes of a quadrature: node × row."""

    log_mass: Array
    weights: Array
    offsets: Array  # from the cavity's mean
    slopes: Array  # of the log-likelihood

    def mean(self, values: Array) -> Array:
        return (self.weights * values).sum(axis=0)


def _sorted(columns: Array) -> Array:
    """By comparing all pairs, which for so few values is far quicker than XLA's sort."""
    places = np.arange(len(columns))
    is_tie_broken = (places[:, None] < places)[..., None]
    is_before = (columns[:, None] < columns) | ((columns[:, None] == columns) & is_tie_broken)
    ranks = is_before.sum(axis=0)
    return jnp.where(ranks == places[:, None, None], columns, 0.0).sum(axis=1)


def _nodes(cavity: Normals, pseudo: Normals, alone: Normals) -> tuple[Array, Array]:
    """Offsets and widths. Either factor may be far the narrower, and their product lie between."""
    grids = [
        (cavity, _NORMAL_ENDS),
        (_marginal(cavity, pseudo), _NORMAL_ENDS),
        (alone, _LIKELIHOOD_ENDS),
    ]
    ends = jnp.vstack(
        [
            (means - cavity.means) + scores[:, None] * variances**0.5
            for (means, variances), scores in grids
        ]
    )
    ordered = _sorted(ends)[:, None]
    halves = (ordered[1:] - ordered[:-1]) / 2
    offsets = ordered[:-1] + halves * (1 + _NODES[:, None])
    widths = halves * _WEIGHTS[:, None]
    return offsets.reshape(-1, ends.shape[-1]), widths.reshape(-1, ends.shape[-1])


def _tilted(likelihood: RowLikelihood, cavity: Normals, pseudo: Normals, alone: Normals) -> _Tilted:
    offsets, widths = _nodes(cavity, pseudo, alone)
    values, slopes = _with_slopes(likelihood, cavity.means + offsets)
    is_possible = jnp.isfinite(values + slopes) & (widths > 0)
    logs = jnp.where(is_possible, values - offsets**2 / (2 * cavity.variances), -jnp.inf)
    highest = jax.lax.stop_gradient(logs.max(axis=0))
    masses = widths * jnp.exp(logs - highest)
    mass = masses.sum(axis=0)
    log_mass = highest + jnp.log(mass / jnp.sqrt(2 * np.pi * cavity.variances))
    return _Tilted(log_mass, masses / mass, offsets, jnp.where(is_possible, slopes, 0.0))


def _newton_step(tilted: _Tilted, cavity: Normals, alone: Normals) -> Normals:
    """The curvature is that of a line fitted to the slopes. By Stein's identity, cavity and result
    together then have the tilted moments, and no difference of near numbers is taken."""
    offset = tilted.mean(tilted.offsets)
    gaps = tilted.offsets - offset
    slope = tilted.mean(tilted.slopes)
    curvature = -tilted.mean(gaps * (tilted.slopes - slope)) / (tilted.mean(gaps**2) + 1e-300)
    precision = jnp.maximum(curvature, _LEAST_PRECISION / (cavity.variances + alone.variances))
    return Normals(cavity.means + offset + slope / precision, 1 / precision)


def _between(old: Normals, new: Normals, share: Array) -> Normals:
    """In the natural parameters."""
    gained = share / new.variances
    precision = gained + (1 - share) / old.variances
    mean = (gained * new.means + (1 - share) / old.variances * old.means) / precision
    return Normals(mean, 1 / precision)


class _Iteration(NamedTuple):
    pseudo: Normals
    step: Array  # that a whole iteration would have made in each row's mean and variance, in sd
    share: Array  # of it that was taken
    number: Array

    @property
    def change(self) -> Array:
        return self.step @ self.step


class Join(NamedTuple):
    """Measurements, and the field that they are of, at one value of all parameters."""

    likelihood: RowLikelihood
    alone: Normals  # roughly, the likelihood of each
    fitter: Fitter


def _iterated(join: Join) -> _Iteration:
    likelihood, alone, fitter = join

    def iterate(last: _Iteration) -> _Iteration:
        cavity = _cavity(last.pseudo, fitter(last.pseudo))
        wanted = _newton_step(_tilted(likelihood, cavity, last.pseudo, alone), cavity, alone)
        before, after = _marginal(cavity, last.pseudo), _marginal(cavity, wanted)
        shifts = (after.means - before.means) / before.variances**0.5
        step = jnp.append(shifts, jnp.log(after.variances / before.variances))
        # All rows move at once, so neighbours may overshoot together. The step then turns back.
        has_turned = step @ last.step < -0.3 * last.change
        share = jnp.where(has_turned, last.share / 2, jnp.minimum(1.2 * last.share, 1.0))
        return _Iteration(_between(last.pseudo, wanted, share), step, share, last.number + 1)

    def goes_on(last: _Iteration) -> Array:
        return (last.number == 0) | ((last.change > _SETTLED) & (last.number < _MOST_ITERATIONS))

    pseudo = Normals(*map(jnp.asarray, alone))
    first = _Iteration(pseudo, jnp.zeros(2 * len(pseudo.means)), jnp.array(1.0), jnp.array(0))
    return jax.lax.while_loop(goes_on, iterate, first)


def settled(join: Join) -> Normals:
    """The pseudo-observations."""
    return _iterated(join).pseudo


def _usable(join: Join) -> Normals:
    """The same, but NaN if the iterations came nowhere near settling."""
    last = _iterated(join)
    return Normals(*(jnp.where(last.change < _USABLE, part, jnp.nan) for part in last.pseudo))


def row_corrections(join: Join, pseudo: Normals, fit: NormalFit) -> Array:
    """The log of each row's mean importance weight.

    Once the iterations have settled it is level in the cavity, so its gradient leaves that out.
    """
    fit = jax.lax.stop_gradient(fit)
    alone = jax.lax.stop_gradient(join.alone)
    exact = _tilted(join.likelihood, _cavity(pseudo, fit), pseudo, alone).log_mass
    return exact - gaussian_log_density(fit.scores**2 / fit.precisions, -jnp.log(fit.precisions), 1)


def log_likelihood(join_at: Callable[..., Join], *parameters: object) -> Array:
    """Of the join at these `parameters`. It is level in the settled pseudo-observations, so its
    gradient need not follow the iterations."""
    pseudo = _usable(join_at(*jax.lax.stop_gradient(parameters)))
    join = join_at(*parameters)
    fit = join.fitter(pseudo)
    return fit.log_density + row_corrections(join, pseudo, fit).sum()


def pair_correction(join: Join) -> Array:
    """The next term in the log of the mean importance weight, which pairs of rows give.

    With r the correlation of two latent values, and a and b the tilted means of the kth Hermite
    polynomial of each, a pair adds the sum of a b rᵏ / k! (Opper, Paquet and Winther 2013).
    """
    likelihood, alone, fitter = join
    pseudo = _usable(join)
    fit, slope_along = jax.linearize(
        lambda means: fitter(Normals(means, pseudo.variances)), pseudo.means
    )
    cavity = _cavity(pseudo, fit)
    marginal = _marginal(cavity, pseudo)
    tilted = _tilted(likelihood, cavity, pseudo, alone)
    z = (tilted.offsets + (cavity.means - marginal.means)) / marginal.variances**0.5
    z = jnp.where(tilted.weights > 0, z, 0.0)
    hermite = {2: z**2 - 1, 3: z**3 - 3 * z, 4: z**4 - 6 * z**2 + 3}
    moments = {order: tilted.mean(values) for order, values in hermite.items()}
    scales = pseudo.variances / marginal.variances**0.5
    count = len(scales)

    def with_others(row: Array) -> Array:
        is_itself = jnp.arange(count) == row
        precisions = slope_along(1.0 * is_itself).scores
        correlations = jnp.where(is_itself, 0.0, -scales[row] * scales * precisions).clip(-1, 1)
        terms = (a[row] * a @ correlations**k / factorial(k) for k, a in moments.items())
        return sum(terms, jnp.zeros(()))

    rows = spread_indices(count, max(_PAIRS // count, _LEAST_PAIRED_ROWS))
    return count * map_over(with_others, rows).mean() / 2
