"""The value of an expression. Arrays have a last axis of elements, of which a number has one."""

from collections.abc import Callable, Collection
from functools import partial, reduce

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.errors import suggestion
from jaxcal.expressions.syntax import COMPARISONS, Expression, Node

Lookup = Callable[[str], Floats]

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
    **{
        name: partial(getattr(np, name), axis=-1, keepdims=True)
        for name in ("sum", "mean", "min", "max")
    },
    "diff": np.diff,
}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
_CONSTANTS = {"pi": np.pi}


def check_names(expression: Expression, known: Collection[str]) -> None:
    """Raise InputError at the first name or function that does not exist."""
    for node in expression.root.walk():
        if node.kind == "name" and node.text not in known and node.text not in _CONSTANTS:
            hint = suggestion(node.text, known)
            raise expression.fault(node.position, f"there is no '{node.text}'. {hint}")
        if node.kind == "call" and node.text not in _FUNCTIONS:
            hint = suggestion(node.text, _FUNCTIONS)
            raise expression.fault(node.position, f"there is no function '{node.text}'. {hint}")
        if node.kind == "call" and len(node.operands) > 1 and node.text not in _OF_SEVERAL:
            raise expression.fault(node.position, f"{node.text} takes one argument.")


class Evaluator:
    """`lookup` gives the value of a name, and raises KeyError if it has none."""

    def __init__(self, expression: Expression, lookup: Lookup) -> None:
        self._expression = expression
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

    def value(self, node: Node) -> Floats:
        """A comparison is one where it holds, and otherwise zero."""
        if node.kind == "number":
            return np.array([float(node.text)])
        if node.kind == "name":
            return self._named(node.text)
        operands = self._operands(node)
        with np.errstate(all="ignore"):
            if len(operands) == 1:
                function = (_FUNCTIONS if node.kind == "call" else _PREFIXES)[node.text]
                return np.asarray(function(*operands), float)
            joining = (_OF_SEVERAL if node.kind == "call" else _OPERATORS)[node.text]
            return np.asarray(reduce(joining, operands), float)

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
