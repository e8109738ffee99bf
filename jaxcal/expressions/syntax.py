"""From the text of an expression to its tree, by precedence climbing."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxcal.errors import InputError

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*(?:\[[^\[\]]*\])? | `[^`]+`)
      | (?P<symbol>\*\*|[<>=!]=|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "−": "-", "×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "|": "or"}
_WORDS = ("and", "or", "not")
# How tightly each operator holds its operands.
_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "**": 8,
}
_PREFIX_BINDING = {"not": 3, "-": 7, "+": 7}
_DEEPEST = 150  # well within Python's limit on recursion


class Node(NamedTuple):
    kind: str  # `number`, `name`, `operator` or `call`
    text: str
    position: int
    operands: tuple["Node", ...] = ()
    depth: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


class Expression(NamedTuple):
    text: str
    root: Node

    @property
    def is_condition(self) -> bool:
        return self.root.kind == "operator" and self.root.text in (*COMPARISONS, *_WORDS)

    def fault(self, position: int, cause: str) -> InputError:
        return _fault(self.text, position, cause)


def _fault(text: str, position: int, cause: str) -> InputError:
    start = max(position - 40, 0)
    shown = "…" * bool(start) + text[start : start + 80] + "…" * (len(text) > start + 80)
    return InputError(f"'{shown}', at character {position + 1}: {cause}")


def _tokens(text: str) -> Iterator[Node]:
    for found in _TOKEN.finditer(text):
        word = _SPELLINGS.get(found[0], found[0])
        kind = "operator" if found["symbol"] or word in _WORDS else str(found.lastgroup)
        yield Node(kind, word.strip("`") if kind == "name" else word, found.start())
    yield Node("end", "", len(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._rest = list(_tokens(text))[::-1]
        self._nesting = 0

    @property
    def _next(self) -> Node:
        return self._rest[-1]

    @property
    def _operator(self) -> str:
        """The next token, if it is one."""
        return self._next.text if self._next.kind == "operator" else ""

    def _takes(self, operator: str) -> bool:
        is_next = self._operator == operator
        if is_next:
            self._rest.pop()
        return is_next

    def _unexpected(self, wanted: str) -> InputError:
        found = "the end" if self._next.kind == "end" else f"'{self._next.text}'"
        hint = " Compare with <, <=, > or >=." * (self._operator == "=")
        return _fault(
            self._text, self._next.position, f"expected {wanted}, but found {found}.{hint}"
        )

    def _too_deep(self, token: Node) -> InputError:
        return _fault(self._text, token.position, "this is too long or deep. Split it, or use sum.")

    def _joined(self, token: Node, *operands: Node) -> Node:
        depth = 1 + max(operand.depth for operand in operands)
        if depth > _DEEPEST:
            raise self._too_deep(token)
        return token._replace(operands=operands, depth=depth)

    def _close(self) -> None:
        if not self._takes(")"):
            raise self._unexpected("an operator or ')'")

    def _operand(self) -> Node:
        if self._operator in _PREFIX_BINDING:
            token = self._rest.pop()
            return self._joined(token, self._above(_PREFIX_BINDING[token.text]))
        if self._takes("("):
            inner = self._above(0)
            self._close()
            return inner
        if self._next.kind not in ("number", "name"):
            raise self._unexpected("a name or a number")
        token = self._rest.pop()
        if token.kind == "number" or not self._takes("("):
            return token
        arguments = [self._above(0)]
        while self._takes(","):
            arguments.append(self._above(0))
        self._close()
        return self._joined(token._replace(kind="call"), *arguments)

    def _above(self, binding: int) -> Node:
        """As far as the operators hold more tightly than this `binding`."""
        self._nesting += 1
        if self._nesting > _DEEPEST:
            raise self._too_deep(self._next)
        left = self._operand()
        compared = None  # in a < b < c, the b
        while _BINDING.get(self._operator, 0) > binding:
            token = self._rest.pop()
            groups_rightwards = token.text == "**"
            right = self._above(_BINDING[token.text] - groups_rightwards)
            if token.text in COMPARISONS and compared:
                further = self._joined(token, compared, right)
                left = self._joined(token._replace(text="and"), left, further)
            else:
                left = self._joined(token, left, right)
            compared = right if token.text in COMPARISONS else None
        self._nesting -= 1
        return left

    def whole(self) -> Node:
        root = self._above(0)
        if self._next.kind != "end":
            raise self._unexpected("an operator")
        return root


def parse(text: str) -> Expression:
    """Raises InputError, with the place, if the `text` is malformed."""
    return Expression(text, _Parser(text).whole())
