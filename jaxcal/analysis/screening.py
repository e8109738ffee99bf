"""Which parameters matter to the whole output series, and which the data cannot tell apart."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from jaxcal.arrays import Columns, Floats
from jaxcal.checks.confounding import CONFOUNDED
from jaxcal.checks.prior_band import prior_total
from jaxcal.cost import with_cost
from jaxcal.emulation.base import Emulation
from jaxcal.emulation.kinds import code_of
from jaxcal.errors import JaxcalError, Topic
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.plan import plan_of
from jaxcal.runtime.workspace import Workspace
from jaxcal.search import least_squares
from jaxcal.search.assembly import assemble
from jaxcal.spending import Spending

_TRAJECTORIES = 40
_GRID = 8
_SOBOL_POINTS = 1024
_KEPT_VARIANCE = 0.9999
INFLUENTIAL = 0.02  # of the largest μ*

# From prior probabilities (point × parameter) to outputs (point × row).
AtProbabilities = Callable[[Floats], Floats]


def morris(
    outputs: AtProbabilities, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Elementary effects (trajectory × parameter × component), the axes, and their shares."""
    grid = rng.integers(_GRID, size=(_TRAJECTORIES, 1, size))
    jumps = np.where(grid < _GRID // 2, 1, -1) * (_GRID // 2)
    turn = np.argsort(rng.random((_TRAJECTORIES, size)), axis=1)
    paths = (grid + jumps * (np.arange(size + 1)[:, None] > turn[:, None]) + 0.5) / _GRID
    values = outputs(paths.reshape(-1, size))
    _, lengths, axes = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    shares = lengths**2 / max((lengths**2).sum(), 1e-300)
    kept = min(int(np.searchsorted(np.cumsum(shares), _KEPT_VARIANCE)) + 1, len(shares))
    # Scaled so that an effect is a root mean square over the rows, in the output's unit.
    axes = axes[:kept].T / np.sqrt(values.shape[1])
    steps = np.diff((values @ axes).reshape(_TRAJECTORIES, size + 1, kept), axis=1)
    effects = np.take_along_axis(steps, turn[:, :, None], axis=1) * _GRID / jumps.swapaxes(1, 2)
    return effects, axes, shares[:kept]


def sobol(outputs: AtProbabilities, size: int, axes: Floats, rng: np.random.Generator) -> Floats:
    """First-order and total indices of the whole series: each component's, weighed by variance."""
    probabilities = np.clip(
        stats.qmc.Sobol(2 * size, rng=rng).random(_SOBOL_POINTS), 1e-6, 1 - 1e-6
    )
    if axes.shape[1] * size == 1:  # SciPy fails on a single index
        axes = np.tile(axes, 2)
    first, second = probabilities[:, :size], probabilities[:, size:]
    mixed = [np.where(chosen, second, first) for chosen in np.eye(size, dtype=bool)]
    a, b, *crossed = ((outputs(points) @ axes).T for points in (first, second, *mixed))
    found = stats.sobol_indices(
        func={"f_A": a, "f_B": b, "f_AB": np.array(crossed)}, n=len(probabilities)
    )
    weights = np.hstack([a, b]).var(axis=1) + 1e-300
    indices = np.reshape([found.first_order, found.total_order], (2, len(weights), size))
    return weights @ indices / weights.sum()


def _linearised_posterior(slopes: Floats, noise: float) -> tuple[Floats, Floats]:
    """With a prior of unit width: each sd, and the correlations."""
    information = slopes.T @ slopes / noise**2
    covariance = np.linalg.inv(information + np.eye(len(information)))
    sds = np.sqrt(np.diag(covariance))
    return sds, covariance / np.outer(sds, sds)


def _spread(part: OutputProblem) -> float:
    return float(part.data.observed.std() or abs(part.data.observed).max() or 1.0)


def _of_output(
    outputs: AtProbabilities, part: OutputProblem, rng: np.random.Generator
) -> dict[str, Any]:
    names = part.whole.theta_space.names
    mu_star = np.linalg.norm(morris(outputs, len(names), rng)[0], axis=2).mean(axis=0)
    effects = dict(zip(names, mu_star.tolist(), strict=True))
    return {"output": part.data.name, "unit": part.data.unit, "mu_star": effects}


def screen(
    problem: Problem, emulation: Emulation | None, workspace: Workspace
) -> tuple[dict[str, Any], list[Floats]]:
    """The findings; and for each output, 100 draws from the priors on some of the rows."""
    if problem.layout.grouped:
        workspace.notes.append("A parameter by group is screened as one value for all its groups.")
    if problem.constraints:
        workspace.warn(
            Topic.APPROXIMATION,
            "Screening varies the parameters independently, so points beyond the constraints were "
            "moved just inside them. A parameter may then seem to matter only because it limits "
            "another.",
        )
    problem = with_cost(problem, workspace).pooled()
    code, emulation = code_of(problem, emulation, workspace)
    plan = plan_of(
        problem,
        None if emulation else Spending("exact", "screening needs the whole prior", 0, None),
    )
    space, rng, names = problem.theta_space, problem.random("screening"), problem.theta_space.names
    with workspace.progress.stage("screening"):
        assembly = assemble(problem, code, workspace, plan)
        misfit, parts, best = assembly.misfit, problem.outputs, assembly.fits[0].point

        def at_thetas(thetas: Columns) -> list[Floats]:
            """For each output, on the data's scale."""
            values = misfit.outputs(thetas)
            if not np.isfinite(values).all():
                raise JaxcalError("The simulator is not finite over the priors. Bound them.")
            return [
                part.family.scale.to_data(values[:, span])
                for part, span in zip(parts, misfit.spans, strict=True)
            ]

        def each_output(probabilities: Floats) -> list[Floats]:
            return at_thetas(space.values(space.well_inside(space.at_probabilities(probabilities))))

        def all_outputs(probabilities: Floats) -> Floats:
            """Several count alike, each in units of its own spread."""
            each = zip(each_output(probabilities), parts, strict=True)
            return np.hstack([own / (_spread(part) if len(parts) > 1 else 1) for own, part in each])

        effects, axes, shares = morris(all_outputs, len(names), rng)
        first_order, total = sobol(all_outputs, len(names), axes, rng)
        even = misfit.standardised(best)
        slopes = least_squares.slopes(
            space, lambda at: even.misses(misfit.outputs(at)), best, assembly.precision.step
        )
        slopes *= np.sqrt(len(problem.data.observed) / len(slopes))
        sds, correlations = _linearised_posterior(slopes, max(1e-6 * np.abs(slopes).max(), 1.0))
        thetas = space.values(space.sample(rng, 100))
        totals = [
            prior_total(*own, thetas, workspace)
            for own in zip(parts, assembly.model.outputs, strict=True)
        ]
        by_output = [
            _of_output(lambda at, n=n: each_output(at)[n], part, rng) | {"prior_total": totals[n]}  # type: ignore[misc]
            for n, part in enumerate(parts if len(parts) > 1 else ())
        ]
    mu_star = np.linalg.norm(effects, axis=2).mean(axis=0)
    parameters = {
        names[i]: {
            "mu_star": float(mu_star[i]),
            "sigma": float(np.sqrt(effects[:, i].var(axis=0, ddof=1).sum())),
            "mu_star_by_component": np.abs(effects[:, i]).mean(axis=0).tolist(),
            "sobol_first": float(first_order[i]),
            "sobol_total": float(total[i]),
            "influential": bool(mu_star[i] > INFLUENTIAL * mu_star.max()),
            "posterior_over_prior_sd": float(sds[i]),
        }
        for i in np.argsort(-mu_star)
    }
    findings = {
        "ranking": list(parameters),
        "parameters": parameters,
        "confounded": [
            {"parameters": [names[i], names[j]], "correlation": float(correlations[i, j])}
            for i, j in combinations(range(len(names)), 2)
            if abs(correlations[i, j]) > CONFOUNDED
        ],
        "component_shares": shares.tolist(),
        "prior_total": None if by_output else totals[0],
        **({"outputs": by_output} if by_output else {}),
        "evaluated": "the emulator" if emulation else "the code",
        "rows": len(slopes),
        "unit": "" if by_output else problem.data.unit,
        "warnings": list(workspace.warnings),
    }
    return findings, at_thetas(thetas)
