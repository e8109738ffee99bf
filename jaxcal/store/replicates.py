"""What ArviZ needs to check a model: replicated observations, and each one's log-likelihood."""

from typing import NamedTuple

import numpy as np

from jaxcal.analysis.residuals import Fitted, shown_rows
from jaxcal.arrays import Array, Floats, Indices, spread_indices
from jaxcal.calibration.fit import Fit
from jaxcal.model.predictor import Predictor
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


def _is_independent(fit: Fit) -> bool:
    return fit.model.is_diagonal and fit.emulation is None


def _predictor(fit: Fit, chosen: Indices, workspace: Workspace) -> Predictor:
    drawn = fit.values_at(chosen)
    return Predictor(fit.model, fit.problem.simulator, fit.reference.theta, *drawn, workspace)


def _replicated(fit: Fit, fitted: Fitted, chosen: Indices, workspace: Workspace) -> Floats:
    """Where each draw costs a factorisation or a slow call, the report's few draws serve again."""
    mixture, rng = fitted.measured, fit.problem.random("replicates")
    if _is_independent(fit) and fit.model.code.is_traceable:
        predictor = _predictor(fit, chosen, workspace)
        rows = fit.model.rows.take(shown_rows(len(fit.data.observed)))
        mixture = predictor.mixture(*next(predictor.of_rows(rows)))
    repeats = -(-len(chosen) // len(mixture.means))
    return np.vstack([mixture.draw(rng) for _ in range(repeats)])[: len(chosen)]


def _densities(fit: Fit, chosen: Indices, workspace: Workspace) -> Floats:
    predictor, model = _predictor(fit, chosen, workspace), fit.model
    means, variances = map(np.hstack, zip(*predictor.of_rows(model.rows), strict=True))
    hyper = {name: own[:, None] for name, own in predictor.hyper.items()}
    found = np.asarray(model.family.log_density(model.observed, means, variances, hyper))
    return found - np.asarray(model.observed) if model.family.is_log else found


def arviz_groups(fit: Fit, fitted: list[Fitted], workspace: Workspace) -> Groups:
    """Every size is bounded, so a long record has replicates of some rows, and no likelihoods."""
    some, parts, rows = _Thinned.of(fit, _REPLICATES), fit.parts, len(fit.data.observed)
    each = [_replicated(*pair, some.chosen, workspace) for pair in zip(parts, fitted, strict=True)]
    arrays = {"observed": ("row", np.hstack(each))}
    for number, part in enumerate(parts if len(parts) > 1 else ()):
        arrays[output_variable(part.data.name)] = (f"row_{number}", each[number])
    groups = {"posterior_predictive": some.group(arrays)}
    if _is_independent(fit) and _MOST_DENSITIES // rows >= _DRAWS[0]:
        most = _DRAWS[1] if fit.model.code.is_traceable else 4 * _DRAWS[0]
        more = _Thinned.of(fit, min(_MOST_DENSITIES // rows, most))
        densities = np.hstack([_densities(part, more.chosen, workspace) for part in parts])
        groups["log_likelihood"] = more.group({"observed": ("row", densities)})
    return groups


def output_variable(name: str) -> str:
    return variable_name(f"observed[{name}]")
