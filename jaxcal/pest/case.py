"""A PEST case: its control file, with the templates and instruction files checked against it."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

from jaxcal.errors import FailedRunError, shortlist, suggestion
from jaxcal.pest.control import Control
from jaxcal.pest.instructions import Instruction, Instructions
from jaxcal.pest.lines import spelled
from jaxcal.pest.template import Field, Template, written

_COARSE = 1e-3  # relative: rounding by more may pass for the model's own response


@cache
def config_name(name: str) -> str:
    """Of a parameter. It is PEST's own, unless a result could not hold that."""
    is_taken = re.match(r"(noise|discrepancy|emulator)_|(chain|draw)$", name)
    return "p_" * bool(is_taken) + name.replace("/", "_")


class Case:
    def __init__(self, path: Path) -> None:
        """Raises InputError, with the file and the line."""
        self.control = control = Control.read(path)
        self.templates = {own.model_file: Template.read(own.pest_file) for own in control.templates}
        self.readers = [
            (own.model_file, Instructions.read(own.pest_file)) for own in control.instructions
        ]
        self._narrowest: dict[str, Field] = {}
        for field in (field for own in self.templates.values() for field in own.fields):
            if field.name not in control.parameters:
                hint = suggestion(field.name, control.parameters)
                raise field.line.fault(f"{path.name} has no parameter '{field.name}'. {hint}")
            if field.width <= self._narrowest.get(field.name, field).width:
                self._narrowest[field.name] = field
        self._check_templates()
        self._check_readers()

    def _check_templates(self) -> None:
        control = self.control
        seen = set()
        for pair in control.templates:
            if pair.model_file in seen:
                raise pair.line.fault(f"another template writes {pair.model_file} too.")
            seen.add(pair.model_file)
        reached = {*self._narrowest, *(control.parameters[own].parent for own in self._narrowest)}
        for own in control.parameters.values():
            if own.is_adjustable and own.name not in reached:
                raise own.row.line.fault(f"no template has {own.name}. Add it to one, or fix it.")

    def _check_readers(self) -> None:
        observations = self.control.observations
        read: dict[str, Instruction] = {}
        for field in (field for _, reader in self.readers for field in reader.fields):
            if field.text not in observations:
                hint = suggestion(field.text, observations)
                name = self.control.path.name
                raise field.line.fault(f"{name} has no observation '{field.text}'. {hint}")
            if (first := read.setdefault(field.text, field)) is not field:
                raise field.line.fault(f"{field.text} is read by {first.line.place} too.")
        for own in (own for own in observations.values() if own.name not in read):
            raise own.row.line.fault(f"no instruction file reads {own.name}.")

    @property
    def commands(self) -> list[str]:
        """All run in turn, as under PEST++; but not those that only give derivatives."""
        rows = (own.row for own in self.control.parameters.values())
        has_others = any(row.number("dercom", 1.0) > 1 for row in rows)
        return self.control.commands[: 1 if has_others else None]

    def _model_values(self, theta: Mapping[str, float]) -> dict[str, float]:
        """Of the parameters in the templates. `theta` is unscaled, and by its config's names."""
        parameters = self.control.parameters
        found = {}
        for own in map(parameters.__getitem__, self._narrowest):
            value = theta.get(config_name(own.name))
            if value is None and own.parent:
                parent = parameters[own.parent]
                ratio = own.initial / parent.initial
                value = ratio * theta.get(config_name(parent.name), parent.initial)
            found[own.name] = (own.initial if value is None else value) * own.scale + own.offset
        return found

    def _numbers(self, values: Mapping[str, float]) -> dict[str, str]:
        """Each is as its narrowest field holds it, so that the model gets one value everywhere."""
        has_point = not self.control.says("dpoint", "nopoint")
        found = {}
        for name, field in self._narrowest.items():
            if (text := written(values[name], field.width, has_point)) is None:
                raise field.line.fault(f"{name} = {values[name]:g} does not fit. Widen its field.")
            found[name] = text
        return found

    def inputs_at(self, theta: Mapping[str, float]) -> dict[str, str]:
        """The text of each input file."""
        numbers = self._numbers(self._model_values(theta))
        return {name: template.filled(numbers) for name, template in self.templates.items()}

    def warnings_at(self, theta: Mapping[str, float]) -> Iterator[str]:
        values = self._model_values(theta)
        numbers = self._numbers(values).items()
        coarse = [
            k for k, text in numbers if abs(float(text) - values[k]) > _COARSE * abs(values[k])
        ]
        if coarse:
            yield (
                f"{self._narrowest[coarse[0]].line.place}: the field of {shortlist(coarse)} holds "
                "under three digits, so the model gets a rounded value. Widen it."
            )

    def readings(self, folder: Path) -> dict[str, float]:
        """Of every observation, from the outputs in `folder`. Raises FailedRunError."""
        found: dict[str, float] = {}
        for name, reader in self.readers:
            path = folder / spelled(name, folder)
            if not path.is_file():
                raise FailedRunError(f"wrote no {name}.")
            with path.open("rb") as output:
                found |= reader.followed(output, name)
        return found
