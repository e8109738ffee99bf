"""From the parameters as a user gives them to the priors of θ's flat names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcal.model import numpyro_priors
from jaxcal.model.layout import Block, Layout
from jaxcal.model.priors import Prior, lognormal
from jaxcal.model.space import Space
from jaxcal.model.ties import Correlated, Population, Tie
from jaxcal.settings.priors import ByGroup, NamedPrior, Vector

_STANDARD = NamedPrior(prior="normal", mean=0.0, sd=1.0)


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
    if numpyro_priors.is_multivariate_normal(given):
        centre = np.broadcast_to(np.asarray(given.loc, float), block.shape)
        return normals, Correlated(members, centre, np.asarray(given.scale_tril, float))
    each = list(map(numpyro_priors.as_named, numpyro_priors.elements(given, name)))
    priors = {own: Prior.of(own, name) for own in dict.fromkeys(each)}
    return {member: priors[own] for member, own in zip(members, each, strict=True)}, None


def space_of_theta(parameters: Mapping[str, Any], layout: Layout) -> Space:
    parts = [_of_block(block, parameters[block.name]) for block in layout.blocks]
    unknowns = {name: prior for priors, _ in parts for name, prior in priors.items()}
    return Space(unknowns, [tie for _, tie in parts if tie])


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
