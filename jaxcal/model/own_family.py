"""A family of noise that the user writes: `family(output, x, theta)` gives a NumPyro distribution.

Its latent scale is that of the code's output, whatever the scale of the measurements.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Indices, Values, pytree, static
from jaxcal.data import Data, suggestion_columns
from jaxcal.errors import InputError
from jaxcal.model.families.base import Family, NoiseModel
from jaxcal.model.laplace import Normals
from jaxcal.model.layout import Layout
from jaxcal.model.mixture import Mixture, Sampled
from jaxcal.model.observation import Observation
from jaxcal.model.rows import Prepared
from jaxcal.runtime.compute import jit
from jaxcal.settings.families import OWN_FAMILY
from jaxcal.simulators.snapshot import Source

_DRAWS_A_ROW = (1024, 16_384)  # that give a prediction's quantiles, to 0.07 and 0.02 sd
_DRAWS_IN_ALL = 2**21  # about a second of sampling
_REDRAWS = 16  # of a latent value at which the distribution is not defined


@dataclass(frozen=True, kw_only=True)
class OwnFamily(Family):
    function: Callable[..., Any] = field(repr=False)
    layout: Layout  # of the parameters that it reads
    columns: tuple[str, ...] = ()  # type: ignore[misc]
    censoring_fault: str = ""  # type: ignore[misc]
    source: Source | None = field(default=None, compare=False)
    # Some rows with their log-densities, by which a stored function is known again.
    fingerprint: dict[str, Any] | None = field(default=None, compare=False, repr=False)

    name = "user-defined"
    mixture = Sampled
    has_heavy_tails = True  # for all that is known

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.layout.names

    def takes(self, key: str) -> bool:
        return key not in OWN_FAMILY.unused

    def inputs(self, prepared: Prepared) -> Floats:
        return prepared.variables(self.columns)

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        raise TypeError("It needs the rows' inputs, which its observation holds.")

    def for_growing_noise(self) -> list[NoiseModel]:
        return []

    def for_heavy_tails(self, is_relative: bool) -> list[NoiseModel]:
        return []

    def distribution(self, outputs: Array, inputs: Array, theta: Values) -> Any:
        """Of some rows at one θ, which is by flat names."""
        x = dict(zip(self.columns, inputs.T, strict=True))
        return self.function(outputs, x, self.layout.packed(theta))


def _is_defined(distribution: Any) -> Array:
    """A distribution may give finite densities for arguments that it does not allow."""
    is_defined: Array = jnp.array(True)
    for name, constraint in distribution.arg_constraints.items():
        if name in vars(distribution) and not constraint.is_discrete:
            is_allowed = constraint(vars(distribution)[name])
            is_defined &= is_allowed.all() if is_allowed.ndim > 1 else is_allowed
    return is_defined


def _with_whole_counts(distribution: Any) -> Any:
    """Columns hold floats, but NumPyro cannot draw from a binomial whose count is one."""
    distribution = copy.copy(distribution)
    for name, constraint in distribution.arg_constraints.items():
        if name in vars(distribution) and constraint.is_discrete:
            setattr(distribution, name, jnp.round(vars(distribution)[name]).astype(int))
    return distribution


def _at_each(
    function: Callable[[Array, Values], Array], family: OwnFamily, latent: Array, values: Values
) -> Array:
    """Of the rows' latent values and θ, along any leading axes that those have."""
    *leading, rows = latent.shape
    theta = {
        name: jnp.broadcast_to(values[name], (*leading, 1)).ravel() for name in family.parameters
    }
    return jax.vmap(function)(latent.reshape(-1, rows), theta).reshape(latent.shape)


@partial(jax.jit, static_argnums=0)  # which, unlike ours, may be called in compiled code
def log_densities(
    family: OwnFamily,
    measured: Array,
    sides: Array | None,
    inputs: Array,
    latent: Array,
    values: Values,
) -> Array:
    """`sides` is None unless some are censored."""

    def at(outputs: Array, theta: Values) -> Array:
        distribution = family.distribution(outputs, inputs, theta)
        logs = distribution.log_prob(measured)
        logs = jnp.where(distribution.support(measured), logs, -jnp.inf)
        if sides is not None:
            below = distribution.cdf(measured)
            chances = jnp.select([sides < 0, sides > 0], [below, 1 - below], 1.0)
            logs = jnp.where(sides == 0, logs, jnp.log(jnp.maximum(chances, 1e-300)))
        return jnp.where(_is_defined(distribution), logs, -jnp.inf)

    return _at_each(at, family, latent, values)


def _mean(family: OwnFamily, inputs: Array, outputs: Array, theta: Values) -> Array:
    """NaN if the distribution has none."""
    try:
        return family.distribution(outputs, inputs, theta).mean
    except NotImplementedError:
        return jnp.full(outputs.shape, jnp.nan)


@partial(jit, static_argnums=0)
def _means(family: OwnFamily, inputs: Array, latent: Array, values: Values) -> tuple[Array, Array]:
    """With their slopes. The output stands for a mean that does not exist."""
    at = partial(_at_each, partial(_mean, family, inputs), family, values=values)
    means, slopes = jax.jvp(at, (latent,), (jnp.ones_like(latent),))
    exists = jnp.isfinite(means)
    return jnp.where(exists, means, latent), jnp.where(exists, slopes, 1.0)


@partial(jit, static_argnums=(0, 5))
def _sample(
    family: OwnFamily,
    inputs: Array,
    latent: Array,
    sds: Array,
    values: Values,
    count: int,
    seed: int,
) -> tuple[Array, Array]:
    """Value × draw × row, and each draw's mean. NaN where no latent value that was tried has a
    distribution."""
    latent_key, noise_key = jax.random.split(jax.random.key(seed))
    shape = (count, *latent.shape)

    def is_defined(outputs: Array, theta: Values) -> Array:
        distribution = family.distribution(outputs, inputs, theta)
        return jnp.broadcast_to(_is_defined(distribution), outputs.shape)

    def redrawn(state: tuple) -> tuple:
        number, outputs, is_kept = state
        normals = jax.random.normal(jax.random.fold_in(latent_key, number), shape)
        outputs = jnp.where(is_kept, outputs, latent + sds * normals)
        return number + 1, outputs, _at_each(is_defined, family, outputs, values)

    first = (jnp.array(0), jnp.zeros(shape), jnp.zeros(shape, bool))
    _, outputs, is_kept = jax.lax.while_loop(
        lambda state: (state[0] < _REDRAWS) & ~state[2].all(), redrawn, first
    )

    def draw(key: Array, its_outputs: Array, theta: Values) -> Array:
        return _with_whole_counts(family.distribution(its_outputs, inputs, theta)).sample(key)

    theta = {name: values[name].ravel() for name in family.parameters}
    keys = jax.random.split(noise_key, shape[:2])
    drawn = jax.vmap(jax.vmap(draw), (0, 0, None))(keys, outputs, theta)
    drawn = jnp.where(is_kept, drawn, jnp.nan)
    means = _at_each(partial(_mean, family, inputs), family, outputs, values)
    return drawn, jnp.where(jnp.isfinite(means), means, drawn).mean(axis=0)


@pytree
class OwnObservation(Observation):
    family: OwnFamily = static()
    inputs: Floats  # row × column
    widths: Floats  # of each measurement's likelihood, on the latent scale

    @classmethod
    def of_data(cls, family: OwnFamily, data: Data, prepared: Prepared) -> Self:
        plain = Observation.of(family, data.observed, data.sides)
        suggested, widths = prepared.table[list(suggestion_columns(data.name))].to_numpy().T
        censoring = (plain.sides, plain.censored)
        return cls(family, plain.measured, suggested, *censoring, family.inputs(prepared), widths)

    def take(self, index: Indices | slice) -> Self:
        return replace(super().take(index), inputs=self.inputs[index], widths=self.widths[index])

    def _by_draw(self, values: Values) -> Values:
        return {name: np.reshape(values[name], (-1, 1)) for name in self.family.parameters}

    def log_density(self, latent: Array, variances: Array, hyper: Values) -> Array:
        sides = self.sides if len(self.censored) else None
        theta = {name: hyper[name] for name in self.family.parameters}
        return log_densities(self.family, self.measured, sides, self.inputs, latent, theta)

    def each_alone(self, variances: Array, hyper: Values) -> Normals:
        return Normals(self.suggested, self.widths**2)

    def _sampled(
        self,
        latent: Floats,
        blur: Floats,
        hyper: Values,
        inputs: Floats | None,
        count: int,
        seed: int,
    ) -> tuple[Floats, Floats]:
        found = _sample(self.family, inputs, latent, blur**0.5, self._by_draw(hyper), count, seed)
        sample, means = jax.device_get(found)
        if np.isnan(sample[:, np.isfinite(latent)]).any():
            raise InputError(
                "noise.family: its distribution is not defined at the simulator's output for some "
                "rows. Check their inputs, or make the family take any output, as a logit does."
            )
        return sample, means

    def draw(
        self,
        latent: Floats,
        variances: Floats,
        hyper: Values,
        inputs: Floats | None,
        rng: np.random.Generator,
    ) -> Floats:
        return self._sampled(latent, np.zeros(()), hyper, inputs, 1, int(rng.integers(2**31)))[0][0]

    def predictive(
        self, latent: Floats, blur: Floats, variances: Floats, hyper: Values, inputs: Floats | None
    ) -> Mixture:
        theta = self._by_draw(hyper)
        count = -(-int(np.clip(_DRAWS_IN_ALL / latent.shape[1], *_DRAWS_A_ROW)) // len(latent))
        sample, means = self._sampled(latent, blur, hyper, inputs, count, 0)
        slopes = np.asarray(_means(self.family, inputs, latent, theta)[1])
        return Sampled(latent, np.broadcast_to(blur, latent.shape), slopes, sample, means)

    def expected(self, latent: Floats, values: Values) -> Floats:
        return np.asarray(_means(self.family, self.inputs, latent, self._by_draw(values))[0])

    def residuals(self, latent: Floats, values: Values) -> Floats:
        return self.measured - self.expected(latent[None], values)[0]

    def misses(self, latent: Floats) -> Floats:
        return self.one_sided((self.suggested - latent) / self.widths)

    def centre(self) -> float:
        return float(np.average(self.suggested, weights=self.widths**-2))
