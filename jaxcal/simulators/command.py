"""An external program as the simulator: one process, in a folder of its own, for each run."""

import contextlib
import copy
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import ValidationError

from jaxcal.arrays import Columns, Floats
from jaxcal.errors import InputError, suggestion
from jaxcal.io.numbers import from_word
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.base import first_fault
from jaxcal.settings.simulators import CommandCode
from jaxcal.simulators.base import Context, Function, Point, Restoring, Simulator, flattened
from jaxcal.simulators.calling import on_rows
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.runs import Task, as_columns, as_points, run_each

Reader = Callable[[Path], NDArray[Any] | str]  # from a run's folder to its outcome
_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


def _fill(text: str, point: Point) -> str:
    values = flattened(point)
    return _PLACEHOLDER.sub(lambda m: repr(values[m[1]]) if m[1] in values else m[0], text)


def _tail(path: Path) -> str:
    return path.read_bytes()[-600:].decode(errors="replace").strip()


@dataclass
class CommandSimulator(Simulator):
    """An external program. See docs/your-own-code.md."""

    command: tuple[str, ...]
    inputs: tuple[str, ...]
    folder: str = "."  # where relative file names in the command are looked up
    template: str | None = None
    output_file: str | None = None
    pattern: str | dict[str, str] | None = None
    timeout: float = 3600.0
    max_failures: float = 0.2
    outputs: tuple[str, ...] = ()
    template_digest: str | None = None  # when it was calibrated; not in formats 1 and 2

    path = "an external program, one process for each run"
    is_program = True
    changeable = (
        "command",
        "template",
        "folder",
        "output_file",
        "pattern",
        "timeout",
        "max_failures",
    )
    _refusal = ""
    _calibrated_template = ""  # the name under which the program looks for its filled template

    def __post_init__(self) -> None:
        self.folder, self.outputs = str(Path(self.folder).resolve()), tuple(self.outputs)
        self.command = tuple(self.command)  # a stored one is a list, and must find the same runs

    @classmethod
    def from_settings(cls, settings: CommandCode, context: Context) -> Simulator:
        if isinstance(settings.pattern, dict):
            for name in settings.pattern.keys() - set(context.outputs):
                hint = suggestion(name, context.outputs)
                raise InputError(f"simulator.pattern: '{name}' is not observed. {hint}")
        elif settings.pattern and len(context.outputs) > 1:
            raise InputError(
                "simulator.pattern: with several outputs, give a pattern for each, as "
                f"{{{context.outputs[0]}: ...}}."
            )
        given = settings.model_dump(exclude={"kind", "key", "axis"})
        return cls(**given, outputs=context.outputs)

    def with_parameters(self, names: Collection[str]) -> Simulator:
        return replace(self, template_digest=digest(self._template_text()))

    def edited_file(self) -> str | None:
        if not (self.template_digest and self.template and self._file(self.template)):
            return None
        return None if digest(self._template_text()) == self.template_digest else self.template

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> Simulator:
        code = cls(**{key: value for key, value in described.items() if key != "kind"})
        code._refusal = stored.refusal
        return code

    def stand_in(self, function: Function) -> FunctionSimulator | None:
        code = FunctionSimulator(function, self.inputs, outputs=self.outputs)
        code.known_as, code.behaviour = self.identity(), self.behaviour
        return code

    def changed(self, changes: Mapping[str, Any]) -> Simulator:
        """A file is looked for in the simulator's folder, and then in the present one."""
        changes = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in changes.items()}
        given = {"kind": "command", "command": list(self.command), "inputs": ("any",)}
        try:
            settings = CommandCode.model_validate(given | changes)
        except ValidationError as error:
            raise InputError("simulator.{}: {}".format(*first_fault(error))) from None
        if settings.pattern and self.gives_tables:
            raise InputError("simulator.pattern does not apply to a program that writes a table.")
        code = copy.copy(self)
        code.count_afresh()
        vars(code).update({key: getattr(settings, key) for key in changes})
        code.folder = str(Path(self.folder, code.folder).resolve())
        if code.template and not code._file(code.template) and Path(code.template).is_file():
            code.template = str(Path(code.template).resolve())
        if code.template and Path(code.template).name not in code.command:
            code._calibrated_template = self._filled_name
        return code

    @property
    def _filled_name(self) -> str:
        """Of the template, in a run's folder. A scenario's takes the place of the calibration's."""
        return self._calibrated_template or Path(self.template or "").name

    def _require_runnable(self) -> None:
        if self._refusal:
            raise InputError(self._refusal)
        if sys.platform == "win32":
            raise InputError(
                "simulator.kind: command needs Linux or macOS; on Windows its programs could not "
                "be stopped. Use WSL, or make the runs yourself with `jaxcal design` and kind: "
                "runs."
            )

    @property
    def _passed(self) -> tuple[str, ...]:
        """The inputs that reach the program."""
        return self.inputs

    def _file(self, name: str) -> Path | None:
        path = Path(self.folder, name)
        return path if os.path.isfile(path) else None  # noqa: PTH113  (no error on long text)

    def _template_text(self) -> str:
        if self.template is None:
            return ""
        path = self._file(self.template)
        if path is None:
            raise InputError(f"simulator.template: there is no {Path(self.folder, self.template)}.")
        return path.read_bytes().decode("utf-8", "surrogateescape")

    def _arguments(self) -> list[str]:
        """The command with its files made absolute, but for those that each run has of its own."""
        own = (self._filled_name, self.output_file)
        return [part if part in own else str(self._file(part) or part) for part in self.command]

    def takes(self, name: str) -> bool:
        return name in _PLACEHOLDER.findall(" ".join([*self.command, self._template_text()]))

    def check_parameters(self, names: Collection[str]) -> None:
        self._require_runnable()
        if shutil.which(self._arguments()[0]) is None:
            raise InputError(
                f"simulator.command: '{self.command[0]}' is not an executable program, on the "
                f"PATH or in {self.folder}. No shell is used; give the program and its arguments."
            )
        given = {*names, *self._passed}
        in_command = set(_PLACEHOLDER.findall(" ".join(self.command)))
        for name in sorted(given - in_command - set(_PLACEHOLDER.findall(self._template_text()))):
            raise InputError(
                f"simulator.command: '{name}' never reaches the program. "
                f"Put {{{name}}} in the command or the template."
            )
        for name in sorted(filter(str.isidentifier, in_command - given)):
            raise InputError(
                f"simulator.command: {{{name}}} is neither a parameter nor a row's input."
            )

    def identity(self) -> str:
        files = [self._file(part) for part in self._arguments() if Path(part).is_absolute()]
        contents = [np.fromfile(file, np.uint8) for file in files if file]
        several = self.outputs if len(self.outputs) > 1 else ()
        return digest(
            self.command, self._template_text(), self.output_file, self.pattern, *contents, *several
        )

    def _execute(self, point: Point, folder: Path) -> str | None:
        """What went wrong, if anything did."""
        arguments = [_fill(part, point) for part in self._arguments()]
        guard = [sys.executable, "-I", "-S", str(Path(__file__).with_name("guard.py"))]
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            process = subprocess.Popen(
                [*guard, *arguments],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        with process:
            try:
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                return f"was stopped at its timeout of {self.timeout:g} s."
            finally:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
        return f"exited with status {status}." if status else None

    def _pattern_of(self, output: str) -> str | None:
        """One of several outputs is by default the word after its name."""
        own = self.pattern.get(output) if isinstance(self.pattern, dict) else self.pattern
        named = rf"(?i)(?<!\w){re.escape(output)}\W*?[\s=:,;]\s*([-+.\w]+)"
        return own or (named if len(self.outputs) > 1 else None)

    def _read_output(self, folder: Path) -> Floats | str:
        path = folder / (self.output_file or "stdout.txt")
        if not path.is_file():
            return f"wrote no {self.output_file}."
        text, values = path.read_bytes().decode("utf-8-sig", "replace"), []
        for output in self.outputs or ("",):
            if pattern := self._pattern_of(output):
                words = [match[match.lastindex or 0] for match in re.finditer(pattern, text)]
            else:
                words = text.replace("=", " ").split()
            try:
                values.append(from_word(words[-1]))
            except (IndexError, ValueError):
                subject = f" for {output}" if len(self.outputs) > 1 else ""
                return (
                    f"gave no number{subject}: {path.name} ends in {text[-80:]!r}. "
                    "See simulator.pattern."
                )
        found = np.squeeze(values)
        return found if np.isfinite(found).all() else f"returned {found}."

    def _run_one(
        self, read: Reader, root: Path | None, point: Point, key: str
    ) -> NDArray[Any] | str:
        if root is not None:
            root.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{key[:12]}-", dir=root))
        if self.template is not None:
            filled = _fill(self._template_text(), point).encode("utf-8", "surrogateescape")
            (folder / self._filled_name).write_bytes(filled)
        outcome = self._execute(point, folder) or read(folder)
        if isinstance(outcome, str):
            errors = _tail(folder / "stderr.txt") or "(none)"
            return f"{outcome} Its folder is {folder}. Error output: {errors}"
        if root is None:
            shutil.rmtree(folder, ignore_errors=True)
        return outcome

    def _task(self, read: Reader, workspace: Workspace, keep: bool) -> Task:
        """If it is to `keep` them, the runs' folders stay in the workspace's."""
        self._require_runnable()
        root = workspace.folder.resolve() / "runs" if workspace.folder and keep else None
        return partial(self._run_one, read, root)

    def _run_each(self, task: Task, points: list[Point], workspace: Workspace) -> list:
        executor = workspace.executor
        identity = self.identity()
        return run_each(task, identity, points, workspace, executor, self.calls, self.max_failures)

    def _run_all(self, points: list[Point], workspace: Workspace, keep: bool) -> Floats:
        task = self._task(self._read_output, workspace, keep)
        return as_columns(self._run_each(task, points, workspace), len(self.outputs))

    def calls_a_run(self, table: pd.DataFrame) -> int:
        return 1 if self.gives_tables else len(table)

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        return self._run_all(as_points(self.prepare(table) | thetas), workspace, keep=True)

    def confirm(self, table: pd.DataFrame, theta: Point) -> None:
        self.path = "an external program, one process for each row and θ (m2 and m4 need far fewer)"

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        rows = as_points(prepared)
        points = [
            row | on_rows(theta, np.array([number]), True)
            for theta in as_points(thetas)
            for number, row in enumerate(rows)
        ]
        values = self._run_all(points, workspace, keep=False)
        return np.moveaxis(values.reshape(*values.shape[:-1], -1, len(rows)), -2, 0)

    def describe(self) -> dict[str, Any]:
        return {"kind": "command", **asdict(self)}
