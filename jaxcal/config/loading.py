"""Read, override and check a config. Light to import, so that its errors come at once."""

import copy
import os
from collections.abc import Mapping, Sequence
from itertools import filterfalse
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from jaxcal.config.safe_yaml import Lines, parse
from jaxcal.config.schema import Config
from jaxcal.errors import InputError
from jaxcal.kinds.listing import KINDS
from jaxcal.settings.base import first_fault
from jaxcal.text import decode, files_named, read_bytes

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config

_MOST_BYTES = 1_000_000


def parse_overrides(assignments: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment}: write it as key.path=value.")
        overrides[key.strip()] = parse(value, f"--set {key}")[0]
    return overrides


def overridden(tree: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    tree = copy.deepcopy(dict(tree))
    for key, value in overrides.items():
        *parents, leaf = key.split(".")
        node = tree
        for parent in parents:
            # A copy, since a YAML alias shares one mapping between keys.
            node[parent] = dict(node[parent]) if isinstance(node.get(parent), Mapping) else {}
            node = node[parent]
        node[leaf] = value
    return tree


def _anchor_paths(tree: dict[str, Any], folder: Path) -> None:
    def anchored(name: object) -> str:
        path = Path(os.path.expanduser(str(name)))  # noqa: PTH111  (no error for an unknown user)
        if "\\" in str(name) and not (folder / path).exists():
            path = Path(str(name).replace("\\", "/"))
        return str((folder / path).resolve())

    def anchor_function(section: object, key: str) -> None:
        if isinstance(section, dict) and isinstance(section.get(key), str) and ":" in section[key]:
            file, _, name = section[key].rpartition(":")
            section[key] = f"{anchored(file)}:{name}"

    data, code = tree.get("data"), tree.get("simulator")
    for section in (data, isinstance(data, dict) and data.get("weather"), code):
        if isinstance(section, dict) and isinstance(section.get("path"), str | os.PathLike):
            section["path"] = anchored(section["path"])
        elif isinstance(section, dict) and isinstance(section.get("path"), list | tuple):
            section["path"] = list(map(anchored, section["path"]))
    parameters = tree.get("parameters")
    for prior in parameters.values() if isinstance(parameters, dict) else ():
        if isinstance(prior, dict) and isinstance(prior.get("at"), str | os.PathLike):
            prior["at"] = anchored(prior["at"])
    outputs = tree.get("outputs")
    for section in (tree, *(outputs.values() if isinstance(outputs, dict) else ())):
        noise = section.get("noise") if isinstance(section, dict) else None
        if isinstance(noise, dict) and isinstance(noise.get("covariance"), str | os.PathLike):
            noise["covariance"] = anchored(noise["covariance"])
        anchor_function(noise, "family")
    anchor_function(code, "function")
    anchor_function(code, "kind")
    kind = str(code.get("kind")).strip().lower() if isinstance(code, dict) else ""
    if isinstance(code, dict) and (kind in KINDS or ":" in kind):
        code["folder"] = anchored(code.get("folder", "."))
    if isinstance(tree.get("correlations"), str | os.PathLike):
        tree["correlations"] = anchored(tree["correlations"])


def _place(origin: str, key: str, lines: Lines, overrides: Mapping[str, Any]) -> str:
    if any(key == name or key.startswith(f"{name}.") for name in overrides):
        return f"{origin}, --set {key}"
    parts = tuple(key.split("."))
    line = next((lines[parts[:n]] for n in range(len(parts), 0, -1) if parts[:n] in lines), None)
    return ", ".join(filter(None, [origin, f"line {line}" if line else "", key]))


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    if isinstance(source, Config):
        return source
    tree: Any = source
    origin, folder, overrides = "config", Path(), overrides or {}
    lines: Lines = {}
    if not isinstance(source, Mapping):
        origin, path = str(source), Path(source)
        folder = path.parent
        tree, lines = parse(decode(read_bytes(path, _MOST_BYTES), path), origin)
        if not isinstance(tree, dict):
            raise InputError(
                f"{origin}: a config needs the keys model, data, simulator and parameters. "
                "`jaxcal init DIR` writes an example."
            )
    tree = {key: value for key, value in overridden(tree, overrides).items() if value is not None}
    _anchor_paths(tree, folder)
    try:
        config = Config.model_validate(tree)
    except ValidationError as error:
        key, cause = first_fault(error)
        raise InputError(f"{_place(origin, key, lines, overrides)}: {cause}") from None
    config._origin = origin
    for key, own in (("data.path", config.data), ("data.weather.path", config.data.weather)):
        for path in filterfalse(os.path.exists, files_named(own.path) if own else ()):
            raise InputError(
                f"{_place(origin, key, lines, overrides)}: there is no file {path}. Paths are "
                "relative to the config."
            )
    return config


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def as_yaml(config: Config) -> str:
    """With every default written out and every path absolute, so that it runs from anywhere."""
    tree = config.model_dump(mode="json", exclude_none=True, fallback=_plain)
    tree["data"]["quality"] = config.data.quality.model_dump()
    if len(config.data.observed) == 1:
        tree["data"]["observed"] = config.data.observed[0]
    for key in ("constraints", "quantities"):
        if not tree[key]:
            del tree[key]
    if config.simulator.kind != "pv":
        del tree["data"]["quality"]
    for section, models in (("emulator", ("m2", "m4")), ("discrepancy", ("m3", "m4"))):
        if config.model not in models:
            del tree[section]
    return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
