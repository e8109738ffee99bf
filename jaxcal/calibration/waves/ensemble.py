"""The code's posterior as an ensemble, for more parameters than an emulator can learn."""

from dataclasses import replace

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.estimates import by_name, table_of
from jaxcal.calibration.solution import Solution
from jaxcal.calibration.waves import ensemble_verdict
from jaxcal.calibration.waves.groups import group_optima
from jaxcal.calibration.waves.hyperparameters import drawn_hyperparameters
from jaxcal.calibration.waves.linear import Linear, Top, points_at, random_directions
from jaxcal.calibration.waves.local import theta_of
from jaxcal.calibration.waves.log import RunLog
from jaxcal.calibration.waves.members import Ensemble, Projection
from jaxcal.calibration.waves.verdict import record_of
from jaxcal.emulation.in_waves import WaveEmulation
from jaxcal.errors import JaxcalError, Topic
from jaxcal.inference.mode import Mode
from jaxcal.inference.target import CHAINS
from jaxcal.model.codes.stand_in import Members, StandIn, observation_numbers
from jaxcal.plan import Plan
from jaxcal.posterior import Posterior
from jaxcal.search.modes import Found
from jaxcal.simulators.tally import BudgetSpentError
from jaxcal.summary import Estimates

_LEAST_RUNS = 40
_PRIOR_RUNS = 16
_MOST_JACOBIANS = 12
_PARTIAL_JACOBIANS = 2  # that the budget is planned for, if it holds no whole one
_STEP_RUNS = 12  # between two Jacobians
_MODE_SHARE = 0.6  # of the budget, at most
_SETTLED = 1.0  # in log-density: a Jacobian that gains less shows that the mode is reached
_MEMBER_RUNS = (1.2, 5.0)  # that the budget is planned for; between these, as many as a scout took
_MOST_MEMBERS = 600  # give an sd to 3 %, which is closer than the method itself can be trusted
_SCOUTS_SHARE = 0.1  # of the runs that the mode leaves


def _design(log: RunLog, rng: np.random.Generator) -> tuple[Floats, Indices]:
    """The scores and runs of the priors' centre, and of some draws from them."""
    count = min(_PRIOR_RUNS, log.runs_left // 10)
    scores = rng.standard_normal((count * (64 if log.space.region else 1), len(log.space.names)))
    scores[0] = 0
    scores = scores[log.space.is_inside(points_at(log.space, scores))][:count]
    runs = log.run(points_at(log.space, scores), "design")
    log.require_success()
    return scores, runs


def _top(linear: Linear, rng: np.random.Generator) -> Top:
    log = linear.log
    size = len(linear.scores)
    kept = int((1 - _MODE_SHARE) * log.runs_left)
    count = size
    if size + _STEP_RUNS > log.runs_left - kept:
        count = max((log.runs_left - kept) // _PARTIAL_JACOBIANS - _STEP_RUNS, 2)
    directions = np.eye(size) if count == size else random_directions(log.space, count, rng)
    for number in range(_MOST_JACOBIANS):
        if number < 2:  # the first steps show the size of the noise
            step = linear.difference_step(rng)
        linear.take_differences(directions, step)
        linear.fit_hyperparameters()
        gain = linear.step_on(reserve=kept // 2)
        if gain < _SETTLED or log.runs_left < kept + count + _STEP_RUNS:
            break
    linear.fit_hyperparameters()
    return Top(linear, gain < _SETTLED or linear.gain_left() < 2 * _SETTLED, count)


def _with_groups_searched(top: Top) -> Top:
    linear = top.linear
    log = linear.log
    try:
        optima = group_optima(log, linear.assembly, reserve=log.runs_left // 2)
    except BudgetSpentError:
        return top._replace(is_reached=False)
    return top._replace(group_optima=len(optima))


def _within_constraints(
    projection: Projection, hypers: Floats, pairs: int, rng: np.random.Generator
) -> Ensemble:
    """Members whose linear answers break a constraint are rejected, so more are drawn."""
    ensemble = Ensemble.of_draws(projection, hypers, pairs, rng)
    if (share := len(ensemble.members) / (2 * pairs)) < 1:
        ensemble = Ensemble.of_draws(projection, hypers, int(pairs / max(share, 0.05)), rng)
    return ensemble


def _solution(
    linear: Linear, plan: Plan, runs: Indices, hypers: Floats
) -> tuple[Solution, StandIn]:
    log = linear.log
    problem = log.problem
    assert linear.hyper is not None
    known = np.append(runs, linear.run)
    whole = linear.whole(np.vstack([hypers, linear.hyper.point]), log.points[known])
    theta = theta_of(problem, whole[:, -len(linear.scores) :])
    unmeasured = np.array([log.unmeasured[run] for run in known])
    response = Members(theta, np.hstack([log.outputs_of(known), unmeasured]))
    numbers = observation_numbers(problem.data)
    numbers[problem.unmeasured] = len(problem.data.rows) + np.arange(unmeasured.shape[1])
    points = problem.random("order").permutation(whole[:-1]).reshape(CHAINS, -1, whole.shape[1])
    code = StandIn(problem.code_parameters, numbers, response)
    assembly = replace(linear.assembly, model=linear.assembly.model.with_code(code))
    posterior = Posterior(problem, plan, assembly.model, assembly.space, log.workspace)
    estimates = Estimates(
        sampler="ensemble",
        route="ensemble",
        sampler_statistics={"members": len(runs)},
        surrogate=None,
        parameters=table_of(by_name(posterior, points), None),
        evidence=None,
    )
    found = Found(posterior, [Mode(whole[-1], 0.0, np.zeros((0, 0)), True)])
    return Solution(assembly, found, points, estimates), code


def calibrate_by_ensemble(log: RunLog, plan: Plan) -> tuple[Solution, WaveEmulation]:
    rng = log.problem.random("ensemble")
    log.require(_LEAST_RUNS)
    settings = log.problem.inference
    if settings.is_point_estimate or settings.variances != "joint":
        log.workspace.warn(
            Topic.APPROXIMATION,
            "An ensemble always draws from the joint posterior, so inference.method and "
            "inference.variances have no effect. Leave them out, or leave out max_runs.",
        )
    with log.going():
        scores, design = _design(log, rng)
        is_drawn = abs(scores).max(axis=1) > 0
        first = 0 if not is_drawn[0] and log.has_worked[design[0]] else log.heights[design].argmax()
        try:
            top = _top(Linear(log, plan, int(design[first]), scores[first]), rng)
        except BudgetSpentError:
            raise JaxcalError(
                "So many runs failed that the budget was spent on the first slopes. Mend the code, "
                "narrow the priors, or raise inference.max_runs."
            ) from None
        if log.problem.layout.grouped:
            top = _with_groups_searched(top)
        projection = Projection(top.linear)
        scouts = Ensemble.of_scouts(projection, scores[is_drawn], design[is_drawn])
        each = scouts.settle("scouts", max(int(_SCOUTS_SHARE * log.runs_left), len(design)))
        each = np.clip(each, *_MEMBER_RUNS)
        pairs = int(np.clip(log.runs_left / each // 2, CHAINS, _MOST_MEMBERS // 2))
        hypers = drawn_hyperparameters(top.linear, pairs, rng)
        ensemble = _within_constraints(projection, hypers.points, pairs - pairs % 2, rng)
        ensemble.settle("members", log.runs_left)
    asked = len(ensemble.members)
    ensemble.drop_unplaced()
    findings = ensemble_verdict.findings_of(ensemble, scouts, top, asked, hypers.effective)
    log.workspace.notes.append(ensemble_verdict.meaning(findings))
    log.workspace.warn(Topic.CONVERGENCE, *ensemble_verdict.faults(log, findings, top.is_reached))
    solution, code = _solution(top.linear, plan, ensemble.runs, ensemble.hypers)
    fresh = np.column_stack([ensemble.misfits(), ensemble.bends()])
    record = record_of(log, design[is_drawn], top.linear.run, fresh, dict(findings))
    return solution, WaveEmulation(code, record)
