"""Where to run the code next, given an emulator of the runs so far and the field data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Columns, Floats, UnitBox
from jaxcal.emulation.line_search import newton_mode
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.inference.mode import distinct
from jaxcal.model.observation import Observation, WeightedResiduals
from jaxcal.model.space import Space
from jaxcal.runtime.compute import across_cores, cores
from jaxcal.search.least_squares import ranked_points, scattered
from jaxcal.search.misfit import Misfit

MOST_ROWS = 256


class FieldView(NamedTuple):
    """Some of the field rows, as the emulator sees them."""

    x: Floats
    scale: Floats
    observation: Observation  # on the latent scale, and taken as normal
    space: Space
    box: UnitBox

    def unit(self, thetas: Columns) -> Floats:
        return self.box.to_unit(np.column_stack([thetas[name] for name in self.space.names]))

    def spread_out(self, count: int, rng: np.random.Generator) -> Floats:
        """Points that are uniform in the unit box; or under constraints, draws from the prior."""
        if self.space.region:
            return self.unit(self.space.values(self.space.sample(rng, count)))
        return rng.uniform(size=(count, len(self.space.names)))

    def means_of(self, emulator: GaussianEmulator) -> Callable[[Floats], Floats]:
        means = emulator.mean_at(self.x)
        return lambda unit: self.scale * means(unit)

    def moments(self, emulator: GaussianEmulator, unit: Floats) -> tuple[Floats, Floats]:
        mean, covariance = map(np.asarray, emulator.covariance(self.x, unit))
        return self.scale * mean, np.outer(self.scale, self.scale) * covariance


def variance_reduction(
    emulator: GaussianEmulator, view: FieldView, rng: np.random.Generator
) -> tuple[int, Floats]:
    """A θ that fits the data, and the row whose run most lowers the variance over all rows."""
    residuals = WeightedResiduals(view.observation)
    means = view.means_of(emulator)
    misfit = Misfit(view.space, lambda at: means(view.unit(at)), (residuals,))
    starts = scattered(ranked_points(misfit, 16, rng), 2)
    modes = distinct([newton_mode(misfit, start) for start in starts])
    # As wide as if there were few rows: errors are correlated, so least squares is too sure.
    widening = max(len(view.observation) / 20, 1.0)
    mode = modes[np.argmax([m.log_density / widening + rng.gumbel() for m in modes])]
    covariance = np.linalg.inv(np.linalg.inv(mode.covariance) / widening + np.eye(len(mode.point)))
    point = rng.multivariate_normal(mode.point, covariance, 1)
    while not view.space.is_inside(point).all():
        point = (point + mode.point) / 2
    unit = view.unit(view.space.values(point))[0]
    covariance = view.moments(emulator, unit)[1]
    nugget = emulator.variance * emulator.new_nugget * view.scale**2
    return int(
        ((covariance**2).sum(axis=0) / (np.abs(np.diag(covariance)) + nugget)).argmax()
    ), unit


def expected_improvement(
    emulator: GaussianEmulator, view: FieldView, rng: np.random.Generator
) -> tuple[int, Floats]:
    """Damblin et al. (2018): the θ likeliest to lower the sum of squares, at its least sure row."""
    normals = rng.standard_normal((len(view.x), 200))
    means = view.means_of(emulator)

    def squares(unit: Floats) -> Floats:
        mean, covariance = view.moments(emulator, unit)
        spreads, axes = np.linalg.eigh(covariance)
        paths = mean[:, None] + axes * np.sqrt(np.maximum(spreads, 0)) @ normals
        return (view.observation.misses(paths.T) ** 2).sum(axis=1)

    def most_promising(points: Floats, count: int) -> Floats:
        outputs = np.vstack(across_cores(means, np.array_split(points, min(len(points), cores()))))
        misfits = (view.observation.misses(outputs) ** 2).sum(axis=1)
        return points[np.argsort(misfits)[:count]]

    tried = most_promising(np.asarray(emulator.theta), 4)
    candidates = most_promising(view.spread_out(1024, rng), 24)
    every = np.array(across_cores(squares, [*tried, *candidates]))
    best = every[: len(tried)].mean(axis=1).min()
    samples = every[len(tried) :]
    gains = np.maximum(best - samples, 0).mean(axis=1)
    unit = candidates[gains.argmax() if gains.any() else samples.mean(axis=1).argmin()]
    return int(np.diag(view.moments(emulator, unit)[1]).argmax()), unit


CRITERIA = {"variance_reduction": variance_reduction, "expected_improvement": expected_improvement}
