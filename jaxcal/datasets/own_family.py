"""Load the user's own family of noise, find what it reads, and check it against the data."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from jaxcal.arrays import Floats, element_names
from jaxcal.data import suggestion_columns
from jaxcal.errors import InputError, suggestion
from jaxcal.model.layout import Block, Layout
from jaxcal.model.own_family import OwnFamily, log_densities
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.settings.errors import Errors
from jaxcal.settings.priors import ByGroup, shape_of
from jaxcal.simulators import snapshot
from jaxcal.simulators.as_source import source_of

_TRIAL_ROWS = 3
_KNOWN_ROWS = 50  # by whose log-densities a stored function is known again
_DISTANCES = np.logspace(-12, 12, 193)
# Where a measurement's likelihood may peak: at any size, or within a share's bounds.
_OUTPUTS = np.unique([*-_DISTANCES, *_DISTANCES, *expit(np.linspace(-28, 28, 113))])
_HALVINGS = 50  # of an interval, which leave only rounding


@contextmanager
def _blaming_the_family() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"noise.family: JAX cannot trace it ({type(error).__name__}). Write it with jax.numpy, "
            "and use jnp.where in place of if."
        ) from error
    except Exception as error:
        raise InputError(
            f"noise.family: family(output, x, theta) raised {type(error).__name__}: {error}"
        ) from error


class _Recorded(dict[str, Any]):
    """Makes each entry when it is first asked for, and so knows which were."""

    def __init__(self, make: Callable[[str], Any]) -> None:
        self._make = make

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._make(name))


def _censoring_fault(distribution: Any, outputs: jax.Array) -> str:
    if distribution.support.is_discrete:
        return "gives counts"
    try:
        distribution.cdf(outputs)
    except NotImplementedError:
        return f"gives a {type(distribution).__name__}, for which NumPyro has no cdf"
    return ""


def _loaded(given: Any, parameters: Mapping[str, Any]) -> OwnFamily:
    source: snapshot.Source | None
    if isinstance(given, str):
        file, _, name = given.rpartition(":")
        function, source = snapshot.from_file(Path(file), name, "noise.family")
    else:
        function, source = given, source_of(given)
    found = []

    def trial(outputs: jax.Array) -> None:
        def parameter(name: str) -> jax.Array:
            if name not in parameters:
                hint = suggestion(name, parameters)
                raise InputError(f"noise.family reads theta['{name}'], which has no prior. {hint}")
            if isinstance(parameters[name], ByGroup):
                raise InputError(
                    f"noise.family reads theta['{name}'], which is by group, and so only for the "
                    "simulator. Make it a vector, and index that by a column of x."
                )
            return outputs[0] * np.ones(shape_of(parameters[name]))

        x, theta = _Recorded(lambda name: outputs), _Recorded(parameter)
        distribution = function(outputs, x, theta)
        if not hasattr(distribution, "log_prob"):
            kind = type(distribution).__name__
            raise InputError(f"noise.family must return a NumPyro distribution, not {kind}.")
        if distribution.event_shape or distribution.batch_shape != outputs.shape:
            raise InputError(
                f"noise.family: for {len(outputs)} rows its distribution has the shape "
                f"{distribution.shape()}. Give one scalar distribution a row, from the output."
            )
        shapes = {name: shape_of(parameters[name]) for name in theta}
        blocks = [Block(name, element_names(name, shape), shape) for name, shape in shapes.items()]
        family = OwnFamily(
            function=function,
            layout=Layout(tuple(blocks)),
            columns=tuple(x),
            censoring_fault=_censoring_fault(distribution, outputs),
            source=source,
        )
        found.append(family)

    with _blaming_the_family():
        jax.eval_shape(trial, np.zeros(_TRIAL_ROWS))
    return found[0]


def with_own_families(
    errors: Mapping[str, Errors], parameters: Mapping[str, Any]
) -> dict[str, Errors]:
    """With each function, or name of one, replaced by its `OwnFamily`."""

    def loaded(own: Errors) -> Errors:
        if not own.noise.has_own_family:
            return own
        family = _loaded(own.noise.family, parameters)
        return own._replace(noise=own.noise.model_copy(update={"family": family}))

    return {name: loaded(own) for name, own in errors.items()}


def _peaks(likelihood: Callable[[Floats], Floats], measured: Floats) -> Floats:
    """For each row, the output that makes its measurement likeliest."""
    rows = np.arange(len(measured))
    trials = np.sort(np.vstack([np.tile(_OUTPUTS[:, None], len(rows)), measured]), axis=0)
    for _ in range(4):
        best = likelihood(trials).argmax(axis=0)
        peaks = trials[best, rows]
        low, high = (trials[(best + step).clip(0, len(trials) - 1), rows] for step in (-1, 1))
        trials = np.sort(np.vstack([np.linspace(low, high, len(trials) - 1), peaks]), axis=0)
    return peaks


def _edge(likelihood: Callable[[Floats], Floats], peaks: Floats, side: int) -> Floats:
    """Where the log-likelihood has fallen by a half, as a normal one has at one sd. It is infinite
    if it never does, as for a count of zero under a logit."""
    level = likelihood(peaks[None])[0] - 0.5
    has_fallen = likelihood(peaks + side * 10 * _DISTANCES[:, None]) < level
    inside, outside = peaks, peaks + side * 10 * _DISTANCES[has_fallen.argmax(axis=0)]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        is_inside = likelihood(middle[None])[0] >= level
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return np.where(has_fallen.any(axis=0), inside, side * np.inf)


def _suggestions(likelihood: Callable[[Floats], Floats], peaks: Floats) -> tuple[Floats, Floats]:
    """The output that each measurement points to, and how closely."""
    low, high = (_edge(likelihood, peaks, side) for side in (-1, 1))
    is_closed = np.isfinite(low) & np.isfinite(high)
    with np.errstate(invalid="ignore"):
        widths = np.maximum((high - low) / 2, 1e-12)
        centres = np.select(
            [is_closed, np.isfinite(low), np.isfinite(high)], [low + widths, low, high], np.nan
        )
    widest = widths[is_closed].max() if is_closed.any() else 1.0
    says_nothing = np.isnan(centres)
    centres[says_nothing] = np.nanmedian(centres)
    return centres, np.select([is_closed, says_nothing], [widths, 1e3 * widest], widest)


def _examined(output: OutputProblem, family: OwnFamily) -> tuple[OwnFamily, Floats, Floats]:
    """With its fingerprint, and what it suggests at the priors' centre."""
    measured = output.data.observed
    inputs = family.inputs(output.prepared)
    centre = output.whole.theta_at(0.5)
    theta = {name: centre[name] for name in family.parameters}

    def likelihood(latent: Floats, rows: slice = slice(None)) -> Floats:
        logs = log_densities(family, measured[rows], None, inputs[rows], latent, theta)
        return np.nan_to_num(np.asarray(logs), nan=-np.inf, neginf=-np.inf)

    peaks = _peaks(likelihood, measured)
    if (is_impossible := np.isinf(likelihood(peaks[None])[0])).any():
        raise InputError(
            f"{output.section('noise')}.family: no output gives {output.name} = "
            f"{measured[is_impossible][0]:g} any chance, {output.first_of(is_impossible)}. Mend or "
            "blank those values, or change the family."
        )
    suggested, widths = _suggestions(likelihood, peaks)
    some = slice(min(-(-len(measured) // 2), _KNOWN_ROWS))
    known = likelihood(suggested[None, some], some)
    if not np.allclose(known, likelihood(suggested[None])[:, some], 1e-9, 1e-9):
        raise InputError(
            f"{output.section('noise')}.family: the distribution of a row changes with the other "
            "rows. Make it depend on its own output and inputs alone, and do the rest in the "
            "simulator."
        )
    arguments = {
        "measured": measured[some],
        "inputs": inputs[some],
        "latent": suggested[None, some],
    }
    fingerprint = arguments | {"theta": theta, "log_densities": known}
    return replace(family, fingerprint=fingerprint), suggested, widths


def with_suggestions(problem: Problem) -> Problem:
    """With the output that each measurement of an own family points to among the hidden inputs.

    They start the search and scale the default priors, and a stored result needs no code for them.
    """
    own = [output for output in problem.outputs if isinstance(output.family, OwnFamily)]
    if not own:
        return problem
    errors, inputs = list(problem.errors), problem.data.inputs.copy()
    for output in own:
        assert isinstance(output.family, OwnFamily)
        with _blaming_the_family():
            family, *columns = _examined(output, output.family)
        noise = output.noise.model_copy(update={"family": family})
        errors[output.number] = errors[output.number]._replace(noise=noise)
        for name, values in zip(suggestion_columns(output.name), columns, strict=True):
            inputs[name] = np.nan
            inputs.iloc[output.data.rows, -1] = values
    return replace(problem, data=replace(problem.data, inputs=inputs), errors=tuple(errors))
