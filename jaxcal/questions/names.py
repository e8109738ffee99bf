"""What the names in a quantity's expression stand for, at some rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.data import SERIES, Data, devices, epoch_seconds, has_time, label_columns, visible
from jaxcal.errors import InputError, shortlist
from jaxcal.expressions.along import ALONG, Axis
from jaxcal.expressions.evaluation import REDUCTIONS, Evaluator, check_names
from jaxcal.expressions.syntax import Expression, Node
from jaxcal.model.problem import Problem


def label_name(column: str, data: Data) -> str:
    """The user's name for a hidden `column` of labels."""
    return str(data.series) if column == SERIES else column.removeprefix(f"{SERIES} ")


def _outside_reductions(node: Node) -> Iterator[str]:
    """The names whose rows an operand keeps."""
    if node.kind == "name":
        yield node.text
    is_reduced = node.text in ALONG or (node.text in REDUCTIONS and len(node.operands) == 1)
    if not (node.kind == "call" and is_reduced):
        for operand in node.operands:
            yield from _outside_reductions(operand)


class Names:
    """Of a `problem`'s outputs and parameters, and of the inputs in a `table` of rows."""

    def __init__(self, problem: Problem, table: pd.DataFrame) -> None:
        self.problem = problem
        self.table = table
        self.outputs = [output.name for output in problem.outputs]
        columns = visible(table).drop(columns=list(problem.data.names), errors="ignore")
        self.inputs: Columns = {name: own.to_numpy(float) for name, own in columns.items()}
        if has_time(table):
            seconds = epoch_seconds(table.index)
            self.inputs["time"] = (seconds - seconds.min()) / 3600
        self.vectors = {own.name: own.elements for own in problem.layout.blocks if own.shape}

    @cached_property
    def _labelled(self) -> dict[str, Indices]:
        """The rows of each `column=label`; and of the label alone, if that is not in doubt."""
        found: dict[str, Indices] = {}
        doubtful = set()
        for column in label_columns(self.table):
            for label, rows in self.table.groupby(column, sort=False).indices.items():
                found[f"{label_name(column, self.problem.data)}={label}"] = rows
                if not np.array_equal(found.setdefault(label, rows), rows):
                    doubtful.add(label)
        return {label: rows for label, rows in found.items() if label not in doubtful}

    def _split(self, name: str) -> tuple[str, Indices | slice] | None:
        """An output or an input, and those of its rows that are meant, as by `flow[outlet]`."""
        by_row = [*self.outputs, *self.inputs]
        if name in by_row:
            return name, slice(None)
        stem, _, label = name.removesuffix("]").rpartition("[")
        if stem in by_row and label in self._labelled:
            return stem, self._labelled[label]
        return None

    def outputs_in(self, expression: Expression) -> list[str]:
        named = [self._split(node.text) for node in expression.root.walk() if node.kind == "name"]
        stems = {split[0] for split in named if split}
        return [name for name in self.outputs if name in stems]

    def check(self, expression: Expression) -> None:
        """Raise InputError if it names what does not exist, or does not give one number."""
        by_row = [*self.outputs, *self.inputs]
        layout = self.problem.layout
        stems = {node.text.rpartition("[")[0] for node in expression.root.walk()}
        labelled = [f"{stem}[{own}]" for stem in by_row if stem in stems for own in self._labelled]
        blocks = [block.name for block in layout.blocks]
        check_names(expression, dict.fromkeys([*by_row, *blocks, *labelled, *layout.names]), True)
        outputs: Columns = dict.fromkeys(self.outputs, np.ones((1, len(self.table))))
        theta: Columns = dict.fromkeys(layout.names, np.ones(1))
        if (count := self.evaluated(expression, outputs, theta).shape[-1]) > 1:
            raise expression.fault(
                expression.root.position,
                f"this gives {count:,} values, but a quantity is one number. Use max, min, mean, "
                "sum or integral on it.",
            )

    def evaluated(self, expression: Expression, outputs: Columns, theta: Columns) -> Floats:
        """`outputs` are path × row, and `theta` has a value for each path."""

        def lookup(name: str) -> Floats:
            if split := self._split(name):
                return (self.inputs | outputs)[split[0]][..., split[1]]
            return np.column_stack([theta[element] for element in self.vectors.get(name, [name])])

        return Evaluator(expression, lookup, self.axis_of).value(expression.root)

    def _usual_places(self, rows: Indices, series: list[Indices]) -> Floats:
        simulator = self.problem.simulator
        if has_time(self.table):
            return self.inputs["time"][rows]
        names = list(simulator.axes or [n for n in simulator.inputs if n in self.inputs])
        if len(names) > 1:
            steps = {n: [np.diff(self.inputs[n][rows][own]) for own in series] for n in names}
            names = [name for name in names if (np.hstack(steps[name]) > 0).all()]
        if len(names) != 1:
            raise InputError(
                "these rows have no time stamps, and no one input that rises through them. Give "
                f"the axis as a last argument. The inputs are {shortlist(self.inputs, 16)}."
            )
        return self.inputs[names[0]][rows]

    def axis_of(self, operand: Node, places: Floats | None) -> Axis:
        """For the values of an `operand`, along the usual axis unless its `places` are given."""
        named = filter(None, map(self._split, _outside_reductions(operand)))
        if (split := next(named, None)) is None:
            raise InputError("this needs an output or an input, with a value for each row.")
        rows = np.arange(len(self.table))[split[1]]
        series = devices(self.table.iloc[rows])
        places = self._usual_places(rows, series) if places is None else places
        if places.shape != rows.shape:
            raise InputError("its axis must be made of inputs, with a value for each of its rows.")
        if any(len(np.unique(places[own])) < len(own) for own in series):
            raise InputError(
                "two rows of one series lie at the same place on the axis. Ask about one series at "
                "a time, or give another axis as a last argument."
            )
        return Axis(places, series)
