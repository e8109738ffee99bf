"""A ceiling on a predicted output, at which errors have no effect."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices, length
from jaxcal.model.mixture import Mixture
from jaxcal.model.predictor import Predictor, owners_of
from jaxcal.model.rows import Rows
from jaxcal.simulators.domain import REACHED


class Ceiling(NamedTuple):
    limits: Floats  # draw × row, or with one of either where they are all the same

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.limits).all())

    def at(self, rows: Indices) -> Floats:
        return self.limits[:, rows] if self.limits.shape[1] > 1 else self.limits

    def described(self, mixture: Mixture, rows: Indices, probabilities: list[float]) -> Floats:
        """Row × (mean, sd, quantiles) of the `mixture`, each cut off."""
        mean, sd = mixture.mean(), mixture.sd()
        quantiles = np.array(list(map(mixture.quantile, probabilities)))
        if not self.exists:
            return np.column_stack([mean, sd, *quantiles])
        cut = np.minimum(quantiles, np.quantile(self.at(rows), probabilities, axis=0))
        mean = np.minimum(mixture.moments()[0], self.at(rows)).mean(axis=0)
        sd = sd * np.ptp(cut, axis=0) / (np.ptp(quantiles, axis=0) + 1e-300)
        return np.column_stack([mean, sd, *cut])

    def split(
        self, predictor: Predictor, rows: Rows, groups: list[Indices]
    ) -> tuple[list[Indices], Floats]:
        """The rows of each group that errors can move; and what the others add, draw × group."""
        added = np.zeros((length(predictor.theta), len(groups)))
        if not self.exists:
            return groups, added
        members, owners = np.concatenate(groups), owners_of(groups)
        can_leave = np.diff(owners, prepend=-1) == 0  # a sum must keep one row
        is_held, done = np.zeros(len(members), bool), 0
        for latent in predictor.code(rows.take(members)):
            batch = slice(done, done + latent.shape[1])
            done = batch.stop
            outputs = predictor.output.observation.scale.to_data(latent)
            limits = self.at(members[batch])
            is_held[batch] = ((outputs >= REACHED * limits).mean(axis=0) > 0.5) & can_leave[batch]
            amounts = np.minimum(outputs, limits) - ~is_held[batch] * outputs
            np.add.at(added.T, owners[batch], amounts.T)
        return np.split(members[~is_held], np.flatnonzero(~can_leave[~is_held])[1:]), added
