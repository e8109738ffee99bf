"""YAML as plain data, without its surprises: no tags, no repeated keys, no base-60 numbers."""

import re
from typing import Any, ClassVar

import yaml

from jaxcal.errors import InputError

Lines = dict[tuple[str, ...], int]

_MOST_NODES = 20_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(?:0|[1-9][0-9_]*)",
    "float": r"[-+]?(?:(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?|\d+[eE][-+]?\d+|\.inf)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict] = {}  # type: ignore[misc]


for _tag, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


def _note_lines(root: yaml.Node, origin: str) -> Lines:
    lines: Lines = {}
    pending: list[tuple[tuple[str, ...], yaml.Node]] = [((), root)]
    for _ in range(_MOST_NODES):
        if not pending:
            return lines
        path, node = pending.pop()
        if isinstance(node, yaml.SequenceNode):
            pending += [((*path, str(i))[:20], item) for i, item in enumerate(node.value)]
        elif isinstance(node, yaml.MappingNode):
            seen: dict[str, int] = {}
            for key, value in node.value:
                name, line = str(key.value), key.start_mark.line + 1
                if name in seen:
                    raise InputError(
                        f"{origin}, line {line}: duplicate key '{name}', first given on line "
                        f"{seen[name]}. Keep one."
                    )
                seen[name] = lines[(*path, name)] = line
                pending.append(((*path, name)[:20], value))
    raise InputError(f"{origin}: its aliases expand without end. Write the values out.")


def parse(text: str, origin: str) -> tuple[Any, Lines]:
    """The data, and the line of each key."""
    text = re.sub(r"(?m)^```.*$", "", text.replace("\xa0", " "))
    try:
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None, {}
        lines = _note_lines(root, origin)
        return loader.construct_document(root), lines
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        mend = (
            "Indent with spaces, not tabs."
            if "\\t" in str(error.problem)
            else "Check the indentation, quotes and brackets."
        )
        raise InputError(
            f"{origin}, line {line}: not valid YAML: {error.problem}. {mend}"
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{origin}: not valid YAML ({str(error).splitlines()[0]}).") from None
