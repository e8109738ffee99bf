"""The part of the manifest that holds a code's stand-in, and the record of its waves."""

from dataclasses import asdict
from typing import Any

from jaxcal.arrays import UnitBox
from jaxcal.emulation.in_waves import Record, WaveEmulation
from jaxcal.gp.patch import Patch
from jaxcal.gp.surface import Runs
from jaxcal.model.codes.stand_in import Emulated, Members, Response, StandIn

Manifest = dict[str, Any]


def _response_manifest(response: Response | None) -> Manifest:
    if isinstance(response, Members):
        return {"members": asdict(response)}
    assert isinstance(response, Emulated)
    patch = response.patch
    return {
        "runs": asdict(patch.runs),
        "box": patch.box,
        "patch": {key: getattr(patch, key) for key in ("shape", "known", "centre", "basis")},
        "emulated": {key: getattr(response, key) for key in ("measured", "precisions", "wall")},
    }


def _response(stored: Manifest) -> Response:
    if "members" in stored:
        return Members(**stored["members"])
    patch = Patch.of(UnitBox(*stored["box"]), Runs(**stored["runs"]), **stored["patch"])
    return Emulated(patch, **stored["emulated"])


def manifest_of(emulation: WaveEmulation) -> Manifest:
    code = emulation.code
    return {
        "names": code.names,
        "numbers": code.numbers,
        "response": _response_manifest(code.response),
        "record": emulation.record._asdict(),
    }


def emulation_of(stored: Manifest) -> WaveEmulation:
    code = StandIn(tuple(stored["names"]), stored["numbers"], _response(stored["response"]))
    return WaveEmulation(code, Record(**stored["record"]))
