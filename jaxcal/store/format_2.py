"""Read the manifest of format 2, by turning it into that of format 3.

In format 2 all series had one drift, the check of the noise left only its warnings, and counts were
modelled on their own scale. A program's keys stood beside what was known of it.
"""

import re
from typing import Any

import numpy as np

from jaxcal.kinds.command import CommandSimulator
from jaxcal.model.scales import LogScale

Manifest = dict[str, Any]

# How those warnings began, in the one release that wrote them.
_NOISE_FAULT = r"The (?:spread|residuals|90 % interval) of {0} |{0} has outliers"


def _with_shared_drift(errors: Manifest) -> Manifest:
    if errors["noise"].get("kind") != "correlated":
        return errors
    return errors | {"noise": errors["noise"] | {"shared": True}}


def _noise_faults(output: str, warnings: list[str]) -> list[str]:
    return [text for text in warnings if re.match(_NOISE_FAULT.format(re.escape(output)), text)]


def _with_logs_of_counts(old: Manifest) -> Manifest:
    families = [errors["noise"].get("family") for errors in old["settings"]["errors"]]
    is_count = np.isin(families, ("poisson", "negative_binomial"))[old["data"]["outputs"]]
    outputs = old["reference"]["outputs"]
    return old["reference"] | {
        "outputs": np.where(is_count, LogScale().to_latent(outputs), outputs)
    }


def _simulator(old: Manifest, story: str) -> Manifest:
    if old["kind"] == "python":
        return old | {"identity": None}
    if old["kind"] not in ("command", "table_command"):
        return old
    keys = {key: own for key, own in old.items() if key not in ("kind", "outputs", "zone")}
    return {
        "kind": "command",
        "keys": CommandSimulator(**keys).model_dump(mode="json", exclude={"kind"}),
        "extent": "row" if old["kind"] == "command" else "table",
        "outputs": old.get("outputs", []),
        "zone": old.get("zone"),
        "story": story,
        **{"source": None, "identity": None, "units": {}, "digests": {}, "gives_every_row": False},
    }


def migrated(old: Manifest) -> Manifest:
    settings, warnings = old["settings"], old["summary"]["warnings"]
    return old | {
        "simulator": _simulator(old["simulator"], old["summary"]["simulator"]),
        "reference": _with_logs_of_counts(old),
        "settings": settings | {"errors": list(map(_with_shared_drift, settings["errors"]))},
        "noise_faults": {name: _noise_faults(name, warnings) for name in old["data"]["names"]},
    }
