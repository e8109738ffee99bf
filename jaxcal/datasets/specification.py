"""All that a config or a call of the library says of a problem, but for its code and its data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcal.data import wanted_labels
from jaxcal.model.constraints import Constraint
from jaxcal.model.families import family_named
from jaxcal.model.layout import group_columns
from jaxcal.questions.quantities import Quantity
from jaxcal.settings.errors import Errors
from jaxcal.settings.model import Emulator, Inference


class Specification(NamedTuple):
    parameters: dict[str, Any]
    errors: dict[str, Errors]  # for each observed column
    emulator: Emulator | None
    inference: Inference
    seed: int
    constraints: tuple[Constraint, ...] = ()
    quantities: Mapping[str, Quantity] = {}
    correlations: Any = None  # as they were given

    @property
    def observed(self) -> tuple[str, ...]:
        return tuple(self.errors)

    @property
    def sd_columns(self) -> dict[str, str]:
        """Of the outputs that have one."""
        columns = {name: errors.noise.sd_column for name, errors in self.errors.items()}
        return {name: column for name, column in columns.items() if column}

    @property
    def process_inputs(self) -> list[str]:
        """Those that an emulator or a discrepancy names, or a family of noise reads."""
        processes = [self.emulator, *(errors.discrepancy for errors in self.errors.values())]
        named = [name for process in processes if process for name in process.inputs or ()]
        families = [family_named(errors.noise.family) for errors in self.errors.values()]
        return named + [name for family in families for name in family.columns]

    @property
    def has_drift(self) -> bool:
        return any(errors.noise.kind == "correlated" for errors in self.errors.values())

    @property
    def has_covariance(self) -> bool:
        """Whether rows need their place in the file, by which a known covariance finds them."""
        return any(errors.noise.covariance is not None for errors in self.errors.values())


def label_columns_for(
    parameters: dict[str, Any], series: str | None, key: str | None
) -> dict[str, str]:
    """From each hidden column of labels to the user's column that fills it."""
    return wanted_labels(series, [*group_columns(parameters), *filter(None, [key])])
