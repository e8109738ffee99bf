"""The value of an expression. Arrays have a last axis of elements, of which a number has one."""

from collections.abc import Callable, Collection
from functools import partial, reduce

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.expressions.along import ALONG, Axis
from jaxcal.expressions.syntax import COMPARISONS, Expression, Node

Lookup = Callable[[str], Floats]
# From an operand, and any places that were given for it, to the axis along which its values lie.
AxisFinder = Callable[[Node, Floats | None], Axis]

REDUCTIONS = ("sum", "mean", "min", "max")

_PREFIXES: dict[str, Callable[..., Floats]] = {
    "-": np.negative,
    "+": np.positive,
    "not": np.logical_not,
}
_OPERATORS: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
}
_FUNCTIONS: dict[str, Callable[..., Floats]] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
    },
    **{name: partial(getattr(np, name), axis=-1, keepdims=True) for name in REDUCTIONS},
    "diff": np.diff,
}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
_CONSTANTS = {"pi": np.pi}


def _choices(name: str, known: Collection[str]) -> str:
    hint = suggestion(name, known)
    return hint if hint.startswith("Known") else f"{hint} Known: {shortlist(known, 20)}."


def check_names(expression: Expression, known: Collection[str], has_axis: bool = False) -> None:
    """Raise InputError at the first name or function that does not exist."""
    functions = [*_FUNCTIONS, *(ALONG if has_axis else ())]
    for node in expression.root.walk():
        if node.kind == "name" and node.text not in known and node.text not in _CONSTANTS:
            hint = _choices(node.text, known)
            raise expression.fault(node.position, f"there is no '{node.text}'. {hint}")
        if node.kind == "call" and node.text not in functions:
            hint = _choices(node.text, functions)
            raise expression.fault(node.position, f"there is no function '{node.text}'. {hint}")
        if node.kind == "call" and node.text in ALONG:
            arguments = ", ".join(taken := ALONG[node.text][1])
            if len(node.operands) - len(taken) not in (0, 1):
                cause = f"write {node.text}({arguments}), or {node.text}({arguments}, axis)."
                raise expression.fault(node.position, cause)
        elif node.kind == "call" and len(node.operands) > 1 and node.text not in _OF_SEVERAL:
            raise expression.fault(node.position, f"{node.text} takes one argument.")


class Evaluator:
    """`lookup` gives the value of a name, and raises KeyError if it has none."""

    def __init__(
        self, expression: Expression, lookup: Lookup, axis_of: AxisFinder | None = None
    ) -> None:
        self._expression = expression
        self._axis_of = axis_of
        self._lookup = lookup

    def _named(self, name: str) -> Floats:
        try:
            return self._lookup(name)
        except KeyError:
            return np.array([_CONSTANTS[name]])

    def _operands(self, node: Node) -> list[Floats]:
        operands = list(map(self.value, node.operands))
        lengths = sorted({operand.shape[-1] for operand in operands} - {1})
        if len(lengths) > 1:
            cause = f"one side has {lengths[0]} values, and the other {lengths[1]}."
            raise self._expression.fault(node.position, cause)
        if node.text == "diff" and not lengths:
            raise self._expression.fault(node.position, "diff needs a vector.")
        return operands

    def _along(self, node: Node, operands: list[Floats]) -> Floats:
        assert self._axis_of is not None
        function, taken = ALONG[node.text]
        places = operands[-1] if len(operands) > len(taken) else None
        try:
            axis = self._axis_of(node.operands[0], places)
        except InputError as error:
            raise self._expression.fault(node.position, str(error)) from None
        if operands[0].shape[-1] != len(axis.places):
            raise self._expression.fault(node.position, "this needs a value for each row.")
        if node.text == "at" and (len(axis.series) > 1 or operands[1].shape[-1] > 1):
            cause = "at takes one series, as y[label] is, and one place on its axis."
            raise self._expression.fault(node.position, cause)
        has_gaps = np.isnan(operands[0]).any(axis=-1)
        for operand in operands[1:]:
            has_gaps = has_gaps | np.isnan(operand).any(axis=-1)
        return np.where(has_gaps, np.nan, function(axis, *operands[: len(taken)]))[..., None]

    def _applied(self, node: Node, operands: list[Floats]) -> Floats:
        if node.kind == "call" and node.text in ALONG:
            return self._along(node, operands)
        if len(operands) == 1:
            found = (_FUNCTIONS if node.kind == "call" else _PREFIXES)[node.text](*operands)
        else:
            found = reduce(
                (_OF_SEVERAL if node.kind == "call" else _OPERATORS)[node.text], operands
            )
        if found.dtype != bool:
            return found
        return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, found)

    def value(self, node: Node) -> Floats:
        """A comparison is one where it holds, zero where not, and NaN where a side is NaN."""
        if node.kind == "number":
            return np.array([float(node.text)])
        if node.kind == "name":
            return self._named(node.text)
        operands = self._operands(node)
        with np.errstate(all="ignore"):
            return np.asarray(self._applied(node, operands), float)

    def margins(self, node: Node) -> list[Floats]:
        """Of a condition: numbers that are all above zero where it holds, and pass through zero
        where it ceases to."""
        operator = node.text if node.kind == "operator" else ""
        if operator in ("==", "!="):
            cause = "an equality has no prior mass. Work one parameter out in the simulator."
            raise self._expression.fault(node.position, cause)
        if operator in COMPARISONS:
            left, right = self._operands(node)
            with np.errstate(invalid="ignore"):
                margin = right - left if operator.startswith("<") else left - right
            return [np.nextafter(margin, np.inf) if operator.endswith("=") else margin]
        if operator not in ("and", "or", "not"):
            cause = "this is no condition. Compare it with something, as in a + b < 1."
            raise self._expression.fault(node.position, cause)
        each = list(map(self.margins, node.operands))
        if operator == "and":
            return [*each[0], *each[1]]
        least = [reduce(np.minimum, map(_FUNCTIONS["min"], margins)) for margins in each]
        return [np.nextafter(-least[0], np.inf) if operator == "not" else np.fmax(*least)]
