"""How the flat names of results, as `k[0]` and `ka[s3]`, make up the parameters of a code."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from jaxcal.arrays import Columns, Indices, element_names, namespace
from jaxcal.data import labels_of, series_of
from jaxcal.errors import InputError
from jaxcal.settings.priors import ByGroup, shape_of
from jaxcal.simulators.base import ByRow, Point


def group_columns(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(own.by for own in parameters.values() if isinstance(own, ByGroup)))


class Block(NamedTuple):
    """One parameter, as the code takes it."""

    name: str
    elements: tuple[str, ...]
    shape: tuple[int, ...] = ()
    by: str | None = None
    labels: tuple[str, ...] = ()
    population: tuple[str, ...] = ()  # the names of its mean and sd
    is_log: bool = False

    def with_labels(self, labels: pd.Series) -> "Block":
        """With a further element for each of the `labels` that is new."""
        new = tuple(pd.Index(labels.dropna().unique()).difference(self.labels, sort=False))
        elements = self.elements + tuple(f"{self.name}[{label}]" for label in new)
        return self._replace(elements=elements, shape=(len(elements),), labels=self.labels + new)


@dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, parameters: Mapping[str, Any], inputs: pd.DataFrame) -> "Layout":
        """Groups are in the order in which the `inputs` first name them."""

        def block(name: str, given: Any) -> Block:
            if not isinstance(given, ByGroup):
                return Block(name, element_names(name, shape_of(given)), shape_of(given))
            population = () if given.prior else (f"{name}_mean", f"{name}_sd")
            return Block(name, (), (), given.by, (), population, given.scale == "log")

        return cls(tuple(block(*own) for own in parameters.items())).with_groups_of(inputs)

    @classmethod
    def flat(cls, names: tuple[str, ...]) -> "Layout":
        return cls(tuple(Block(name, (name,)) for name in names))

    @classmethod
    def restored(cls, described: list[dict[str, Any]]) -> "Layout":
        def block(fields: dict[str, Any]) -> Block:
            return Block._make(tuple(v) if isinstance(v, list) else v for v in Block(**fields))

        return cls(tuple(map(block, described)))

    def described(self) -> list[dict[str, Any]]:
        """As plain data."""
        return [block._asdict() for block in self.blocks]

    @cached_property
    def names(self) -> tuple[str, ...]:
        every = (name for own in self.blocks for name in (*own.population, *own.elements))
        return tuple(dict.fromkeys(every))

    @property
    def has_population(self) -> bool:
        return any(block.population for block in self.blocks)

    @property
    def grouped(self) -> list[Block]:
        """The parameters whose groups have values of their own."""
        return [own for own in self.blocks if own.by and own.name not in own.elements]

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that tell the groups."""
        return tuple(dict.fromkeys(own.by for own in self.blocks if own.by))

    def with_groups_of(self, table: pd.DataFrame) -> "Layout":
        return Layout(
            tuple(
                own.with_labels(table[labels_of(own.by)]) if own.by else own for own in self.blocks
            )
        )

    def pooled(self) -> "Layout":
        """With one value, under the parameter's own name, for all its groups."""
        blocks = [
            own._replace(elements=(own.name,) * len(own.labels), population=()) if own.by else own
            for own in self.blocks
        ]
        return replace(self, blocks=tuple(blocks))

    def groups(self, table: pd.DataFrame) -> dict[str, Indices]:
        """For each parameter by group, the number of each row's group."""
        return {
            own.name: pd.Index(own.labels).get_indexer(table[labels_of(own.by)])
            for own in self.blocks
            if own.by
        }

    def packed(self, thetas: Mapping[str, Any]) -> Columns:
        """From flat names to the code's, whose own axes come last."""

        def stacked(own: Block) -> Any:
            elements = [thetas[name] for name in own.elements]
            values = namespace(elements[0]).stack(elements, axis=-1)
            return values.reshape(*values.shape[:-1], *own.shape)

        return {own.name: stacked(own) if own.shape else thetas[own.name] for own in self.blocks}

    def on_rows(self, theta: Mapping[str, float], table: pd.DataFrame) -> Point:
        """One θ as the code takes it, with a value for each row where it is by group."""
        packed = self.packed(theta)
        return packed | {k: packed[k][own].view(ByRow) for k, own in self.groups(table).items()}

    def require_whole_series(self, table: pd.DataFrame, evidence: str) -> None:
        """Raise InputError if a series spans several groups."""
        for column in self.columns:
            labels = table[labels_of(column)].to_numpy()
            for rows in series_of(table).values():
                if len(found := pd.unique(labels[rows])) > 1:
                    raise InputError(
                        f"The simulator is a series code ({evidence}), so it gets one value of a "
                        f"parameter for a whole series. But one series holds both {column} "
                        f"{found[0]} and {found[1]}. Set series to '{column}'."
                    )
