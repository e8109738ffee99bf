"""Randomised maximum likelihood (Oliver, He and Reynolds 1996).

Each member minimises the posterior's sum of squares, but about its own draw from the prior and
its own noisy copy of the data. For a linear code that gives exact draws. A member starts from the
linear answer, and steps with the mode's Jacobian, corrected by what its own runs have shown.

Here the normal scores are turned so that the mode's Jacobian is diagonal, and the outputs are
projected on what it can change, in units of the noise.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, null_space
from scipy.sparse.linalg import LinearOperator, cg

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.waves.linear import Linear, points_at
from jaxcal.errors import JaxcalError
from jaxcal.inference.target import CHAINS
from jaxcal.model.codes.base import rho

_MOST_WAVES = 20
DONE = 0.5  # a member whose sum of squares can fall by no more stays where it is


@dataclass
class Member:
    gains: Floats  # the diagonal of the mode's Jacobian; later coordinates have none
    prior: Floats
    data: Floats
    scores: Floats  # where it stands: at first the mode
    outputs: Floats
    run: int = -1  # which gave those; none at the mode
    share: float = 1.0  # of a full step, that the next one takes
    # The Jacobian's corrections, each a direction and the outputs' further slope along it.
    directions: list[Floats] = field(default_factory=list)
    slopes: list[Floats] = field(default_factory=list)

    def _forward(self, step: Floats) -> Floats:
        pairs = zip(self.directions, self.slopes, strict=True)
        linear = self.gains * step[: len(self.gains)]
        return sum((slope * (direction @ step) for direction, slope in pairs), linear)

    def _backward(self, misses: Floats) -> Floats:
        pairs = zip(self.directions, self.slopes, strict=True)
        linear = np.pad(self.gains * misses, (0, len(self.scores) - len(misses)))
        return sum((direction * (slope @ misses) for direction, slope in pairs), linear)

    def squares(self, scores: Floats, outputs: Floats) -> float:
        return float(((scores - self.prior) ** 2).sum() + ((outputs - self.data) ** 2).sum())

    def step(self) -> tuple[Floats, float]:
        """Gauss and Newton's, and the fall in the sum of squares that it expects."""
        size = len(self.scores)
        pull = self.prior - self.scores + self._backward(self.data - self.outputs)
        diagonal = 1 + np.pad(self.gains, (0, size - len(self.gains))) ** 2
        curvature = LinearOperator(
            (size, size), lambda v: v + self._backward(self._forward(v)), dtype=float
        )
        inverse = LinearOperator((size, size), lambda v: v / diagonal, dtype=float)
        step = cg(curvature, pull, M=inverse, rtol=1e-8, maxiter=4 * len(self.slopes) + 2)[0]
        return step, float(step @ pull)

    def learn(self, scores: Floats, outputs: Floats, run: int) -> None:
        """From a run, which may have failed."""
        step = scores - self.scores
        if not np.isfinite(outputs).all():
            self.share /= 2
            return
        self.slopes.append(outputs - self.outputs - self._forward(step))
        self.directions.append(step / (step @ step + 1e-300))
        if self.run < 0 or self.squares(scores, outputs) < self.squares(self.scores, self.outputs):
            self.scores, self.outputs, self.run = scores, outputs, run
            self.share = min(2 * self.share, 1.0)
        else:
            self.share /= 2


class Projection:
    """The turned coordinates, about the mode."""

    def __init__(self, linear: Linear) -> None:
        assert linear.hyper is not None
        self.linear = linear
        self.hyper = linear.hyper
        given = linear.given(self.hyper.point)
        sizes, turns = np.linalg.eigh(given.curvature)
        is_seen = sizes > max(1e-12 * sizes[-1], 1e-8)
        self.turns = turns[:, is_seen].T
        self.gains = np.sqrt(sizes[is_seen])
        self.data = self.turns @ given.gradient / self.gains
        self._readings = self.turns @ given.expansion.pulls / self.gains[:, None]
        seen = self.turns @ linear.axes
        self.axes = np.vstack([seen, null_space(seen).T]) if len(seen) else np.eye(seen.shape[1])
        self.mode = self.axes @ linear.scores

    def outputs(self, runs: Indices) -> Floats:
        return (self.linear.log.outputs_of(runs) - self.linear.outputs) @ self._readings.T

    def member(self, prior: Floats, data: Floats) -> Member:
        return Member(self.gains, prior, data, self.mode, np.zeros(len(self.gains)))


def _normals(count: int, size: int, rng: np.random.Generator) -> Floats:
    """With as nearly the identity for their second moments as so many can have."""
    left, _, right = np.linalg.svd(rng.standard_normal((count, size)), full_matrices=False)
    return max(count, size) ** 0.5 * left @ right


def _perturbations(gains: Floats, pairs: int, size: int, rng: np.random.Generator) -> list[Floats]:
    """Standard normals for the prior and for the noise. Their moments are matched where it counts:
    in the one combination of the two that makes the linear answer."""
    rank = len(gains)
    answers = _normals(pairs, size, rng)
    others = rng.standard_normal((pairs, rank))
    lengths = np.sqrt(1 + gains**2)
    priors = np.hstack([(answers[:, :rank] - gains * others) / lengths, answers[:, rank:]])
    return [priors, (gains * answers[:, :rank] + others) / lengths]


@dataclass
class Ensemble:
    projection: Projection
    members: list[Member]
    hypers: Floats  # of each member
    linear_answers: Floats
    _first_run: int = 0  # of those that it made itself, and so may forget

    @classmethod
    def of_draws(
        cls, projection: Projection, drawn: Floats, pairs: int, rng: np.random.Generator
    ) -> Self:
        """In antithetic pairs, which share out the `drawn` hyperparameters. Each one's data are
        such that its linear answer is the one that its own hyperparameters give."""
        gains = projection.gains
        turns = projection.turns
        rank = len(gains)
        priors, noises = _perturbations(gains, pairs, len(projection.mode), rng)
        members = []
        hypers = []
        for hyper, own in zip(drawn, np.array_split(np.arange(pairs), len(drawn)), strict=True):
            given = projection.linear.given(hyper)
            curvature = turns @ given.curvature @ turns.T
            sizes, axes = np.linalg.eigh(curvature)
            root = axes * np.sqrt(sizes.clip(0)) @ axes.T
            factor = cho_factor(curvature + np.eye(rank))
            for pair, sign in product(own, (1, -1)):
                away = sign * priors[pair, :rank] - projection.mode[:rank]
                pull = away + turns @ given.gradient + sign * root @ noises[pair]
                data = ((1 + gains**2) * cho_solve(factor, pull) - away) / gains
                members.append(projection.member(sign * priors[pair], data))
                hypers.append(hyper)
        answers = np.array([member.scores + member.step()[0] for member in members])
        ensemble = cls(projection, members, np.array(hypers), answers)
        space = projection.linear.log.space
        ensemble.keep(np.flatnonzero(space.is_inside(points_at(space, answers @ projection.axes))))
        return ensemble

    @classmethod
    def of_scouts(cls, projection: Projection, scores: Floats, runs: Indices) -> Self:
        """Unperturbed, and started from these `runs` of the prior, so as to find other modes."""
        members = []
        starts = zip(
            scores @ projection.axes.T, projection.outputs(runs), runs.tolist(), strict=True
        )
        for start, outputs, run in starts:
            member = projection.member(np.zeros(len(start)), projection.data)
            member.scores, member.outputs, member.run = start, outputs, run
            members += [member] * bool(np.isfinite(outputs).all())
        hypers = np.tile(projection.hyper.point, (len(members), 1))
        return cls(projection, members, hypers, np.tile(projection.mode, (len(members), 1)))

    @property
    def runs(self) -> Indices:
        return np.array([member.run for member in self.members], int)

    @property
    def scores(self) -> Floats:
        return np.reshape(
            [member.scores for member in self.members], (-1, len(self.projection.mode))
        )

    def _step(self, purpose: str, most_runs: int) -> bool:
        """One wave, for those that can gain most. False if none can."""
        log = self.projection.linear.log
        steps = [member.step() for member in self.members]
        wants = np.array([m.share * gain for m, (_, gain) in zip(self.members, steps, strict=True)])
        wants[self.runs < 0] = np.inf
        chosen = np.argsort(-wants, kind="stable")[: min((wants > DONE).sum(), most_runs)]
        if not len(chosen):
            return False
        movers = [self.members[number] for number in chosen]
        shares = np.array([[member.share] for member in movers])
        trials = self.scores[chosen] + shares * [steps[number][0] for number in chosen]
        earlier = self.runs[chosen]
        runs = log.run(points_at(log.space, trials @ self.projection.axes), purpose)
        outcomes = zip(trials, self.projection.outputs(runs), runs.tolist(), strict=True)
        for member, outcome in zip(movers, outcomes, strict=True):
            member.learn(*outcome)
        log.forget(np.setdiff1d(np.append(earlier[earlier >= self._first_run], runs), self.runs))
        return True

    def settle(self, purpose: str, most_runs: int) -> float:
        """Returns the runs that a member takes, which is infinite if they did not suffice."""
        log = self.projection.linear.log
        most_runs = min(most_runs, log.runs_left)
        self._first_run = len(log)
        for _ in range(_MOST_WAVES):
            if not self._step(purpose, most_runs - (len(log) - self._first_run)):
                break
        if any(member.share * member.step()[1] > DONE for member in self.members):
            return np.inf
        return (len(log) - self._first_run) / max(len(self.members), 1)

    def drop_unplaced(self) -> None:
        """Those of which no run worked, and a few more so that the rest make equal chains."""
        kept = np.flatnonzero(self.runs >= 0)
        kept = kept[: len(kept) - len(kept) % CHAINS]
        if not len(kept):
            raise JaxcalError(
                "The runs of every member failed. Mend the code, or narrow the priors."
            )
        self.keep(kept)

    def keep(self, kept: Indices) -> None:
        self.members = [self.members[number] for number in kept]
        self.hypers = self.hypers[kept]
        self.linear_answers = self.linear_answers[kept]

    def misfits(self) -> Floats:
        """Each member's χ²: twice what its log-likelihood lacks of a perfect fit's."""
        linear = self.projection.linear
        posterior = linear.posterior
        points = linear.whole(self.hypers, linear.log.points[self.runs])
        hyper = posterior.separate(posterior.space.values(points))[0]
        perfect = [
            output.observed
            / np.reshape(rho(output.select(hyper)), (-1, 1))
            * np.ones((len(points), 1))
            for output in posterior.model.outputs
        ]
        best = posterior.likelihood(hyper, {"outputs": np.hstack(perfect)})
        return 2 * (best - linear.log_likelihoods(self.hypers, self.runs))

    def bends(self) -> Floats:
        """How far each member ended from its linear answer, over that one's way from the mode."""
        moves = np.linalg.norm(self.scores - self.linear_answers, axis=1)
        return moves / np.linalg.norm(self.linear_answers - self.projection.mode, axis=1)
