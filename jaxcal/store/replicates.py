"""What ArviZ needs to check a model: replicated observations, and each one's log-likelihood."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, Indices, spread_indices
from jaxcal.checks.residuals import Fitted, shown_rows
from jaxcal.fit import Fit, OutputFit
from jaxcal.model.model import Model
from jaxcal.model.output import Output
from jaxcal.runtime.workspace import Workspace
from jaxcal.store.manifest import variable_name

Variables = dict[str, tuple[list[str], Array]]  # each one's dimensions, and its values
Groups = dict[str, Variables]

GROUPS = ("posterior_predictive", "log_likelihood")
_REPLICATES = 100  # of at most 5,000 rows of each output: 2 MB
_MOST_DENSITIES = 2_000_000  # 8 MB
_DRAWS = (100, 1000)  # with fewer, loo's Pareto fit has no tail to work on


class _Thinned(NamedTuple):
    numbers: Indices  # of the draws that are kept in each chain
    chosen: Indices  # the same among all chains, end to end
    chains: int

    @classmethod
    def of(cls, fit: Fit, count: int) -> "_Thinned":
        chains, length = next(iter(fit.draws.values())).shape
        numbers = spread_indices(length, count // chains)
        return cls(numbers, (length * np.arange(chains)[:, None] + numbers).ravel(), chains)

    def group(self, arrays: dict[str, tuple[str, Floats]]) -> Variables:
        """`arrays` are draw × row, each with the name of its rows."""
        axes: Variables = {
            "chain": (["chain"], np.arange(self.chains)),
            "draw": (["draw"], self.numbers),
        }
        return axes | {
            name: (
                ["chain", "draw", rows],
                own.reshape(self.chains, len(self.numbers), -1).astype(np.float32),
            )
            for name, (rows, own) in arrays.items()
        }


def _is_independent(model: Model | Output, fit: Fit) -> bool:
    return model.is_diagonal and fit.emulation is None


def _replicated(fit: OutputFit, fitted: Fitted, chosen: Indices, workspace: Workspace) -> Floats:
    """Where each draw costs a factorisation or a slow call, the report's few draws serve again."""
    mixture, rng = fitted.measured, fit.whole.problem.random("replicates")
    if _is_independent(fit.output, fit.whole) and fit.output.code.is_traceable:
        rows = fit.output.rows.take(shown_rows(len(fit.data.observed)))
        mixture = next(fit.predictor_at(chosen, workspace).measurements(rows))
    repeats = -(-len(chosen) // len(mixture.latent))
    return np.vstack([mixture.draw(rng) for _ in range(repeats)])[: len(chosen)]


def _densities(fit: OutputFit, chosen: Indices, workspace: Workspace) -> Floats:
    predictor, observation = fit.predictor_at(chosen, workspace), fit.output.observation
    latent, variances = map(np.hstack, zip(*predictor.latent(fit.output.rows), strict=True))
    densities = observation.log_density(latent, variances, predictor.hyper_by_draw)
    return np.asarray(densities) + observation.log_jacobians()


def arviz_groups(fit: Fit, fitted: list[Fitted], workspace: Workspace) -> Groups:
    """Every size is bounded, so a long record has replicates of some rows, and no likelihoods."""
    some, outputs, rows = _Thinned.of(fit, _REPLICATES), fit.outputs, len(fit.data.observed)
    pairs = zip(outputs, fitted, strict=True)
    each = [_replicated(*pair, some.chosen, workspace) for pair in pairs]
    arrays = {"observed": ("row", np.hstack(each))}
    for number, output in enumerate(outputs if len(outputs) > 1 else ()):
        arrays[output_variable(output.data.name)] = (f"row_{number}", each[number])
    groups = {"posterior_predictive": some.group(arrays)}
    if _is_independent(fit.model, fit) and _MOST_DENSITIES // rows >= _DRAWS[0]:
        most = _DRAWS[1] if fit.model.code.is_traceable else 4 * _DRAWS[0]
        more = _Thinned.of(fit, min(_MOST_DENSITIES // rows, most))
        densities = np.hstack([_densities(output, more.chosen, workspace) for output in outputs])
        groups["log_likelihood"] = more.group({"observed": ("row", densities)})
    return groups


def output_variable(name: str) -> str:
    return variable_name(f"observed[{name}]")
