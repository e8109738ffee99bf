"""Principal components of whole runs (Higdon, Gattiker, Williams and Rightley 2008)."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices

# A likelihood costs the cube of this number. What further components hold is carried as an
# independent error of each observation.
MOST_COMPONENTS = 40
_NEGLIGIBLE = 1e-9  # of the first component's size: less is rounding
_LEAST_SCALE = 0.1  # of its output's: an observation that hardly varies must not be magnified
_LEAST_TRUNCATION = 1e-5  # with less, rounding swamps the likelihood as the noise nears zero
_RIDGES = np.geomspace(0.3, 1e-4, 16)  # in units of an observation's variance, falling


class Components(NamedTuple):
    """A run is `centre` + its `scores` @ `basis`, but for an error of the sd `truncation`."""

    centre: Floats
    basis: Floats  # component × observation
    scores: Floats  # run × component
    truncation: Floats

    @property
    def loadings(self) -> Floats:
        """Observation × (truncation, centre, components)."""
        return np.column_stack([self.truncation, self.centre, self.basis.T])


def _scales(values: Floats, outputs: Indices) -> Floats:
    sds = np.nanstd(values, axis=0)
    typical = np.sqrt(np.bincount(outputs, sds**2) / np.maximum(np.bincount(outputs), 1))[outputs]
    return np.where(typical > 0, np.maximum(sds, _LEAST_SCALE * typical), 1.0)


def completed(points: Floats, values: Floats, outputs: Indices) -> Floats:
    """With each missing value predicted from its run's θ and other values, by probabilistic
    principal components (Tipping and Bishop 1999) whose noise is lowered step by step."""
    if not (is_missing := np.isnan(values)).any():
        return values
    centre, scales = np.nanmean(values, axis=0), _scales(values, outputs)
    known = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    filled = np.hstack([np.nan_to_num((values - centre) / scales), known])
    is_missing = np.pad(is_missing, ((0, 0), (0, known.shape[1])))
    for ridge in _RIDGES:
        mean = filled.mean(axis=0)
        _, sizes, axes = np.linalg.svd(filled - mean, full_matrices=False)
        root = (sizes[:, None] * axes)[: min(MOST_COMPONENTS, len(values) // 2)] / len(
            values
        ) ** 0.5
        for run in np.flatnonzero(is_missing.any(axis=1)):
            gaps = is_missing[run]
            seen = root[:, ~gaps]
            gram = seen @ seen.T + ridge * np.eye(len(root))
            scores = np.linalg.solve(gram, seen @ (filled[run] - mean)[~gaps])
            filled[run, gaps] = mean[gaps] + scores @ root[:, gaps]
    return centre + scales * filled[:, : values.shape[1]]


def components(
    values: Floats, outputs: Indices, focus: int, count: int, is_focused: bool
) -> Components:
    """`count` components of `values` (run × observation). Those that the runs do not span are
    zero. The centre is as near to the run numbered `focus` as the components reach. If
    they are `is_focused`, far runs shape them no more than near ones do."""
    scales, mean = _scales(values, outputs), values.mean(axis=0)
    standard = (values - mean) / scales
    spanned = standard
    if is_focused:
        distances = np.linalg.norm(standard - standard[focus], axis=1, keepdims=True)
        spanned = (standard - standard[focus]) / (distances + np.quantile(distances, 0.1) + 1e-300)
    _, sizes, axes = np.linalg.svd(spanned, full_matrices=False)
    axes = axes[sizes > _NEGLIGIBLE * sizes[0]][:count]
    axes = np.pad(axes, ((0, count - len(axes)), (0, 0)))
    scores, basis = standard @ axes.T, axes * scales
    truncation = scales * np.maximum((standard - scores @ axes).std(axis=0), _LEAST_TRUNCATION)
    return Components(mean + scores[focus] @ basis, basis, scores - scores[focus], truncation)
