"""The closing tables. Tables go to standard output, and all else to standard error."""

import sys
from numbers import Real
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxcal.report.labels import number, parameter_table, quantity_table, rows_sentence, with_unit
from jaxcal.result import Result

_MOST_LINES = 40
_MOST_CANDIDATES = 10


def say(message: str) -> None:
    print(message, file=sys.stderr)


def _cell(value: Any, digits: int) -> Text:
    is_number = value is None or isinstance(value, Real)
    return Text(number(value, digits) if is_number else str(value))


def show(frame: pd.DataFrame, corner: str, digits: int = 4) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column(Text(corner))
    for name in frame.columns:
        table.add_column(Text(str(name)), justify="right")
    for label, *row in frame.head(_MOST_LINES).itertuples():
        table.add_row(Text(str(label)), *(_cell(value, digits) for value in row))
    # Wide, so that no number is ever cut short.
    Console(width=400).print(table)
    if len(frame) > _MOST_LINES:
        print(f"... and {len(frame) - _MOST_LINES:,} more rows.")


def run(result: Result) -> None:
    info = result.info
    print(f"{result._heading()}, on the {info['device'].upper()}. Simulator: {info['simulator']}.")
    print(rows_sentence(info["data"]))
    if emulator := info["emulator"]:
        waves = f" with {emulator['waves']} waves" if emulator.get("waves") else ""
        print(f"Emulator: {emulator['runs']} runs{waves}, leave-one-out Q² {emulator['q2']:.4f}.")
    print(f"Calls of the simulator: {info['simulator_calls']:,}. Accuracy: {info['accuracy']}.")
    show(parameter_table(result._fit), "parameter")
    if answers := info.get("quantities"):
        show(quantity_table(answers), "quantity")
    for own in info.get("outputs", {"": info}).values():
        subject = f" of {own['observed']['name']}" if "outputs" in info else ""
        size = number(own["residuals"]["rmse"])
        print(f"RMSE{subject} on these rows: {size} {own['observed']['unit']}")
    for note in info["notes"]:
        say(note)


def _scores(model: str, scores: dict[str, Any]) -> dict[str, dict[str, str]]:
    """A line for each output."""
    lines: dict[str, dict[str, str]] = {}
    for own in scores.get("outputs", [scores]):
        unit = "" if "output" in own else own["unit"]
        line = {"output": with_unit(own["output"], own["unit"])} if "output" in own else {}
        for key in ("rmse", "crps"):
            line[with_unit(key.upper(), unit)] = (
                f"{number(own[key])} ± {number(own[f'{key}_se'], 2)}"
            )
        coverage = f"{100 * own['coverage_90']:.1f} ± {100 * own['coverage_90_se']:.1f}"
        lines[model + " " * len(lines)] = line | {
            "90 % coverage": coverage,
            "refits": str(scores["refits"]),
        }
    return lines


def validate(scores: dict[str, Any]) -> None:
    print(f"Held out {scores['scheme']}; ± is a standard error.")
    show(pd.DataFrame(_scores(scores["model"], scores)).T, "model")


def compare(results: dict[str, Any]) -> None:
    rows: dict[str, dict[str, str]] = {}
    for name, scores in results.items():
        factor, widths = "none", ""
        if scores["log_bayes_factor"] is not None:
            factor = f"{scores['log_bayes_factor']:.2f} ± {scores['log_bayes_factor_se']:.2f}"
            entries = scores["log_bayes_factor_by_prior_width"].values()
            widths = ", ".join(f"{e['log']:.1f}{'' if e['reliable'] else '?'}" for e in entries)
        evidence = {"log Bayes factor": factor, "priors × ½, × 2": widths}
        rows |= {key: line | evidence for key, line in _scores(name, scores).items()}
    print(f"Held out {scores['scheme']}; ± is a standard error; ? marks a rough value.")
    show(pd.DataFrame(rows).T, "model")


def screen(findings: dict[str, Any]) -> None:
    columns = ["mu_star", "sigma", "sobol_first", "sobol_total", "posterior_over_prior_sd"]
    table = pd.DataFrame(findings["parameters"]).T
    show(
        table[columns].assign(matters=table["influential"].map({True: "yes", False: "no"})),
        "parameter",
        3,
    )
    for pair in findings["confounded"]:
        first, second = pair["parameters"]
        print(
            f"The data cannot tell {first} from {second} (correlation {pair['correlation']:.3f})."
        )
    if outputs := findings.get("outputs"):
        effects = {with_unit(own["output"], own["unit"]): own["mu_star"] for own in outputs}
        show(pd.DataFrame(effects).loc[table.index], "mu_star by output", 3)
    for own in outputs or [findings]:
        total, subject = own["prior_total"], f" of {own['output']}" if outputs else ""
        unit = f" {total['unit']}".rstrip()
        print(
            f"Under the priors, the total{subject} over these rows runs from "
            f"{number(total['min'])} to {number(total['max'])}{unit}; "
            f"{number(total['observed'])} was observed."
        )


def design(points: pd.DataFrame) -> None:
    show(points.dropna(axis=1, how="all"), "run")


def quantities(table: pd.DataFrame, is_change: bool) -> None:
    chances = table.attrs["probabilities"]
    answers = {name: dict(row, is_probability=name in chances) for name, row in table.iterrows()}
    show(quantity_table(answers), "change from the baseline" if is_change else "quantity")


def worth(table: pd.DataFrame) -> None:
    quantity, sd = table.attrs["quantity"], number(table.attrs["sd"], 3)
    print(f"The sd of {quantity} is now {sd}. These candidates remove most of its variance:")
    best = table.sort_values(["pick", "variance_reduction"], ascending=[True, False])
    shown = best.head(max(_MOST_CANDIDATES, table["pick"].count()))
    show(shown.astype({"pick": float}), "candidate", 3)


def forecast(table: pd.DataFrame) -> None:
    if "output" in table:
        for name, rows in table.groupby("output", sort=False):
            own = rows.drop(columns="output")
            own.attrs = {"name": name, "unit": table.attrs["units"][name]}
            print(f"{name}:\n" * ("period" in own), end="")
            forecast(own)
        return
    if "period" not in table:
        print(f"Predicted {table.attrs['name']} at {len(table):,} rows.")
        values = table.filter(["mean", "q05", "q50", "q95", "observed"])
        show(values.agg(["min", "mean", "max"]), table.attrs["unit"])
        return
    wanted = ["mean", "q05", "q95", "p50", "p90", "p99", "observed", "complete"]
    shown = table.set_index("period").filter(wanted)
    unit = table["unit"].iloc[0]
    show(
        shown.assign(complete=shown["complete"].map("{:.0%}".format)),
        f"period ({unit})" if unit else "period",
    )
