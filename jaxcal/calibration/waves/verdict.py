"""What became of a calibration in waves, in words and for the record."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcal.arrays import Floats, Indices, spread_indices
from jaxcal.calibration.waves.check import Check
from jaxcal.calibration.waves.log import RunLog
from jaxcal.calibration.waves.rounds import Round, Rounds
from jaxcal.calibration.waves.search import Search
from jaxcal.emulation.in_waves import Record
from jaxcal.spending import MOST_EMULATED_RUNS

_CLIMB_RUNS = 8  # a parameter, in a usual climb
_ROUNDS_RUNS = 20  # a parameter, in all the usual rounds
_BAND_RUNS = 100
_MOST_NAMES = 64  # of parameters whose value in every run is kept
_UNMEASURED = 99.0  # in place of an infinite error, which JSON cannot hold
GROUP_MODES = (
    "Not converged: several groups each fit at more than one value, which combine into more modes "
    "than waves of runs can follow. Narrow the priors, or give inference.max_runs room for an "
    "exact route."
)
FAILS_NEARBY = (
    "Not converged: the simulator fails in a region that reaches into the posterior, and whose "
    "edge is not flat. Keep θ out of it with bounds or constraints, or mend the code."
)


def checked(log: RunLog, check: Check) -> str:
    mean = max(check.mean, 0.01)
    sd = max(check.sd, 0.01)
    return (
        f"The code was run at {len(log):,} values of θ, and emulated near the posterior. By a wave "
        f"that the emulator had not seen, it moves no mean by more than {mean:.2f} sd, and no sd "
        f"by more than {sd:.0%}."
    )


def in_calls(log: RunLog, runs: float) -> int:
    """Rounded, as befits a guess."""
    return int(float(f"{max(runs, 10) * log.calls_a_run:.2g}"))


def more_runs(log: RunLog, calls: int) -> str:
    return (
        f"It needs about {calls:,} more: set inference.max_runs to {log.most_calls + calls:,} and "
        "run again. With the same output or work folder, no run is repeated."
    )


def cut_short(search: Search, rounds: Rounds) -> tuple[str, int]:
    """Why the budget did not suffice, and about how many more calls would."""
    log = search.log
    climb = _CLIMB_RUNS * search.size
    last = rounds.done[-1] if rounds.done else None
    runs: float
    if not search.is_settled():
        why = "the search for the best fit was not finished"
        if search.ends:
            why += ", since the best so far leaves more than noise, and too few climbs agree on it"
        climbs = search.climbs_wanted - len(search.ends) if search.ends else 1
        runs = (climbs + 1) * climb + _ROUNDS_RUNS * search.size
    elif last is None:
        why = "the emulator could not be checked on fresh runs"
        runs = 2 * climb + _ROUNDS_RUNS * search.size
    elif last.check.holds and last.is_whole:
        why = "the emulator passed its check, but the search for other fits was not finished"
        runs = 2 * climb
    else:
        check = last.check
        why = "the emulator had not passed its last check on fresh runs"
        if np.isfinite(check.excess) and not check.holds:
            why += (
                f", by which a mean may be off by {check.mean:.2g} sd, and an sd by {check.sd:.0%}"
            )
        # An emulator's error falls about as the inverse square of its runs.
        used = sum(len(each.runs) for each in rounds.done)
        runs = 2 * climb + len(last.runs) + used * (np.clip(check.excess, 1, 16) ** 0.5 - 1)
        if rounds.local and (blurred := Check(0, 0, 0).blurred(rounds.local.blur).excess) > 1:
            why += ". The simulator's own scatter is the cause, so make each run more precise"
            runs = max(runs, len(rounds.local.runs) * (1.5 * blurred**2 - 1))
    start = f"Not converged: when the budget of {log.most_calls:,} runs was spent, {why}."
    calls = in_calls(log, runs)
    if len(log) >= MOST_EMULATED_RUNS:
        mend = "An emulator takes no more. Narrow the priors, or calibrate fewer parameters."
        return f"Not converged: after {len(log):,} values of θ, {why}. {mend}", calls
    return f"{start} {more_runs(log, calls)}", calls


def record_of(
    log: RunLog, design: Indices, best: int, fresh: Floats, findings: dict[str, Any]
) -> Record:
    design = design[log.has_worked[design]][:_BAND_RUNS]
    counts = log.misfit.counts
    sizes = np.sqrt(log.mean_squares / (log.mean_squares[best] + 1e-300) @ counts / counts.sum())
    values = log.space.free_values(log.points)
    shown = spread_indices(values.shape[1], _MOST_NAMES)
    families = [output.family for output in log.problem.outputs]
    needed = {name for family in families for name in family.parameters} & log.space.priors.keys()
    return Record(
        names=[log.space.names[column] for column in shown],
        points=values[:, shown],
        waves=np.array(log.waves),
        purposes=list(log.purposes),
        misfits=sizes,
        prior_thetas={name: values[design, log.space.columns[name]] for name in needed},
        prior_outputs=log.outputs_of(design),
        best_theta=dict(zip(log.space.names, values[best].tolist(), strict=True)),
        best_outputs=log.outputs[best],
        findings=findings,
        fresh=fresh,
    )


def record_of_rounds(log: RunLog, design: Indices, rounds: Sequence[Round], more: int) -> Record:
    checks = []
    for each in rounds:
        sizes = {key: min(size, _UNMEASURED) for key, size in each.check._asdict().items()}
        checks.append({"runs": int(np.searchsorted(log.waves, each.wave, "right")), **sizes})
    fresh = np.column_stack([rounds[-1].depths, rounds[-1].errors]) if rounds else np.zeros((0, 2))
    return record_of(
        log, design, int(log.heights.argmax()), fresh, {"checks": checks, "more_runs": more}
    )
