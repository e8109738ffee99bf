"""Numbers, units and sentences that the page, the terminal and a notebook share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.data import Account
from jaxcal.fit import Fit
from jaxcal.model.layout import Block

_MOST_LISTED = 16  # values of vectors and groups: with the other parameters, about a screenful
_FEW, _MOST_LINES = 18, 40  # parameters that get a figure and a sentence; lines of a table


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def unit_of(fit: Fit, name: str) -> str:
    unit_of = fit.problem.simulator.parameter_unit
    return fit.units.get(name) or unit_of(name) or unit_of(name.partition("[")[0])


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def leading(fit: Fit, most: int = _FEW) -> list[str]:
    """The few that matter: single parameters, then hyperparameters, then the values of vectors
    and groups; among each kind, those that the data taught most."""
    layout, names = fit.problem.layout, list(fit.draws)
    many, theta = {n for own in layout.blocks if own.shape for n in own.elements}, set(layout.names)
    if len(names) > most and len(names) - len(many) >= 2:
        names = [name for name in names if name not in many]

    def rank(name: str) -> tuple[bool, bool, float]:
        widths = [
            np.subtract(*np.quantile(own[name], [0.84, 0.16]))
            for own in (fit.draws, fit.prior_draws)
        ]
        return name in many, name not in theta, widths[0] / (widths[1] or 1.0)

    kept = sorted(names, key=rank)[:most]
    return [name for name in names if name in kept]


def long_blocks(fit: Fit) -> list[Block]:
    """The parameters with too many values to list among the others."""
    blocks = [own for own in fit.problem.layout.blocks if own.elements[0] in fit.draws]
    is_short = sum(len(own.elements) for own in blocks if own.shape) <= _MOST_LISTED
    return [] if is_short else [own for own in blocks if len(own.elements) > 2]


def parameter_table(fit: Fit) -> pd.DataFrame:
    """A long parameter takes one line, with the range of its means and its worst checks."""
    table, summary = (
        full_table(fit),
        pd.DataFrame.from_dict(fit.summary["parameters"], orient="index", dtype=float),
    )
    for block in long_blocks(fit):
        own, line = summary.loc[list(block.elements)], f"{block.name}[{len(block.elements)} values]"
        table = table.drop(index=own.index)
        table.loc[line] = {
            "unit": unit_of(fit, block.name),
            "mean": f"{number(own['mean'].min(), 3)} to {number(own['mean'].max(), 3)}",
            "sd": f"≤ {number(own['sd'].max(), 2)}",
            "5 %": f"≥ {number(own['q05'].min())}",
            "95 %": f"≤ {number(own['q95'].max())}",
            "ESS": f"≥ {own['ess_bulk'].min():.0f}",
            "R-hat": f"≤ {own['r_hat'].max():.3f}",
        }
    if len(table) > _MOST_LINES:
        others = table.index.intersection(summary.index).difference(leading(fit))
        table = table.drop(index=others)
        table.loc[f"{len(others)} more, in summary.json"] = ""
    return table


def full_table(fit: Fit) -> pd.DataFrame:
    rows = {}
    for name, row in fit.summary["parameters"].items():
        rows[name] = {
            "unit": unit_of(fit, name),
            "mean": number(row["mean"]),
            "sd": number(row["sd"], 2),
        }
        rows[name] |= {"5 %": number(row["q05"]), "95 %": number(row["q95"])}
        if row["ess_bulk"] is not None:
            rows[name] |= {"ESS": f"{row['ess_bulk']:.0f}", "R-hat": f"{row['r_hat']:.3f}"}
    return pd.DataFrame.from_dict(rows, orient="index")


def quantity_table(answers: Mapping[str, Any]) -> pd.DataFrame:
    """Of quantities as a summary holds them. A probability has no interval."""
    rows = {}
    for name, row in answers.items():
        spread = {"sd": number(row["sd"], 2), "5 %": number(row["q05"]), "95 %": number(row["q95"])}
        rows[name] = {"mean": number(row["mean"]), **spread}
        error = number(row["mc_error"], 2)
        if row["is_probability"]:
            rows[name] = {"mean": f"{100 * row['mean']:.1f} %", **dict.fromkeys(spread, "")}
            error = f"{100 * (row['mc_error'] or math.nan):.1f} %"
        rows[name]["Monte Carlo error"] = error
    return pd.DataFrame.from_dict(rows, orient="index")


def rows_sentence(account: Account) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in account["dropped"].items())
    read, used = account["rows_read"], account["rows_used"]
    return f"Rows: {read:,} read, {used:,} used. Dropped: {reasons or 'none'}."
