"""From the parameters as a user gives them to the priors of θ's flat names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import InputError
from jaxcal.gp.kernels import correlation
from jaxcal.model import numpyro_priors
from jaxcal.model.constraints import Constraints
from jaxcal.model.layout import Block, Layout
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.region import region_of
from jaxcal.model.space import Space
from jaxcal.model.ties import Copula, Correlated, Population, Tie
from jaxcal.settings.priors import ByGroup, NamedPrior, Spatial, Vector

_STANDARD = NamedPrior(prior="normal", mean=0.0, sd=1.0)
_NUGGET = 1e-8  # of a spatial prior's variance: keeps close places from being singular


class Correlations(NamedTuple):
    """Between the priors of some single parameters."""

    names: list[str]
    matrix: Floats


def _spatial(block: Block, given: Spatial) -> Correlated:
    prior = numpyro_priors.as_named(given.prior)
    if getattr(prior, "prior", "") not in ("normal", "lognormal") or prior.bounds:
        raise InputError(
            f"parameters.{block.name}: a spatial prior must be normal or lognormal, with no "
            "bounds. For a bounded quantity, calibrate its logit."
        )
    is_log = prior.prior == "lognormal"
    mean, sd = (np.log(prior.median), prior.sigma) if is_log else (prior.mean, prior.sd)
    places = np.reshape(given.at, (len(given.at), -1))
    with jax.enable_x64(True):
        correlations = correlation(given.kernel, places, places, np.array(given.lengthscale))
    root = np.linalg.cholesky(np.asarray(correlations) + _NUGGET * np.eye(len(places)))
    return Correlated(block.elements, np.full(len(places), mean), sd * root, is_log)


def _copula(correlations: Correlations, parameters: Mapping[str, Any]) -> Copula:
    def marginal(name: str) -> tuple[float, ...]:
        prior = numpyro_priors.as_named(parameters[name])
        is_log = prior.prior == "lognormal"
        centre, sd = (np.log(prior.median), prior.sigma) if is_log else (prior.mean, prior.sd)
        with np.errstate(divide="ignore"):
            limits = np.log(np.maximum(prior.limits, 0)) if is_log else np.array(prior.limits)
        return centre, sd, *(limits - centre) / sd, is_log

    names, matrix = correlations
    centres, sds, lows, highs, are_logs = np.transpose(list(map(marginal, names)))
    marginals = {"centres": centres, "sds": sds, "lows": lows, "highs": highs}
    root = np.linalg.cholesky(matrix)
    return Copula(tuple(names), np.zeros(len(names)), root, **marginals, are_logs=are_logs > 0)


def with_neighbours(
    parameters: Mapping[str, Any], correlations: Correlations | None
) -> dict[str, Any]:
    """With those that are correlated side by side, as a tie needs them."""
    members = correlations.names if correlations else []
    is_member = set(members).__contains__
    order = (own for name in parameters for own in (members if is_member(name) else [name]))
    return {name: parameters[name] for name in dict.fromkeys(order)}


def _of_block(block: Block, given: Any) -> tuple[Mapping[str, Prior | float], Tie | None]:
    name, members = block.name, block.elements
    if not block.shape or name in members:
        return {name: Prior.or_number(given, name, positive=False)}, None
    if isinstance(given, Vector | ByGroup) and given.prior is not None:
        return dict.fromkeys(members, Prior.of(given.prior, name)), None
    normals = dict.fromkeys(members, Prior.of(_STANDARD, name))
    if isinstance(given, ByGroup):
        mean, sd = block.population
        shared = {
            mean: Prior.or_number(given.mean, mean, positive=False),
            sd: Prior.or_number(given.sd, sd),
        }
        return shared | normals, Population(members, mean, sd, block.is_log)
    if isinstance(given, Spatial):
        return normals, _spatial(block, given)
    if numpyro_priors.is_multivariate_normal(given):
        centre = np.broadcast_to(np.asarray(given.loc, float), block.shape)
        return normals, Correlated(members, centre, np.asarray(given.scale_tril, float))
    each = list(map(numpyro_priors.as_named, numpyro_priors.elements(given, name)))
    priors = {own: Prior.of(own, name) for own in dict.fromkeys(each)}
    return {member: priors[own] for member, own in zip(members, each, strict=True)}, None


def space_of_theta(
    parameters: Mapping[str, Any],
    layout: Layout,
    constraints: Constraints,
    correlations: Correlations | None = None,
) -> Space:
    parts = [_of_block(block, parameters[block.name]) for block in layout.blocks]
    if correlations:
        normals = dict.fromkeys(correlations.names, Prior.of(_STANDARD, "correlations"))
        parts.append((normals, _copula(correlations, parameters)))
    unknowns = {name: prior for priors, _ in parts for name, prior in priors.items()}
    whole = Space(unknowns, [tie for _, tie in parts if tie])
    if not (constraints and whole.names):
        return whole
    size = len(whole.names)
    region = region_of(constraints, lambda at: whole.values(whole.at_probabilities(at)), size)
    return Space(unknowns, whole.ties, region)


def pooled(parameters: Mapping[str, Any], layout: Layout, space: Space) -> dict[str, Any]:
    """With each parameter by group as one value, whose prior is about that of any one group."""
    quantiles = space.quantiles([0.16, 0.5, 0.84])

    def prior(block: Block) -> Any:
        if not block.population:
            return parameters[block.name].prior
        low, middle, high = quantiles[block.elements[0]]
        if block.is_log:
            return lognormal(middle, np.log(high / max(low, 1e-300)) / 2)
        return NamedPrior(prior="normal", mean=middle, sd=(high - low) / 2)

    return {**parameters, **{block.name: prior(block) for block in layout.grouped}}
