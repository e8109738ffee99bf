"""The commands and their flags. JAX is imported only once the config is known to be sound."""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcal.config.loading import load_config, parse_overrides
from jaxcal.errors import InputError, JaxcalError, JaxcalWarning
from jaxcal.starters import examples
from jaxcal.version import __version__

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(
    help="Bayesian calibration of numerical codes. Start with: jaxcal init demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _keep_off_the_gpu(device: str) -> str:
    """JAX would otherwise open every GPU as it starts, even to compute on the CPU."""
    if device.strip().lower().startswith("cpu"):
        os.environ["JAX_PLATFORMS"] = "cpu"
    return device


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML file.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Where to write. Default: results/<config name>."),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a config key, as in seed=1."),
]
Device = Annotated[str, typer.Option(help="auto, cpu, gpu, or gpu:0.", callback=_keep_off_the_gpu)]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
Stored = Annotated[Path, typer.Argument(help="The folder that `run` wrote.")]
NewRows = Annotated[list[Path], typer.Argument(help="Tables, or TMY3, EPW or PVGIS files.")]
OutputOrResult = Annotated[
    Path | None, typer.Option("--output", "-o", help="Where to write. Default: RESULT.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="data.* to read the files; simulator.* for a scenario."
    ),
]
Draws = Annotated[int | None, typer.Option(min=1, help="How many posterior draws to use.")]
MaxRuns = Annotated[
    int | None, typer.Option(min=1, help="The most calls of the code for each scenario.")
]
History = Annotated[
    bool | None, typer.Option(help="For a series code: run on from the calibration's rows, or not.")
]
Trust = Annotated[bool, typer.Option(help="Whether the result's stored code may run.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxcal {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _job(
    name: str, config: Path, output: Path | None, sets: list[str] | None, **options: Any
) -> Any:
    settings = load_config(config, parse_overrides(sets or []))
    from jaxcal import jobs
    from jaxcal.cli import tables

    folder = output or Path("results", config.stem)
    answer = getattr(jobs, name)(settings, output=folder, **options)
    getattr(tables, name)(answer)
    tables.say(f"Saved in {folder}")
    return answer


@app.command()
def run(
    config: ConfigFile,
    output: Output = None,
    sets: Set = None,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Calibrate, and write the posterior, a summary and a report."""
    if not _job("run", config, output, sets, device=device, progress=not quiet).converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def predict(
    result: Stored,
    data: NewRows,
    total: Annotated[
        str | None, typer.Option(metavar="day|month|year|all", help="Also sum by period.")
    ] = None,
    quantity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=EXPRESSION", help='Also give this, as in "peak=max(flow)".'),
    ] = None,
    baseline: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Give each quantity less its value at these inputs."),
    ] = None,
    output: OutputOrResult = None,
    sets: Changes = None,
    observed: Annotated[bool, typer.Option(help="Compare with the measurements in DATA.")] = True,
    draws: Draws = None,
    max_runs: MaxRuns = None,
    history: History = None,
    unmeasured: Annotated[
        str | None, typer.Option(metavar="NAME", help="Predict this other output of whole runs.")
    ] = None,
    years: Annotated[
        str | None,
        typer.Option(metavar="N|FIRST-LAST", help="Repeat one year of DATA over future years."),
    ] = None,
    trust: Trust = True,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Predict at new inputs, with totals and other quantities."""
    overrides = parse_overrides(sets or [])
    from jaxcal.cli.questions import Options, predict_files

    options = Options(result, output, overrides, draws, history, max_runs, trust, device, not quiet)
    predict_files(options, data, total, observed, unmeasured, years, quantity or [], baseline)


@app.command()
def worth(
    result: Stored,
    candidates: Annotated[Path, typer.Argument(help="The measurements that could be made.")],
    data: NewRows,
    quantity: Annotated[
        str, typer.Option(metavar="EXPRESSION", help="What is to be narrowed, at the rows of DATA.")
    ],
    best: Annotated[int, typer.Option(min=0, help="How many candidates to pick together.")] = 3,
    output: OutputOrResult = None,
    sets: Changes = None,
    draws: Draws = None,
    max_runs: MaxRuns = None,
    history: History = None,
    trust: Trust = True,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Tell which further measurements would narrow a quantity most."""
    overrides = parse_overrides(sets or [])
    from jaxcal.cli.questions import Options, worth_of_files

    options = Options(result, output, overrides, draws, history, max_runs, trust, device, not quiet)
    worth_of_files(options, candidates, data, quantity, best)


@app.command()
def validate(
    config: ConfigFile,
    output: Output = None,
    sets: Set = None,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Cross-validate a model."""
    if not _job("validate", config, output, sets, device=device, progress=not quiet)["converged"]:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def compare(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="YAML files.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to write.")] = Path(
        "results/comparison"
    ),
    sets: Set = None,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Cross-validate several models on the same folds, with Bayes factors."""
    overrides = parse_overrides(sets or [])
    for config in configs:
        load_config(config, overrides)
    from jaxcal import jobs
    from jaxcal.cli import tables

    results = jobs.compare(
        configs, output=output, overrides=overrides, device=device, progress=not quiet
    )
    tables.compare(results)
    tables.say(f"Saved in {output}")
    if not all(scores["converged"] for scores in results.values()):
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def screen(
    config: ConfigFile,
    output: Output = None,
    sets: Set = None,
    device: Device = "auto",
    quiet: Quiet = False,
) -> None:
    """Rank the parameters by influence."""
    _job("screen", config, output, sets, device=device, progress=not quiet)


@app.command()
def design(
    config: ConfigFile,
    runs: Annotated[int | None, typer.Option(help="How many points to propose.")] = None,
    output: Output = None,
    sets: Set = None,
    device: Device = "auto",
) -> None:
    """Write the points at which to run a code elsewhere."""
    _job("design", config, output, sets, runs=runs, device=device)


@app.command()
def check(config: ConfigFile, sets: Set = None, device: Device = "auto") -> None:
    """Show how the config and the data are read, without sampling."""
    settings = load_config(config, parse_overrides(sets or []))
    from jaxcal.cli.check import show_reading

    show_reading(settings, device)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    example: Annotated[str | None, typer.Option(metavar="NAME", help=examples.HELP)] = None,
    model: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="An FMU, or a PEST control file.")
    ] = None,
) -> None:
    """Write a working example to edit, or a config for a model that you have."""
    from jaxcal.cli.init import start_project

    start_project(folder, example, model)


def _use_compilation_cache() -> None:
    """Through the environment, so that worker processes share it."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxcal")
    folder = os.environ.get("JAXCAL_CACHE") or str(default)
    if folder.lower() != "off":
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(
        f"Warning: {message}" if category is JaxcalWarning else f"{category.__name__}: {message}",
        file=sys.stderr,
    )


def main() -> None:
    gc.set_threshold(200_000)  # imports and tracing make many objects, and few cycles
    atexit.register(gc.freeze)  # nor need Python search them as it exits
    _use_compilation_cache()
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", JaxcalWarning)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal has no θ
    try:
        app(prog_name="jaxcal")
    except JaxcalError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else 1)
