"""The user's own family of noise in a stored result: as source, which runs only when needed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcal.errors import InputError
from jaxcal.model.layout import Layout
from jaxcal.model.own_family import OwnFamily, log_densities
from jaxcal.simulators import snapshot
from jaxcal.simulators.as_source import source_of
from jaxcal.simulators.calling import Deferred

Function = Callable[..., Any]

_AGAIN = "jaxcal.load(folder, family=f)"


class FamilyAccess(NamedTuple):
    """How the caller lets a result come by its own family."""

    is_trusted: bool = True  # its stored source may run
    function: Function | None = None  # in its place


def described(family: OwnFamily) -> dict[str, Any]:
    return {
        "source": family.source,
        "columns": family.columns,
        "layout": family.layout.described(),
        "censoring_fault": family.censoring_fault,
        "fingerprint": family.fingerprint,
    }


def _proven(family: OwnFamily, load: Callable[[], Function]) -> Function:
    """What `load` gives. Raises ValueError, with why, unless that is the `family`'s function."""
    known = family.fingerprint
    assert known is not None
    arguments = (known["measured"], None, known["inputs"], known["latent"], known["theta"])
    try:
        # Its first call may come while other code is being traced.
        with jax.ensure_compile_time_eval():
            function = load()
            found = np.asarray(log_densities(replace(family, function=function), *arguments))
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error
    if not np.allclose(found, known["log_densities"], 1e-6, 1e-6):
        raise ValueError("it does not give the densities that it was calibrated with")
    return function


def _from_source(family: OwnFamily) -> Function:
    if family.source is None:
        raise ValueError(snapshot.NOT_STORED)
    return _proven(family, partial(snapshot.from_source, family.source))


def storage_warnings(family: OwnFamily) -> Iterator[str]:
    if isinstance(family.function, Deferred):
        return  # it was stored before, and saving again must not run it
    try:
        _from_source(family)
    except ValueError as reason:
        yield (
            f"The family of noise cannot be stored: {reason}. Once loaded, the result will need it "
            f"again to predict or validate: {_AGAIN}."
        )


def restored(stored: dict[str, Any], path: Path, access: FamilyAccess) -> OwnFamily:
    def load() -> Function:
        if not (access.function or access.is_trusted):
            raise InputError(
                f"{path}: this needs the result's stored family of noise, which is not trusted. "
                "Give a function of your own as family=, or allow it with trust=True (--trust)."
            )
        given = access.function
        try:
            return _proven(family, lambda: given) if given else _from_source(family)
        except ValueError as reason:
            raise InputError(
                f"{path}: its family of noise cannot be used ({reason}). Pass the original: "
                f"{_AGAIN}."
            ) from None

    family = OwnFamily(
        function=Deferred(load),
        layout=Layout.restored(stored["layout"]),
        columns=tuple(stored["columns"]),
        censoring_fault=stored["censoring_fault"],
        source=stored["source"],
        fingerprint=stored["fingerprint"],
    )
    if access.function is None:
        return family
    return replace(family, function=load(), source=source_of(access.function))
