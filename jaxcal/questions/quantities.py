"""Numbers made of a path, its inputs and the parameters, with their posterior distributions."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.analysis.forecast import QUANTILES
from jaxcal.analysis.situation import Situation
from jaxcal.arrays import Columns, Floats, length
from jaxcal.data import devices, epoch_seconds, has_time
from jaxcal.errors import InputError, Topic
from jaxcal.expressions.along import ALONG
from jaxcal.expressions.syntax import Expression, parse
from jaxcal.fit import Fit
from jaxcal.questions.draws import Draws, every_draw, posterior_size
from jaxcal.questions.names import Names
from jaxcal.questions.paths import Paths, paths_in
from jaxcal.runtime.workspace import Workspace

# An expression, or a function of a mapping from the same names to one path's values.
Quantity = str | Callable[[Mapping[str, Any]], Any]

_GAP_STEPS = 2.5  # a longer interval has lost rows; a shorter one may be a logger's jitter


class Drawn(NamedTuple):
    """A quantity's value in each path, with NaN where it has none."""

    values: Floats
    is_condition: bool
    draws: Draws


class Questions:
    """Quantities by name, which have been checked against the `names` of some rows."""

    def __init__(self, quantities: Mapping[str, Quantity], names: Names) -> None:
        self.names = names
        self.asked: dict[str, Expression | Callable[..., Any]] = {}
        for name, quantity in quantities.items():
            try:
                self.asked[name] = self._checked(quantity)
            except InputError as error:
                raise InputError(f"quantities.{name}: {error}") from None

    def _checked(self, quantity: Quantity) -> Expression | Callable[..., Any]:
        if callable(quantity):
            return quantity
        expression = parse(quantity)
        self.names.check(expression)
        return expression

    @classmethod
    def about(cls, quantities: Mapping[str, Quantity], situation: Situation) -> "Questions":
        return cls(quantities, Names(situation.fit.problem, situation.new.table[situation.known]))

    def _outputs_of(self, name: str) -> list[str]:
        asked = self.asked[name]
        return self.names.outputs if callable(asked) else self.names.outputs_in(asked)

    @property
    def outputs(self) -> set[str]:
        """Those that need paths."""
        return {output for name in self.asked for output in self._outputs_of(name)}

    def _of_function(self, name: str, outputs: Columns, theta: Columns) -> tuple[Floats, bool]:
        function = self.asked[name]
        assert callable(function)
        layout = self.names.problem.layout
        by_path = theta | layout.packed(theta) | outputs
        answers: dict[int, Any] = {}
        for path in range(length(theta)):
            own = {key: values[path] for key, values in by_path.items()}
            if any(np.isnan(own[output]).any() for output in outputs):
                continue
            try:
                answers[path] = np.asarray(function(self.names.inputs | own))
            except Exception as error:
                raise InputError(
                    f"quantities.{name}: its function raised {type(error).__name__}: {error}. It "
                    "takes one mapping, of the outputs, the inputs and the parameters."
                ) from error
            if answers[path].size != 1 or answers[path].dtype.kind not in "bfiu":
                raise InputError(f"quantities.{name}: its function must return one number.")
        values = np.full(length(theta), np.nan)
        values[list(answers)] = [answer.item() for answer in answers.values()]
        return values, all(answer.dtype == bool for answer in answers.values())

    def of_paths(self, name: str, paths: Paths, draws: Draws) -> Drawn:
        asked = self.asked[name]
        if callable(asked):
            return Drawn(*self._of_function(name, *paths), draws)
        values = self.names.evaluated(asked, *paths)
        return Drawn(np.broadcast_to(values[..., 0], draws.paths), asked.is_condition, draws)

    def drawn(self, situation: Situation, draws: Draws, is_joint: bool = False) -> dict[str, Drawn]:
        """One that names no output takes the whole posterior, unless it is to be `joint` with
        something else that is drawn."""
        paths = paths_in(situation, self.outputs, draws).at(situation.known)
        everything = every_draw(situation.fit)
        found = {}
        for name in self.asked:
            if is_joint or self._outputs_of(name):
                found[name] = self.of_paths(name, paths, draws)
            else:
                found[name] = self.of_paths(name, paths_in(situation, (), everything), everything)
        return found

    def warnings(self, step_seconds: float | None) -> Iterator[str]:
        table = self.names.table
        if not (has_time(table) and step_seconds):
            return
        seconds = epoch_seconds(table.index)
        steps = np.hstack([np.diff(np.sort(seconds[rows])) for rows in devices(table)])
        gaps = steps[steps > _GAP_STEPS * step_seconds]
        for name, asked in self.asked.items():
            nodes = () if callable(asked) else asked.root.walk()
            called = {node.text for node in nodes if node.kind == "call"}
            if len(gaps) and called & ALONG.keys() - {"peak_time"}:
                yield (
                    f"{name} takes the path for a straight line across {len(gaps):,} gaps in the "
                    f"rows, the longest of {gaps.max() / 3600:.3g} hours. Add the absent rows."
                )


def finite(name: str, drawn: Drawn, workspace: Workspace) -> np.ndarray:
    """Marks the paths in which the quantity has a value, and says so if it lacks one in any."""
    is_finite = np.isfinite(drawn.values)
    if not is_finite.any():
        raise InputError(
            f"quantities.{name}: it has no finite value in any path. Look for a division by zero, "
            "a log or a root of a negative number, or a place beyond the rows."
        )
    if not is_finite.all():
        workspace.warn(
            Topic.PREDICTION,
            f"{name} has no finite value in {(~is_finite).sum():,} of {len(is_finite):,} paths. "
            "Its figures are those of the others.",
        )
    return is_finite


def _monte_carlo_error(fit: Fit, values: Floats, origins: np.ndarray, is_condition: bool) -> float:
    """Of the mean. Paths of one posterior draw are not independent, and nor are a chain's draws.
    The draws are taken as random, though they were chosen to do better."""
    means = pd.Series(values).groupby(origins).mean()
    size = posterior_size(fit)
    worth = min(row.get("ess_bulk") or size for row in fit.summary["parameters"].values())
    share = 1 / len(means) + max(1 / worth - 1 / size, 0)
    variance = means.var() * share if len(means) > 1 else np.nan
    # A probability is not known to be zero just because no path showed it.
    return float(np.maximum(np.sqrt(variance), is_condition * share))


def described(fit: Fit, found: Mapping[str, Drawn], workspace: Workspace) -> pd.DataFrame:
    """A line for each quantity."""
    lines = {}
    for name, drawn in found.items():
        is_finite = finite(name, drawn, workspace)
        values, origins = drawn.values[is_finite], drawn.draws.origins[is_finite]
        method = "inverted_cdf" if drawn.is_condition else "hazen"
        quantiles = np.quantile(values, list(QUANTILES.values()), method=method)  # type: ignore[call-overload]
        lines[name] = {
            "mean": values.mean(),
            "sd": values.std(),
            **dict(zip(QUANTILES, quantiles, strict=True)),
            "mc_error": _monte_carlo_error(fit, values, origins, drawn.is_condition),
        }
    table = pd.DataFrame.from_dict(lines, orient="index", dtype=float).rename_axis("quantity")
    table.attrs["probabilities"] = [name for name, drawn in found.items() if drawn.is_condition]
    return table
