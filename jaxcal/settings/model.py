"""The settings of the model, its inference and its validation."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from jaxcal.settings.base import AnyCase, KernelName, MeanName, Names, OneOrMany, Positive, Settings
from jaxcal.settings.priors import Length, PriorOrNumber, Size


class _Sized(Settings):
    sd: Size | None = None
    variance: Size | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.sd is not None and self.variance is not None:
            raise ValueError("give sd or variance, not both.")
        return self


class Discrepancy(_Sized):
    """The code's structural error δ(x), a Gaussian process.

    Args:
        kernel: `gaussian`, `matern32` or `matern52`.
        sd: Its size, as a prior or a number. The default scales with the observations.
        variance: The same as a variance, in place of `sd`.
        lengthscale: A prior or a number, on inputs mapped to [0, 1].
        isotropic: False gives each input a length scale of its own.
        inputs: The columns that it depends on, or `time`. The default is the simulator's.
        mean: `zero` or `linear`.
        rho: The factor on the code's output, as a prior or a number.
        constraint: `none`; or `orthogonal` or `scaled`, against confounding with θ.
        scaling: λ of the scaled constraint. The default is half the number of rows.
    """

    kernel: KernelName = "gaussian"
    lengthscale: Length | None = None
    isotropic: bool = True
    inputs: Names | None = None
    mean: Annotated[Literal["zero", "linear"], AnyCase] = "zero"
    rho: PriorOrNumber = 1.0
    constraint: Annotated[Literal["none", "orthogonal", "scaled"], AnyCase] = "none"
    scaling: Positive | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.constraint != "none" and self.mean != "zero":
            raise ValueError("a linear mean would undo the constraint; set mean: zero.")
        if self.scaling is not None and self.constraint != "scaled":
            raise ValueError("scaling applies only with constraint: scaled.")
        return self


class Noise(_Sized):
    """The measurement error. Each size and time scale is a prior or a number.

    Args:
        kind: `white`, or `correlated`, which needs time stamps and suits totals.
        sd: The size of the independent noise. The default scales with the observations.
        variance: The same as a variance, in place of `sd`.
        sd_column: A column of known standard deviations. `sd` then defaults to zero.
        relative_sd: Independent noise, as a share of the output.
        correlated_sd: A share of the output that persists over hours to days.
        correlated_hours: Its time scale.
        slow_sd: A share of the output that drifts over months.
        slow_days: Its time scale.
    """

    kind: Annotated[Literal["white", "correlated"], AnyCase] = "white"
    sd_column: str | None = None
    relative_sd: Size | None = None
    correlated_sd: Size | None = None
    correlated_hours: Length | None = None
    slow_sd: Size | None = None
    slow_days: Length | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key in ("relative_sd", "correlated_sd", "correlated_hours", "slow_sd", "slow_days"):
            if self.kind == "white" and getattr(self, key) is not None:
                raise ValueError(f"{key} applies only with kind: correlated.")
        if 0 in (self.sd, self.variance) and self.sd_column is None:
            raise ValueError("the noise cannot be zero; give a small sd, or sd_column.")
        return self


class Emulator(Settings):
    """A Gaussian process that stands in for the code.

    Args:
        runs: The size of the first design.
        sequential_runs: Runs that are then added one at a time, near the θ that fits.
        design: `field` takes inputs from the field rows; or `maximin`, or `pca`.
        criterion: For sequential runs, `variance_reduction` or `expected_improvement`.
        kernel: `gaussian`, `matern32` or `matern52`, or a list to choose from by Q².
        mean: `constant`, `linear` or `interactions`, or a list to choose from.
        isotropic: One length scale for all inputs and parameters.
        inputs: All the columns that the code depends on. The default is the simulator's.
        starts: Of the optimiser that fits it.
        likelihood: `full` or `conditional`. Both give the same posterior.
        hyperparameters: `fitted` to the runs, or `sampled` together with θ.
    """

    runs: int = Field(default=50, ge=4, le=5000)
    sequential_runs: int = Field(default=0, ge=0, le=1000)
    design: Annotated[Literal["field", "maximin", "pca"], AnyCase] = "field"
    criterion: Annotated[Literal["variance_reduction", "expected_improvement"], AnyCase] = (
        "variance_reduction"
    )
    kernel: Annotated[tuple[KernelName, ...], OneOrMany, Field(min_length=1)] = ("matern52",)
    mean: Annotated[tuple[MeanName, ...], OneOrMany, Field(min_length=1)] = (
        "linear",
        "interactions",
    )
    isotropic: bool = False
    inputs: Names | None = None
    starts: int = Field(default=4, ge=1, le=100)
    likelihood: Annotated[Literal["full", "conditional"], AnyCase] = "full"
    hyperparameters: Annotated[Literal["fitted", "sampled"], AnyCase] = "fitted"

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.hyperparameters == "sampled" and self.likelihood != "full":
            raise ValueError("sampled hyperparameters need likelihood: full.")
        return self


POINT_METHODS = ("mle", "smle", "map", "least_squares")


class Inference(Settings):
    """How the posterior, or a point estimate, is computed.

    Args:
        method: `auto`, `independence`, `nuts`, `smc` or `metropolis`; or for a point estimate,
            `mle`, `smle`, `map` or `least_squares`.
        min_ess: The effective sample size that every parameter must reach.
        max_draws: The budget of draws, over all four chains.
        warmup: Steps of each chain, for `nuts` and `metropolis`.
        bootstrap: Resamples, for `least_squares`.
        variances: `joint` with θ, or fixed beforehand by `virtual_residuals`.
        solver: `exact`, `linear` in the number of rows, or `auto`.
        rank: The linear solver's number of inducing points. By default it is found.
    """

    method: Annotated[
        Literal[
            "auto", "independence", "nuts", "smc", "metropolis",
            "mle", "smle", "map", "least_squares",
        ],
        AnyCase,
    ] = "auto"  # fmt: skip
    min_ess: int = Field(default=400, ge=10)
    max_draws: int | None = Field(default=None, ge=32)
    warmup: int | None = Field(default=None, ge=20)
    bootstrap: int = Field(default=200, ge=20)
    variances: Annotated[Literal["joint", "virtual_residuals"], AnyCase] = "joint"
    solver: Annotated[Literal["auto", "exact", "linear"], AnyCase] = "auto"
    rank: int | None = Field(default=None, ge=4, le=4096)

    @property
    def is_point_estimate(self) -> bool:
        return self.method in POINT_METHODS

    @property
    def draw_budget(self) -> int:
        # A random walk yields about one effective draw in a hundred, and often fewer.
        per_effective_draw = 500 if self.method == "metropolis" else 100
        return self.max_draws or per_effective_draw * max(self.min_ess, 400)


class Validation(Settings):
    """Which rows cross-validation holds out. See docs/config.md."""

    repeats: int = Field(default=100, ge=2)
    days: int = Field(default=3, ge=1)
    folds: int | None = Field(default=None, ge=2)
    refit: Annotated[Literal["when_needed", "always"], AnyCase] = "when_needed"
