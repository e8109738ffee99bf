"""The keys of `summary.json`. Users get it as a plain dict."""

from typing import Any, NotRequired, TypedDict

from jaxcal.data import Account
from jaxcal.inference.target import SurrogateSummary

# mean, sd, q05, q50 and q95; and ess_bulk, ess_tail and r_hat, which a point estimate lacks.
ParameterRow = dict[str, Any]


class SolverSummary(TypedDict):
    kind: str
    rank: NotRequired[int]
    neighbours: NotRequired[int]
    missed_share: NotRequired[float]


class EvidenceSummary(TypedDict):
    log: float
    error: float
    reliable: bool
    prior_width: dict[str, dict[str, Any]]


class EmulatorSummary(TypedDict, total=False):
    over: str  # not in format 1, where it is `rows`
    runs: int
    kernel: str
    q2: float
    # Over rows.
    mean: str
    candidates: list[dict[str, Any]]
    # Over parameters.
    waves: int
    components: int
    coverage_90: float
    variance_share: dict[str, float]
    more_runs_help: bool


class ResidualSummary(TypedDict):
    rmse: float
    code_rmse: float
    nse: NotRequired[float | None]  # of the code, over all rows; not in formats 1 and 2
    autocorrelation: float | None
    correlated: bool
    rows: int


class PairSummary(TypedDict):
    parameters: list[str]
    correlation: float


class QuantitySummary(TypedDict):
    expression: str | None  # None if it is a function
    is_probability: bool
    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    mc_error: float


class CostSummary(TypedDict):
    run_seconds: float | None  # of one call of the code; under an emulator only if declared
    declared: bool
    timed_for: str | None  # a hash of the code and its rows, by which a repeated job knows them


class Estimates(TypedDict):
    sampler: str
    route: NotRequired[str]  # of those in the plan; not in formats 1 and 2
    sampler_statistics: dict[str, float]
    surrogate: NotRequired[SurrogateSummary | None]  # not in format 1
    parameters: dict[str, ParameterRow]
    evidence: EvidenceSummary | None


class OutputSummary(TypedDict):
    observed: dict[str, str]  # name, unit and, but in format 1, family
    solver: SolverSummary
    emulator: EmulatorSummary | None
    residuals: NotRequired[ResidualSummary]
    prior_total: NotRequired[dict[str, Any]]


class Summary(Estimates, OutputSummary):
    """With several outputs, `solver` and `emulator` are the least exact of theirs.

    A domain may add keys of its own.
    """

    outputs: NotRequired[dict[str, OutputSummary]]  # only if there are several
    plan: NotRequired[dict[str, Any]]  # these two are not in formats 1 and 2
    cost: NotRequired[CostSummary]
    accuracy: NotRequired[str]  # `exact`, `checked` or `approximate`; not in formats 1 and 2
    simulator_calls: NotRequired[int]  # nor is this
    waves: NotRequired[dict[str, Any]]  # only if the code's own posterior came from waves of runs
    quantities: NotRequired[dict[str, QuantitySummary]]  # only if any were asked for
    confounded: NotRequired[list[PairSummary]]  # not in formats 1 and 2
    format_version: NotRequired[int]
    jaxcal_version: str
    model: str
    converged: bool
    device: str
    seed: int
    simulator: str
    rows: NotRequired[dict[str, Any]]  # how the code's rows behave; not in format 1
    likelihood_evaluations: int
    factorisations: NotRequired[int]  # these two are not in format 1
    device_calls: NotRequired[int]
    fixed: dict[str, float]
    data: Account
    warnings: list[str]
    notes: list[str]
    seconds: dict[str, float]
