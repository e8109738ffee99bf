"""How a problem will be solved, and why: a pure function of its sizes and the cost of a call."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxcal.errors import InputError
from jaxcal.gp.surface import MANY_RUNS
from jaxcal.inference.routes import TENTATIVE
from jaxcal.inference.tempering import MOST_DIMENSIONS
from jaxcal.model.priors import Prior
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.model.solvers.dense import dense_bytes
from jaxcal.model.solvers.schur import FEW_RUNS
from jaxcal.model.terms import error_hyperparameters, wanted_terms
from jaxcal.model.terms.base import LowRankTerm, MarkovTerm
from jaxcal.runtime import compute
from jaxcal.settings.model import Inference
from jaxcal.spending import Demand, Spending, duration, spending_for

EXACT_ROWS = 5000  # a factorisation then takes a second or two, and a posterior a few minutes
SEARCH_ROWS = 4000  # more would not move a starting point
# Up to here a learnt posterior pays, since one gradient costs about ten factorisations.
MOST_LEARNT_DIMENSIONS = 30
# From these many rows, learning the likelihood is quicker than tempering it.
_COSTLY_ROWS = {
    "white noise": 20_000,
    "whole runs": 400,  # each row costs the square of the number of components
    "a drift": 300,
    "a dense covariance": 250,
    "a few runs": 100,  # they join each factorisation
    "iterations": 1,  # each θ takes some ten factorisations of its own
}
# From these many rows, a CPU's arithmetic outlasts ten seconds for a GPU to start and compile.
_GPU_ROWS = {"white noise": 500_000, "a dense covariance": 2000, "many dense factors": 800}
_BRIEF_SHARE = 0.05  # of the usual draws: ample if chains mix, and a poor emulator can stop them
_BYTES_A_DRAW = 200  # of one unknown: the chain, its thinning, and the copies that diagnostics make


class OutputSizes(NamedTuple):
    name: str
    rows: int
    is_dense: bool  # its covariance has a Gaussian process, or is a known matrix
    has_drift: bool
    is_iterated: bool = False  # its measurements are not normal, and its latent values uncertain


class Sizes(NamedTuple):
    outputs: tuple[OutputSizes, ...]
    unknowns: int  # that a sampler moves
    searched: int  # parameters of the global search, in which groups share a value
    has_groups: bool
    is_compiled: bool
    # Empty, `whole runs`, `rows`, or `a few runs` of rows that are quick to vary θ on.
    emulator: str
    memory_bytes: int
    demand: Demand
    hardware: compute.Hardware = compute.Hardware()
    emulator_runs: int = 0


class Choice(NamedTuple):
    name: str
    reason: str


class Breadth(NamedTuple):
    """Of the search by least squares."""

    points: int  # drawn from the priors
    starts: int  # of these are climbed from
    group_points: int  # the same for other optima of a group, for each of its parameters
    group_starts: int
    reason: str


@dataclass(frozen=True)
class Plan:
    spending: Spending
    is_slow: bool  # a call of the code
    is_costly: bool  # a likelihood, whether by the code or by its factorisation
    solvers: dict[str, Choice]  # for each output: `exact` or `linear`
    search: Breadth
    routes: tuple[Choice, ...]  # each is tried in turn, until one passes its checks
    most_draws: int
    device: Choice  # `cpu` or `gpu`
    schedule: Choice  # `narrow` or `wide`

    def brief(self, inference: Inference) -> "Plan":
        """For an answer that is doubtful anyway: up to the first route that never gives up, and
        with fewer draws unless the user has set them."""
        last = next(n for n, route in enumerate(self.routes) if route.name not in TENTATIVE)
        most_draws = inference.max_draws or int(_BRIEF_SHARE * self.most_draws)
        return replace(self, routes=self.routes[: last + 1], most_draws=most_draws)

    def described(self) -> dict[str, Any]:
        """As `summary.json` holds it."""
        return {
            "device": self.device._asdict(),
            "schedule": self.schedule._asdict(),
            "runs": self.spending._asdict(),
            "solvers": [{"output": name, **self.solvers[name]._asdict()} for name in self.solvers],
            "search": self.search._asdict(),
            "routes": [route._asdict() for route in self.routes],
        }


def _solver(output: OutputSizes, wanted: str, memory_bytes: int) -> Choice:
    if not output.is_dense:
        return Choice("exact", "without a dense covariance, its cost is linear in the rows")
    if wanted != "auto":
        return Choice(wanted, "inference.solver asks for it")
    if output.rows > EXACT_ROWS:
        return Choice("linear", f"{output.rows:,} rows are over {EXACT_ROWS:,}")
    if dense_bytes(output.rows) > memory_bytes / 2:
        return Choice("linear", "its dense covariance would take too much memory")
    return Choice("exact", f"{output.rows:,} rows are few enough for a dense factorisation")


def _cost(output: OutputSizes, emulator: str, solver: Choice) -> float:
    """Of its likelihood, as a share of what counts as costly."""
    applies = {
        "white noise": True,
        "whole runs": emulator == "whole runs",
        "a drift": output.has_drift,
        "a dense covariance": output.is_dense,
        "a few runs": emulator == "a few runs" and solver.name == "exact",
        "iterations": output.is_iterated,
    }
    return output.rows / min(rows for kind, rows in _COSTLY_ROWS.items() if applies[kind])


def _breadth(sizes: Sizes, is_slow: bool) -> Breadth:
    def starts(coordinates: int, most: int) -> int:
        """Each step of the climbs calls the code about once for each of their `coordinates`."""
        return min(max(coordinates // sizes.searched, 2), most)

    if is_slow:
        return Breadth(256, starts(64, 8), 64, 8, "the code is slow, so about a thousand calls")
    if sizes.emulator:
        return Breadth(256, starts(512, 8), 0, 0, "an emulator is smooth, and has no narrow hills")
    points = 4096
    if sizes.is_compiled:
        rows = sum(min(output.rows, SEARCH_ROWS // len(sizes.outputs)) for output in sizes.outputs)
        points = max(points, 2**22 // max(rows, 64 * sizes.searched))
    reason = "the code is quick, so as wide a search as takes a fraction of a second"
    return Breadth(points, starts(512, 64), 256, 32, reason)


def _routes(sizes: Sizes, is_slow: bool, is_costly: bool, method: str) -> list[Choice]:
    dear = "the code is slow" if is_slow else "each likelihood is costly"
    count = f"{sizes.unknowns:,} unknowns"
    learnt = [Choice("learnt", f"{dear}, so the posterior is learnt from few")] * is_costly
    if method == "independence":
        return [*learnt, Choice("tempered", "inference.method asks for independent proposals")]
    if method != "auto":
        return [Choice(method, "inference.method asks for it")]
    smc = Choice("smc", "local steps follow a shape that no mixture fits")
    first = learnt
    if sizes.emulator == "whole runs" and sizes.emulator_runs >= MANY_RUNS and not is_costly:
        reason = f"the variances of an emulator of {sizes.emulator_runs:,} runs are slow to compute"
        first = [Choice("sketched", reason)]
    if sizes.unknowns <= MOST_DIMENSIONS:
        routes = [*first, Choice("tempered", f"tempering can survey {count} for modes and tails")]
        if sizes.has_groups or (sizes.is_compiled and not is_costly):
            routes.append(Choice("hamiltonian", "gradients follow a shape that no mixture fits"))
        return [*routes, smc]
    hamiltonian = Choice("hamiltonian", f"{count} need gradients")
    if sizes.unknowns <= MOST_LEARNT_DIMENSIONS:
        return [*first, hamiltonian] if is_costly else [*first, hamiltonian, smc]
    if not is_costly:
        return [*first, hamiltonian]
    if sizes.is_compiled:
        return [Choice("near_mode", f"{dear}, and the posterior may be near normal"), hamiltonian]
    return [hamiltonian]


def _is_worth_a_gpu(output: OutputSizes, emulator: str) -> bool:
    applies = {
        "white noise": True,
        "a dense covariance": output.is_dense,
        "many dense factors": output.is_dense
        and (output.has_drift or output.is_iterated or emulator == "rows"),
    }
    return output.rows >= min(rows for kind, rows in _GPU_ROWS.items() if applies[kind])


def _device(sizes: Sizes, spending: Spending, run_seconds: float) -> Choice:
    platforms, is_chosen, _ = sizes.hardware
    if is_chosen:
        return Choice(platforms[0], "it was asked for")
    if len(platforms) == 1:
        return Choice(platforms[0], "JAX finds no other")
    for output in sizes.outputs:
        if _is_worth_a_gpu(output, sizes.emulator):
            return Choice("gpu", f"the likelihood of {output.rows:,} rows would keep a CPU busy")
    # The time of a quick call is mostly the host's, which a GPU does not save.
    if sizes.demand.is_compiled and sizes.demand.is_slow(run_seconds) and not sizes.emulator:
        seconds = spending.expected_calls * run_seconds
        return Choice("gpu", f"the compiled code would take a CPU {duration(seconds)}")
    return Choice("cpu", "a GPU would take longer to start and compile than it could save")


def _schedule(device: Choice, forced: str) -> Choice:
    reason = "JAXCAL_SCHEDULE asks for it" if forced else f"it suits a {device.name.upper()}"
    return Choice(compute.schedule_for(device.name, forced), reason)


def plan_for(
    sizes: Sizes, run_seconds: float, inference: Inference, spending: Spending | None = None
) -> Plan:
    """`run_seconds` is the cost of one call of the code. The `spending` may be settled already."""
    spending = spending or spending_for(sizes.demand, run_seconds, inference)
    is_slow = sizes.demand.is_slow(run_seconds) and spending.name == "exact" and not sizes.emulator
    if spending.is_in_waves:
        sizes = sizes._replace(is_compiled=True)  # as the code's stand-in is
    solvers = {
        output.name: _solver(output, inference.solver, sizes.memory_bytes)
        for output in sizes.outputs
    }
    cost = sum(_cost(output, sizes.emulator, solvers[output.name]) for output in sizes.outputs)
    is_costly = is_slow or cost > 1
    routes = _routes(sizes, is_slow, is_costly, inference.method)
    search = _breadth(sizes, is_slow)
    device = _device(sizes, spending, run_seconds)
    return Plan(
        spending,
        is_slow,
        is_costly,
        solvers,
        search,
        tuple(routes),
        inference.draw_budget,
        device,
        _schedule(device, sizes.hardware.schedule),
    )


def _output_sizes(output: OutputProblem) -> OutputSizes:
    terms = wanted_terms(output)
    emulator = output.whole.emulator
    is_dense = any(issubclass(kind, LowRankTerm) for kind in terms)
    is_dense |= emulator is not None and emulator.over != "parameters"
    has_drift = any(issubclass(kind, MarkovTerm) for kind in terms)
    is_uncertain = is_dense or has_drift or emulator is not None
    is_iterated = is_uncertain and not output.is_normal
    return OutputSizes(output.name, len(output.data.observed), is_dense, has_drift, is_iterated)


def _emulator_runs(problem: Problem) -> int:
    if (emulator := problem.emulator) is None:
        return 0
    if problem.simulator.has_code:
        return emulator.runs + emulator.sequential_runs
    return len(problem.simulator.finished_runs(problem.theta_space.names)[1])


def _emulator_kind(problem: Problem) -> str:
    if (emulator := problem.emulator) is None:
        return ""
    if emulator.over == "parameters":
        return "whole runs"
    runs = _emulator_runs(problem)
    is_full = emulator.likelihood == "full" or problem.samples_emulator
    return "a few runs" if is_full and runs <= FEW_RUNS and not emulator.isotropic else "rows"


def _hyperparameter_count(output: OutputProblem) -> int:
    problem = output.whole
    priors = [hyperparameter.prior for hyperparameter in error_hyperparameters(output).values()]
    count = sum(isinstance(prior, Prior) for prior in priors)
    if problem.emulator and problem.samples_emulator:
        inputs = problem.emulator.inputs or output.prepared.coordinates
        count += (
            2 if problem.emulator.isotropic else 1 + len(inputs) + len(problem.theta_space.names)
        )
    return count if problem.inference.variances == "joint" else 0


def _demand(problem: Problem, hyperparameters: int) -> Demand:
    return Demand(
        unknowns=len(problem.pooled().theta_space.names) + hyperparameters,
        parameters=len(problem.code_parameters),
        calls_a_run=problem.calls_a_run,
        is_compiled=problem.emulator is not None or problem.simulator.traced is not None,
        by_group=len(problem.layout.grouped),
    )


def is_sure_of_waves(problem: Problem) -> bool:
    """Before the code has been called at all, so that even its trials can be few."""
    seconds = problem.run_seconds or 0.0
    return spending_for(_demand(problem, 0), seconds, problem.inference).is_in_waves


def sizes_of(problem: Problem) -> Sizes:
    hyperparameters = sum(map(_hyperparameter_count, problem.outputs))
    demand = _demand(problem, hyperparameters)
    return Sizes(
        outputs=tuple(map(_output_sizes, problem.outputs)),
        unknowns=len(problem.theta_space.names) + hyperparameters,
        searched=demand.unknowns - hyperparameters,
        has_groups=bool(problem.layout.grouped),
        is_compiled=demand.is_compiled,
        emulator=_emulator_kind(problem),
        memory_bytes=compute.total_memory_bytes(),
        demand=demand,
        hardware=compute.hardware(),
        emulator_runs=_emulator_runs(problem),
    )


def _under_emulator(problem: Problem) -> Spending | None:
    if (settings := problem.emulator) is None:
        return None
    calls = (settings.runs + settings.sequential_runs) * problem.simulator.has_code
    calls *= problem.calls_a_run if settings.over == "parameters" else 1
    return Spending("emulator", "the model has one", calls, problem.inference.max_runs)


def plan_of(problem: Problem, spending: Spending | None = None) -> Plan:
    spending = spending or _under_emulator(problem)
    return plan_for(sizes_of(problem), problem.run_seconds or 0.0, problem.inference, spending)


def require_memory(problem: Problem) -> None:
    """Raise InputError if a solver or a sample is asked for that does not fit in memory."""
    settings = problem.inference
    free = compute.memory_bytes()
    unknowns = len(problem.theta_space.names) + 1
    draws = settings.bootstrap if settings.method == "least_squares" else settings.least_draws
    if (needed := _BYTES_A_DRAW * draws * unknowns) > free:
        raise InputError(
            f"inference: {draws:,} draws of {unknowns} unknowns need about {needed / 1e9:,.0f} GB, "
            "which is more than is free. Lower min_ess or bootstrap."
        )
    rows = max(len(output.data.observed) for output in problem.outputs)
    if settings.solver == "exact" and problem.model_name != "m1" and dense_bytes(rows) > free:
        raise InputError(
            f"inference.solver: exact needs about {dense_bytes(rows) / 1e9:,.0f} GB for {rows:,} "
            f"rows, and {free / 1e9:,.0f} GB are free. Use solver: auto, or average the rows "
            "(data.average)."
        )
