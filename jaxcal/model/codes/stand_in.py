"""What a few runs have shown of the code, in the code's place. It brings no error term."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Array, Columns, Floats, Indices, Values, namespace, pytree, static
from jaxcal.data import Data
from jaxcal.gp.patch import Patch
from jaxcal.model.codes.base import Code
from jaxcal.model.layout import Layout
from jaxcal.model.rows import Prepared, Rows, Sites
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator

_SITES = "observation"
_PIECE = 256  # values of θ at a time, so that their covariances with the runs stay in the cache


class Response(ABC):
    """Every observation's latent output, as a function of θ."""

    @abstractmethod
    def outputs(self, theta: Array) -> Any:
        """θ × observation, from θ × parameter."""


@pytree
class Emulated(Response):
    """Away from its runs an emulator falls back on their average, which may well fit the data.
    So its residuals are lengthened until their sum of squares is the one that it expects of the
    code. That keeps a posterior near the runs, and does nothing where the emulator is sure."""

    patch: Patch
    measured: Floats  # on the latent scale
    precisions: Floats  # one over the size of each observation's noise
    wall: Floats  # the code fails where (θ, 1) @ wall is positive

    def fails(self, theta: Array) -> Any:
        return theta @ self.wall[:-1] + self.wall[-1] > 0

    def outputs(self, theta: Array) -> Any:
        scores, doubts = self.patch.scores(theta)
        xp = namespace(scores)
        misses = (self.patch.centre - self.measured) + scores @ self.patch.basis
        squares = misses**2 @ self.precisions**2
        factors = xp.sqrt(1 + doubts / (squares + 1e-12))
        return self.measured + misses * xp.where(self.fails(theta), np.nan, factors)[:, None]


@pytree
class Members(Response):
    """Right at the θ of its runs, which are an ensemble's draws. Elsewhere it gives the nearest."""

    theta: Floats
    values: Floats

    def outputs(self, theta: Array) -> Any:
        widths = self.theta.std(axis=0) + 1e-300
        return self.values[cdist(theta / widths, self.theta / widths).argmin(axis=1)]


def observation_numbers(data: Data) -> Indices:
    """Output × row of the inputs; −1 where there is no observation."""
    numbers = np.full((len(data.names), len(data.inputs)), -1)
    numbers[data.outputs, data.rows] = np.arange(len(data.rows))
    return numbers


@pytree
class StandIn(Code):
    names: tuple[str, ...] = static()
    numbers: Indices  # as `observation_numbers` gives them; an ensemble adds unmeasured rows
    response: Response | None

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return Layout.flat(self.names)

    @property
    def is_traceable(self) -> bool:  # type: ignore[override]
        return isinstance(self.response, Emulated)

    def lean(self) -> Self:
        return replace(self, response=None)

    def own_sites(self, prepared: Prepared) -> dict[str, Sites]:
        numbers = np.asarray(self.numbers)[prepared.outputs, prepared.rows]
        return {_SITES: Sites(numbers[:, None], np.ones(len(numbers)))}

    def _everywhere(self, thetas: Columns) -> Columns:
        assert self.response is not None
        theta = np.column_stack([thetas[name] for name in self.names])
        starts = range(0, len(theta), _PIECE)
        with np.errstate(all="ignore"):
            pieces = [self.response.outputs(theta[start : start + _PIECE]) for start in starts]
        return {"outputs": np.vstack(pieces)}

    def means(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Floats:
        return np.asarray(self.outputs(rows, self._everywhere(thetas)))

    def arguments(
        self, simulator: BaseSimulator, rows: Rows, thetas: Columns, work: Workspace
    ) -> Columns:
        return self._everywhere(thetas)

    def traced_arguments(self, thetas: Values) -> Values:
        assert self.response is not None
        theta = jnp.stack([thetas[name] for name in self.names], axis=-1)
        return {"outputs": self.response.outputs(theta)}

    def outputs(self, rows: Rows, arguments: Values) -> Array:
        return arguments["outputs"][:, rows.sites[_SITES].points[:, 0]]
