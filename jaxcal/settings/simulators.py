"""The settings of the simulators that are not among `kinds`. See docs/your-own-code.md."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, model_validator

from jaxcal.settings.base import AnyCase, OneOrMany, OutputNames, Settings
from jaxcal.settings.data import File, Source

Columns = Annotated[tuple[str, ...], OneOrMany]


def _file_and_name(value: str) -> str:
    file, _, name = value.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"write the file and the function, as in code.py:f, not '{value}'.")
    return value


class PythonCode(Settings):
    kind: Literal["python"]
    function: Annotated[str, AfterValidator(_file_and_name)]
    inputs: Columns = ()
    rows: Annotated[Literal["auto", "independent", "series"], AnyCase] = "auto"


class RunsCode(Source):
    kind: Literal["runs"]
    path: File
    inputs: Columns = ()
    output: OutputNames | None = None
    key: str | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.inputs or self.key):
            raise ValueError("give inputs if a line is one row's run, or key if it is a whole run.")
        if self.key and self.output:
            raise ValueError("output does not apply with key, which names the columns instead.")
        return self


class OwnCode(BaseModel):
    """A user's subclass of `Simulator`. Its keys are checked once its file is loaded."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    kind: Annotated[str, AfterValidator(_file_and_name)]
