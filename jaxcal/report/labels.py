"""Numbers, units and sentences that the page, the terminal and a notebook share."""

import math

import pandas as pd

from jaxcal.calibration.fit import Fit
from jaxcal.data import Account


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def unit_of(fit: Fit, name: str) -> str:
    return fit.units.get(name) or fit.problem.simulator.parameter_unit(name)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def parameter_table(fit: Fit) -> pd.DataFrame:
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


def rows_sentence(account: Account) -> str:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in account["dropped"].items())
    read, used = account["rows_read"], account["rows_used"]
    return f"Rows: {read:,} read, {used:,} used. Dropped: {reasons or 'none'}."
