"""Check the model of the noise against the residuals.

At a posterior draw, the residuals of a right model are a sample of its noise, however many
parameters were fitted (Johnson 2007). Each test is made at several draws, and its median counts.
A finding must be both beyond chance and large enough to matter.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from jaxcal.arrays import Floats
from jaxcal.checks.noise_advice import better, setting
from jaxcal.checks.residuals import Fitted, shown_rows
from jaxcal.data import SERIES, label_columns, place_in_words
from jaxcal.errors import Topic
from jaxcal.fit import OutputFit
from jaxcal.model.families import family_named
from jaxcal.model.families.base import NoiseModel
from jaxcal.model.terms.white import RelativeNoise
from jaxcal.runtime.workspace import Workspace

_CHANCE = 0.005  # for each of six tests, so that sound data draw a warning in under 3 % of cases
_LEAST_ROWS = 10  # with fewer, no test of a shape could reach that
_LEAST_IN_SERIES = 3
# Ratios of sds. At the first, a 90 % interval holds about 75 % where the noise is largest.
_UNEQUAL, _UNEQUAL_SERIES, _TOO_LARGE = 2.0, 2.5, 1.4
_HEAVY = 1.5  # excess kurtosis: that of a Student-t with eight degrees of freedom
_MAD_EFFICIENCY = 0.37  # the median deviation knows a normal's sd as well as this share of the rows
_FEW = 0.02  # of the rows: more that are far out are a tail, not outliers
_RANGES = ((0.0, 1.0), (0.0, 100.0), (0.0, np.inf))  # of shares, percentages and amounts
_LEAVING = 0.05  # of the rows, whose 90 % interval leaves the range

_NO_REMEDY = (
    "No other noise that works with this model would mend that, so take its intervals as rough. "
    "Look for what the code lacks, or fit a transformed output"
)


def _rms(scores: Floats) -> float:
    return float(np.sqrt(np.mean(scores**2))) + 1e-300


def _robust_sd(scores: Floats) -> float:
    return float(np.median(abs(scores)) / stats.norm.ppf(0.75))


def _is_beyond_chance(p_value: Callable[[Floats], float], scores: Floats) -> bool:
    """The median of dependent p-values is no p-value, but twice that is (Rüger 1978)."""
    with np.errstate(all="ignore"):
        return bool(2 * np.median([p_value(draw) for draw in scores]) < _CHANCE)


def is_too_large(scores: Floats) -> bool:
    """Of residuals that should be standard normal: draw × row."""
    if _rms(scores) < _TOO_LARGE:
        return False
    return _is_beyond_chance(lambda draw: stats.chi2.sf(draw @ draw, len(draw)), scores)


class _Check:
    def __init__(self, fit: OutputFit, fitted: Fitted) -> None:
        self.fit = fit
        self.table = fitted.table
        self.measured = fitted.measured
        self.key = fit.problem.section("noise")
        self.name = fit.data.name
        self.family = fit.problem.family
        self.observation = fit.output.observation.take(shown_rows(len(fit.data.observed)))
        self.observed = self.observation.measured
        self.present = NoiseModel(self.family.name, bool(fit.output.having(RelativeNoise)))
        unknown = fit.output.select(fit.whole.draws)
        self.has_fixed_size = not unknown.keys() & {"noise_sd", self.family.shape_name}

    def _advice(self, models: list[NoiseModel]) -> str:
        """To set those of the `models` that would suit the residuals better, if any would."""
        suited = better(models, self.present, self.observation, self.table["smooth"].to_numpy())
        settings = [
            keys + self._cost_of(model)
            for model in suited
            if (keys := setting(model, self.present, self.key))
        ]
        return "Set " + ", or ".join(settings) if settings else ""

    def _cost_of(self, model: NoiseModel) -> str:
        """A remark, if the `model` would need iterations that the present one does without."""
        output = self.fit.output
        if output.is_certain or output.is_iterated or family_named(model.family).is_normal:
            return ""
        return " (ten to a hundred times slower under this model)"

    def _relative(self) -> str:
        """Advice for noise that grows with the output."""
        return self._advice(self.family.for_growing_noise())

    def _robust(self) -> str:
        """Advice for heavy tails. Student's errors are independent, so would not mend a drift."""
        if self.fit.output.markov:
            return self._relative()
        return self._advice(self.family.for_heavy_tails(self.present.is_relative))

    def _known(self) -> str:
        first = (
            "Give" if self.family.takes("sd_column") else f"Set {self.key}.family: normal, and give"
        )
        return f"{first} known sds in {self.key}.sd_column"

    def with_output(self, scores: Floats) -> str | None:
        sizes = abs(self.table["smooth"].to_numpy())
        if np.ptp(sizes) <= 1e-6 * sizes.max():
            return None
        low, _, high = np.array_split(np.argsort(sizes), 3)
        ratio = _rms(scores[:, high]) / _rms(scores[:, low])
        if max(ratio, 1 / ratio) < _UNEQUAL or not _is_beyond_chance(
            lambda draw: stats.spearmanr(abs(draw), sizes).pvalue, scores
        ):
            return None
        is_relative_already = self.family.takes("sd") and not self.family.takes("relative_sd")
        mend = self._relative() if ratio > 1 or is_relative_already else self._known()
        return (
            f"The spread of {self.name} {'grows' if ratio > 1 else 'shrinks'} with the output: "
            f"against the noise's model, residuals are {max(ratio, 1 / ratio):.2g} times as large "
            f"in the {'highest' if ratio > 1 else 'lowest'} third as in the other. "
            f"{mend or _NO_REMEDY}; or if the rows are of different quantities, observe them as "
            "several outputs."
        )

    def between_series(self, scores: Floats) -> str | None:
        data = self.fit.data
        inputs = data.inputs.iloc[data.rows[shown_rows(len(data.rows))]]
        for column in label_columns(inputs):
            sets = {
                k: v
                for k, v in inputs.groupby(column).indices.items()
                if len(v) >= _LEAST_IN_SERIES
            }
            sizes = pd.Series({label: _rms(scores[:, rows]) for label, rows in sets.items()})
            if len(sets) < 2 or sizes.max() < _UNEQUAL_SERIES * sizes.min():
                continue

            def p_value(draw: Floats, sets: dict = sets) -> float:
                return stats.kruskal(*(abs(draw[rows]) for rows in sets.values())).pvalue

            if _is_beyond_chance(p_value, scores):
                word = column.removeprefix(SERIES).strip() or data.series
                return (
                    f"The spread of {self.name} differs between series: residuals of {word} "
                    f"{sizes.idxmax()} are {sizes.max() / sizes.min():.2g} times those of "
                    f"{sizes.idxmin()}. {self._known()}, or observe them as "
                    f"several outputs; if their parameters differ, make those `by: {word}`."
                )
        return None

    def tails(self, scores: Floats) -> str | None:
        count = scores.shape[1]
        typical = np.median(scores, axis=0)
        scale = _robust_sd(scores)
        limit = stats.t.isf(_CHANCE / (2 * count), _MAD_EFFICIENCY * count)
        # Outliers inflate a size that is learnt, unless the family has the tails for them.
        can_inflate = not (self.has_fixed_size or self.family.has_heavy_tails)
        is_far = abs(typical) > limit * (scale if can_inflate else max(scale, 1.0))

        def is_heavy(some: Floats) -> bool:
            return (
                some.shape[1] >= 2 * _LEAST_ROWS
                and np.median(stats.kurtosis(some, axis=1)) > _HEAVY
                and _is_beyond_chance(
                    lambda z: stats.kurtosistest(z, alternative="greater").pvalue, some
                )
            )

        if 0 < is_far.sum() <= max(_FEW * count, 2) and not is_heavy(scores[:, ~is_far]):
            worst = abs(typical).argmax()
            mend = self._robust()
            return (
                f"{self.name} has outliers ({is_far.sum()}): the worst, "
                f"{self.observed[worst]:.4g} {place_in_words(self.table.index[worst])}, was "
                f"expected near {self.table['smooth'].iloc[worst]:.4g}. Check the data."
                + (f" {mend}, if the data are sound." if mend else "")
            )
        if self.family.has_heavy_tails or not (is_far.any() or is_heavy(scores)):
            return None
        return (
            f"The residuals of {self.name} have heavy tails (excess kurtosis "
            f"{np.median(stats.kurtosis(scores, axis=1)):.2g}), so a few rows weigh too much. "
            f"{self._robust() or _NO_REMEDY}."
        )

    def size(self, scores: Floats) -> str | None:
        """Only a noise whose size is given can be too small."""
        has_sd = self.family.takes("sd")
        is_given = "noise_sd" in self.fit.output.select(self.fit.whole.fixed) or self.has_fixed_size
        if not (is_given and is_too_large(scores)):
            return None
        mend = f"Give {self.key}.sd a prior" if has_sd else self._relative() or self._known()
        return (
            f"The residuals of {self.name} are {_rms(scores):.2g} times as large as its noise "
            f"allows, so the intervals are too narrow. {mend}, or look for a fault in the code."
        )

    def range(self) -> str | None:
        """Data that keep within a range, though the model would often have taken them out."""
        table = self.table
        if np.isfinite(self.fit.simulator.domain.lowest_output):
            return None
        is_limit = self.observation.sides != 0  # which says nothing of where the truth lay
        for low, high in _RANGES:
            if not ((self.observed >= low) & (self.observed <= high)).all():
                continue
            ends = (np.full(len(table), min(end, 1e300)) for end in (np.nextafter(low, -1), high))
            below, within = map(self.measured.each_cdf, ends)
            chance = np.median(np.prod(np.where(is_limit, 1.0, within - below), axis=1))
            under = ((table["q05"] < low) & ~is_limit).mean()
            over = ((table["q95"] > high) & ~is_limit).mean()
            if chance < _CHANCE and max(under, over) > _LEAVING:
                is_count = (self.observed % 1 == 0).all() and high == np.inf
                mend = f"Fit its logit, or set {self.key}.sd_column"
                if under >= over:
                    for_counts = is_count and self._advice([NoiseModel("negative_binomial")])
                    mend = for_counts or self._relative() or _NO_REMEDY
                return (
                    f"The 90 % interval of {self.name} reaches "
                    f"{'below 0' if under >= over else f'above {high:g}'} in "
                    f"{max(under, over):.0%} of the rows, where no measurement does. {mend}."
                )
        return None


def check_noise(fit: OutputFit, fitted: Fitted, workspace: Workspace) -> list[str]:
    """The faults of the fit of one output, of which it also warns."""
    check = _Check(fit, fitted)
    scores = fitted.scores
    found = None
    if scores is not None and np.isfinite(scores).all() and np.ptp(scores, axis=1).all():
        # The first fault also shows in the later tests, whose advice would mislead.
        if scores.shape[1] >= _LEAST_ROWS:
            found = check.with_output(scores) or check.between_series(scores)
            tails = None if found else check.tails(scores)
            if tails and _rms(scores) < fit.simulator.domain.usual_tails * _robust_sd(scores):
                workspace.notes.append(f"{tails} Such tails are usual for this kind of system.")
            else:
                found = found or tails
        found = found or check.size(scores)
    faults = list(filter(None, [found, check.range()]))
    workspace.warn(Topic.NOISE, *faults)
    return faults
