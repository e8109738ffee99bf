"""What makes a simulator of the public seam again, in a worker or from a stored result."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from jaxcal.errors import InputError
from jaxcal.kinds.listing import KINDS
from jaxcal.seam import Simulator
from jaxcal.settings.base import validated
from jaxcal.simulators import snapshot
from jaxcal.simulators.as_source import source_of

NOT_STORED = (
    "its class is defined in a script, a notebook or a function. Put the class in a module of its "
    "own, or give the simulator again: jaxcal.load(folder, simulator=...)"
)


def _source_of_class(kind: type[Simulator]) -> snapshot.Source | None:
    module = sys.modules.get(kind.__module__)
    if kind.__module__ == "__main__" or getattr(module, kind.__name__, None) is not kind:
        return None
    kept = source_of(module)  # type: ignore[arg-type]
    text = f"from {kind.__module__} import {kind.__name__}"
    return kept and snapshot.Source(name=kind.__name__, text=text, siblings=kept["siblings"])


def _made(maker: Callable[..., Any], keys: Mapping[str, Any]) -> Simulator:
    kind = maker.function if isinstance(maker, snapshot.FileFunction) else maker
    if not (isinstance(kind, type) and issubclass(kind, Simulator)):
        raise InputError(
            f"simulator.kind: {kind.__name__} is not a subclass of jaxcal.Simulator. For a "
            "function, use kind: python."
        )
    if kind.__abstractmethods__:
        raise InputError(f"simulator.kind: {kind.__name__} needs a method simulate(self, run).")
    return validated(kind, keys, "simulator")


@dataclass(frozen=True)
class Recipe:
    kind: str  # one of `KINDS`, or `own`
    keys: dict[str, Any]  # as plain data
    source: snapshot.Source | None = None  # of a user's class
    users_class: Callable[..., Any] | None = None  # or what loaded it, once it is at hand

    @classmethod
    def of(cls, simulator: Simulator) -> Self:
        kind = type(simulator)
        if (name := getattr(simulator, "kind", "")) in KINDS and KINDS[name] is kind:
            return cls(name, {}).with_keys_of(simulator)
        return cls("own", {}, _source_of_class(kind), kind).with_keys_of(simulator)

    @classmethod
    def from_file(cls, file_and_name: str, keys: Mapping[str, Any]) -> Self:
        file, _, name = file_and_name.rpartition(":")
        loaded, source = snapshot.from_file(Path(file), name, "simulator.kind")
        return cls("own", {}, source, loaded).with_keys_of(_made(loaded, keys))

    def with_keys_of(self, simulator: Simulator) -> Self:
        keys = simulator.model_dump(mode="json", exclude={"kind"})
        return replace(self, keys=keys | {"folder": str(simulator.folder.resolve())})

    @property
    def is_users(self) -> bool:
        return self.kind == "own"

    def maker(self) -> Callable[[], Simulator]:
        """Of a user's kind, this runs its stored source if the class is not at hand."""
        if not self.is_users:
            return partial(_made, KINDS[self.kind], self.keys)
        if self.users_class is not None:
            return partial(_made, self.users_class, self.keys)
        if self.source is None:
            raise InputError(f"This result's simulator was not stored, since {NOT_STORED}.")
        return partial(_made, snapshot.from_source(self.source), self.keys)
