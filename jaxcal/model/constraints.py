"""Conditions between parameters, outside which the prior is zero and the code is never called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcal.arrays import Floats, Mask
from jaxcal.errors import InputError
from jaxcal.expressions.evaluation import Evaluator, check_names
from jaxcal.expressions.syntax import Expression, parse
from jaxcal.model.layout import Layout

# An expression, or a function that tells of one θ whether it is allowed.
Constraint = str | Callable[[Mapping[str, Any]], Any]


def in_words(constraint: Constraint) -> str:
    return (
        f"'{constraint}'"
        if isinstance(constraint, str)
        else getattr(constraint, "__name__", "a function")
    )


@dataclass(frozen=True)
class Constraints:
    """Its methods take values by their flat names, with any leading axes."""

    given: tuple[Constraint, ...] = ()
    layout: Layout = Layout(())  # noqa: RUF009  (it is frozen)

    def __bool__(self) -> bool:
        return bool(self.given)

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        return {text: parse(text) for text in self.given if isinstance(text, str)}

    @cached_property
    def _shared(self) -> Layout:
        """Of the parameters that are the same for all rows."""
        return Layout(tuple(block for block in self.layout.blocks if not block.by))

    def check(self) -> None:
        """Raise InputError if an expression names something that it cannot, or is no condition."""
        populations = [name for block in self.layout.blocks for name in block.population]
        known = [*(block.name for block in self._shared.blocks), *self._shared.names, *populations]
        by_group = {block.name: block for block in self.layout.blocks if block.by}
        for expression in self._expressions.values():
            for node in expression.root.walk():
                if node.kind == "name" and (block := by_group.get(node.text.partition("[")[0])):
                    mend = (
                        f"Constrain {block.population[0]}"
                        if block.population
                        else "Bound its prior"
                    )
                    cause = (
                        f"{block.name} is by group, and a new group could not be held to that. "
                        f"{mend}, or calibrate a difference or a ratio in its place."
                    )
                    raise expression.fault(node.position, cause)
            check_names(expression, dict.fromkeys(known))
        replace(self, given=tuple(self._expressions))._margins_of(
            dict.fromkeys(self.layout.names, 1.0), ()
        )

    def without_populations(self) -> tuple[Constraint, ...]:
        """Those that still mean something once groups are pooled. The code never sees the rest."""
        populations = {name for block in self.layout.blocks for name in block.population}
        dropped = [
            text
            for text, expression in self._expressions.items()
            if any(node.text in populations for node in expression.root.walk())
        ]
        return tuple(constraint for constraint in self.given if constraint not in dropped)

    def _of_function(
        self, function: Callable[..., Any], values: Mapping[str, Any], shape: tuple
    ) -> Floats:
        packed = self._shared.packed(values)
        margins = np.empty((*shape, 1))
        for index in np.ndindex(shape):
            try:
                holds = np.asarray(
                    function({name: np.asarray(own)[index] for name, own in packed.items()})
                )
            except Exception as error:
                story = f"{in_words(function)} raised {type(error).__name__}: {error}"
                raise InputError(f"constraints: {story}. It takes the mapping theta.") from error
            if holds.dtype != bool:
                raise InputError(f"constraints: {in_words(function)} must return True or False.")
            margins[index] = 1.0 if holds.all() else -1.0
        return margins

    def _margins_of(self, values: Mapping[str, Any], shape: tuple) -> list[Floats]:
        vectors = {block.name: block.elements for block in self._shared.blocks}

        def lookup(name: str) -> Floats:
            return np.stack([values[element] for element in vectors.get(name, [name])], axis=-1)

        parts = []
        for constraint in self.given:
            if isinstance(constraint, str):
                expression = self._expressions[constraint]
                parts += Evaluator(expression, lookup).margins(expression.root)
            else:
                parts.append(self._of_function(constraint, values, shape))
        return parts

    def margins(self, values: Mapping[str, Any]) -> Floats:
        """Along a last axis, numbers that are all above zero where the constraints hold."""
        shape = np.shape(values[self.layout.names[0]])
        parts = self._margins_of(values, shape)
        margins = np.concatenate(
            [np.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1
        )
        return np.nan_to_num(margins, nan=-1e300, posinf=1e300, neginf=-1e300)

    def hold(self, values: Mapping[str, Any]) -> Mask:
        return np.asarray((self.margins(values) > 0).all(axis=-1))

    def each(self) -> list["Constraints"]:
        return [replace(self, given=(constraint,)) for constraint in self.given]
