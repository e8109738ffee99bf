"""Predict for groups that had no part in the calibration."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxcal.arrays import Columns, Floats, length
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.model.layout import Block, Layout
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import Problem

DRAWS = 1024  # a population's spread is carried by the draws alone, so it needs more of them


def has_new_groups(layout: Layout, table: pd.DataFrame) -> bool:
    return layout.with_groups_of(table) != layout


def _quantiles(problem: Problem, block: Block, theta: Columns, probabilities: Floats) -> Floats:
    if block.population:
        mean, sd = (theta[name] for name in block.population)
        own = mean + sd * ndtri(probabilities)
        return np.exp(own) if block.is_log else own
    if problem.parameters[block.name] is None:
        raise InputError(f"This result was stored with no prior to draw a new {block.by} from.")
    return problem.theta_space.priors[block.elements[0]].quantile(probabilities)


def with_new_groups(
    problem: Problem, predictor: Predictor, table: pd.DataFrame
) -> tuple[Layout, Predictor]:
    """In each draw, a new group gets a value from that draw's population, by a Latin hypercube."""
    old, rng, count = problem.layout, problem.random("new groups"), length(predictor.theta)
    layout, theta, reference = (
        old.with_groups_of(table),
        dict(predictor.theta),
        dict(predictor.reference),
    )
    if layout == old:
        return old, predictor
    for before, block in zip(old.blocks, layout.blocks, strict=True):
        for name in block.elements[len(before.elements) :]:
            theta[name] = _quantiles(problem, block, theta, (rng.permutation(count) + 0.5) / count)
            reference[name] = float(np.median(theta[name]))
    for column in layout.columns:
        before, *_ = (own for own in old.blocks if own.by == column)
        blocks = [own for own in layout.blocks if own.by == column]
        if new := blocks[0].labels[len(before.labels) :]:
            story = f"{column} {shortlist(new)} had no part in the calibration, and is drawn from"
            if plain := [own.name for own in blocks if not own.population]:
                message = (
                    f"{story} the prior alone for {shortlist(plain)}, which has no population."
                )
                predictor.workspace.warn(Topic.PREDICTION, message)
            else:
                predictor.workspace.notes.append(f"{story} the population.")
    return layout, replace(predictor, theta=theta, reference=reference)
