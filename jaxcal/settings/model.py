"""The settings of the emulator, the inference and the validation."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxcal.settings.base import AnyCase, KernelName, MeanName, Names, OneOrMany, Settings


class Emulator(Settings):
    """A Gaussian process that stands in for the code.

    Args:
        over: `parameters` if one run is one θ and gives every observation, or `rows` if one run
            is one row. The default is `parameters` for a series code and for runs with a key.
        runs: The size of the first design.
        sequential_runs: Runs that are then added near the θ that fits: over rows one at a time,
            and over parameters in waves, which stop once more would not help.
        wave: The runs in one wave. By default there are about ten waves.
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

    over: Annotated[Literal["rows", "parameters"] | None, AnyCase] = None
    runs: int = Field(default=50, ge=4, le=5000)
    sequential_runs: int = Field(default=0, ge=0, le=1000)
    wave: int | None = Field(default=None, ge=1, le=1000)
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

    def for_rows_only(self) -> list[str]:
        """The keys that were changed, though they mean nothing over parameters."""
        keys = ("design", "criterion", "mean", "inputs", "likelihood", "hyperparameters")
        return [key for key in keys if getattr(self, key) != Emulator.model_fields[key].default]


MOST_DRAWS = 10_000_000  # with their diagnostics, gigabytes for each parameter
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
        max_runs: The most calls of the simulator that the calibration may make, for any purpose.
        run_seconds: What one call of the simulator costs, for the plan. By default it is timed.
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
    warmup: int | None = Field(default=None, ge=20, le=MOST_DRAWS)
    bootstrap: int = Field(default=200, ge=20, le=1_000_000)
    variances: Annotated[Literal["joint", "virtual_residuals"], AnyCase] = "joint"
    solver: Annotated[Literal["auto", "exact", "linear"], AnyCase] = "auto"
    rank: int | None = Field(default=None, ge=4, le=4096)
    max_runs: int | None = Field(default=None, ge=1)
    run_seconds: float | None = Field(default=None, ge=0, allow_inf_nan=False)

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        if self.least_draws > MOST_DRAWS:
            raise ValueError(
                f"min_ess: {self.min_ess:,} needs more draws than memory holds. A few thousand "
                "make the Monte Carlo error negligible."
            )
        return self

    @property
    def least_draws(self) -> int:
        return 0 if self.is_point_estimate else min(self.min_ess, self.draw_budget)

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

    repeats: int = Field(default=100, ge=2, le=100_000)
    days: int = Field(default=3, ge=1)
    folds: int | None = Field(default=None, ge=2)
    refit: Annotated[Literal["when_needed", "always"], AnyCase] = "when_needed"
