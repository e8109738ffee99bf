"""How the calls of a code will be spent: on the code's own likelihood, or in waves of runs."""

from typing import NamedTuple

from jaxcal.settings.model import Inference

SLOW_SECONDS = 0.003  # for one θ: the 40,000 of tempering would then take minutes
PATIENT_SECONDS = 600.0  # how long `auto` expects a user to wait for an exact answer
MOST_EMULATED = 20  # parameters: with more, a few hundred runs cannot show how the code bends
MOST_EMULATED_RUNS = 2000  # each round costs the cube of them
# Runs for each squared unknown, and at least, that exact routes have taken.
_EXACT_RUNS = {"slow": (500, 0), "quick": (4000, 150_000)}
_EMULATED_RUNS = 50  # a parameter
_JACOBIANS, _MEMBERS_RUNS = 6, 1600  # what an ensemble usually takes for its mode and its members
_GROUP_RUNS = 50  # to search all the groups of one parameter for other optima
_OVERRUN = 3  # without a budget, waves stop at this multiple of the runs that were expected


class Demand(NamedTuple):
    unknowns: int  # that a sampler moves, with the groups of a parameter counted once
    parameters: int  # that the code takes
    calls_a_run: int  # to give every observation at one θ
    is_compiled: bool
    by_group: int = 0  # parameters that have a value for each group

    def is_slow(self, run_seconds: float) -> bool:
        return run_seconds * self.calls_a_run > SLOW_SECONDS


class Spending(NamedTuple):
    # `exact`; `emulator` under M2 and M4; or in waves, `checked` or `ensemble`.
    name: str
    reason: str
    usual_calls: int
    most_calls: int | None  # an exact route that gets there gives way to waves

    @property
    def expected_calls(self) -> int:
        return min(self.usual_calls, self.most_calls or self.usual_calls)

    @property
    def is_in_waves(self) -> bool:
        return self.name in ("checked", "ensemble")

    @property
    def is_rationed(self) -> bool:
        """Whether an exact route may have to be stopped."""
        return self.name == "exact" and self.most_calls is not None


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under a second"


def _exact_calls(demand: Demand, speed: str) -> int:
    factor, least = _EXACT_RUNS[speed]
    return demand.calls_a_run * max(factor * demand.unknowns**2, least)


def in_waves(demand: Demand, max_runs: int | None, reason: str, made: int = 0) -> Spending:
    """`made` are the calls that an exact route has already taken."""
    name = "checked"
    runs = _EMULATED_RUNS * max(demand.parameters, 2)
    if demand.parameters > MOST_EMULATED:
        name = "ensemble"
        runs = _JACOBIANS * demand.parameters + _MEMBERS_RUNS
    calls = demand.calls_a_run * (runs + _GROUP_RUNS * demand.by_group)
    return Spending(name, reason, made + calls, max_runs or made + _OVERRUN * calls)


def ample_budget(parameters: int) -> int:
    """For a first config. An emulator stops once its check holds, but an ensemble spends it all."""
    usual = in_waves(Demand(parameters, parameters, 1, False), None, "")
    return usual.usual_calls * (_OVERRUN if usual.name == "checked" else 1)


def spending_for(demand: Demand, run_seconds: float, inference: Inference) -> Spending:
    """Under M1 and M3."""
    budget = inference.max_runs
    # The choice under a budget must not wait for the code to be timed, which costs runs.
    if budget and budget < 2 * (calls := _exact_calls(demand, "quick")):
        reason = f"{budget:,} calls leave no room for an exact route, which can take {calls:,}"
        return in_waves(demand, budget, reason)
    if budget and inference.method == "nuts":
        return in_waves(demand, budget, "nuts on the code itself cannot be held to a budget")
    is_slow = demand.is_slow(run_seconds)
    calls = _exact_calls(demand, "slow" if is_slow else "quick")
    if budget:
        return Spending("exact", "the budget leaves room for it", calls, budget // 2)
    is_auto = inference.method == "auto"
    is_negligible = demand.is_compiled and not is_slow  # it has gradients, too
    if is_auto and not is_negligible and calls * run_seconds > PATIENT_SECONDS:
        wait = duration(calls * run_seconds)
        return in_waves(demand, budget, f"an exact route would take {calls:,} calls, or {wait}")
    is_limited = is_auto and run_seconds > 0 and not demand.is_compiled
    most = int(2 * PATIENT_SECONDS / run_seconds) if is_limited else None
    reason = "the code is quick enough" if is_auto else "inference.method asks for it"
    return Spending("exact", reason, calls, most)
