"""Questions with known answers. The tests run a few, and `benchmarks questions` runs them all."""

import shutil
import time

import numpy as np
import pandas as pd
from scipy import stats

import jaxcal
from tests import cases, plain, sweeps

NOISE, SIZE, SCALE = 0.2, 0.3, 0.25
U = np.linspace(0, 1, 12)
NEW = np.linspace(0.02, 1.6, 20)
CANDIDATES = np.array([0.5, 1.0, 1.2, 1.25, 1.6, 2.5])
SEWER = cases.ROOT / "examples/sewer"


class Linear:
    """A line with fixed hyperparameters, whose every prediction is normal. `kernel` is that of its
    discrepancy, if it has one."""

    def __init__(self, kernel=None, **options):
        self.kernel = kernel
        noise = np.random.default_rng(0).normal(0, NOISE, len(U))
        self.y = 1 + 0.5 * U + bool(kernel) * SIZE * np.sin(6 * U) + noise
        delta = kernel and {"kernel": kernel, "sd": SIZE, "lengthscale": SCALE}
        options |= {"noise": {"sd": NOISE}, "discrepancy": delta, "inference": {"min_ess": 2000}}
        self.fit = jaxcal.calibrate(cases.line, {"u": U}, self.y, cases.LINE_PRIORS, **options)

    def moments(self, u):
        """Of the real system at `u`, given the data."""
        both = np.append(U, u)[:, None]
        covariance = 4 * (1 + both * both.T)
        if self.kernel:
            covariance += SIZE**2 * plain.kernel(self.kernel, both, both, SCALE)
        old, new = slice(len(U)), slice(len(U), None)
        gain = np.linalg.solve(
            covariance[old, old] + NOISE**2 * np.eye(len(U)), covariance[old, new]
        ).T
        return 1 + gain @ (self.y - 1), covariance[new, new] - gain @ covariance[old, new]

    def share(self, measured):
        """Of the variance of the mean over `NEW`, that measurements there remove."""
        covariance = self.moments(np.append(NEW, measured))[1]
        new, others = slice(len(NEW)), slice(len(NEW), None)
        cross = covariance[new, others].mean(axis=0)
        own = covariance[others, others] + NOISE**2 * np.eye(len(measured))
        return cross @ np.linalg.solve(own, cross) / covariance[new, new].mean()

    def errors(self):
        mean, covariance = self.moments(NEW)
        sds, spread = np.sqrt(np.diag(covariance)), np.sqrt(covariance.mean())
        level = mean.mean() + 0.5 * spread
        with sweeps.counting_warnings():  # the new rows reach beyond the data on purpose
            paths = self.fit.sample({"u": NEW}, draws=4000)["y"].to_numpy()
            found = self.fit.quantities(
                {"u": NEW}, {"mean": "mean(y)", "high": f"mean(y) > {level}"}
            )
            worth = self.fit.worth({"u": CANDIDATES}, {"u": NEW}, "mean(y)", best=2)
        picks = worth.sort_values("pick").head(2)
        pairs = [
            self.share([picks["u"].iloc[0], other])
            for other in CANDIDATES
            if other != picks["u"].iloc[0]
        ]
        return {
            "means, in sd": abs((paths.mean(axis=0) - mean) / sds).max(),
            "covariances, over the sds": abs(
                (np.cov(paths.T) - covariance) / np.outer(sds, sds)
            ).max(),
            "quantity's mean, in sd": abs(found.loc["mean", "mean"] - mean.mean()) / spread,
            "quantity's sd": abs(found.loc["mean", "sd"] / spread - 1),
            "probability": abs(found.loc["high", "mean"] - stats.norm.sf(0.5)),
            "shares": abs(
                worth["variance_reduction"] - [self.share([u]) for u in CANDIDATES]
            ).max(),
            "share of the best two": abs(picks["together"].iloc[1] - max(pairs)),
        }


def pulse(x, theta):
    return theta["a"] * x["u"] * np.e ** (-theta["b"] * x["u"])


PULSE_PRIORS = {
    "a": {"prior": "lognormal", "median": 5, "sigma": 0.4},
    "b": {"prior": "lognormal", "median": 2, "sigma": 0.4},
}


def _lognormal(median):
    return {"prior": "lognormal", "median": median, "sigma": 0.4}


def peaks_covered(model, count):
    """For problems drawn from their own priors, whether the 90 % interval of a peak holds it."""
    rng, new, covered = np.random.default_rng(0), np.linspace(0, 1, 60), []
    both = np.append(U, new)
    delta = {"sd": _lognormal(0.1), "lengthscale": _lognormal(0.2)} if model == "m3" else None
    for seed in range(count):
        a, b, noise, size, scale = np.array([5, 2, 0.1, 0.1, 0.2]) * rng.lognormal(0, 0.4, 5)
        truth = pulse({"u": both}, {"a": a, "b": b})
        if delta:
            shape = plain.kernel("gaussian", both[:, None], both[:, None], scale)
            truth = rng.multivariate_normal(truth, size**2 * shape, method="eigh", tol=1e-6)
        y = rng.normal(truth[: len(U)], noise)
        options = {"noise": {"sd": _lognormal(0.1)}, "discrepancy": delta, "seed": seed}
        with sweeps.counting_warnings():
            fit = jaxcal.calibrate(pulse, {"u": U}, y, PULSE_PRIORS, **options)
            peak = fit.quantities({"u": new}, {"peak": "max(y)"}).loc["peak"]
        covered.append(peak["q05"] <= truth[len(U) :].max() <= peak["q95"])
    return np.array(covered)


def worth_against_refits(quantity, refits):
    """For the rise of a pulse: each candidate's share by `worth`, and by calibrating again."""
    early, new, candidates = (
        np.linspace(0.02, 0.2, 6),
        {"u": np.linspace(0, 2, 41)},
        [0.2, 0.5, 1.5],
    )
    rng = np.random.default_rng(0)
    y = rng.normal(pulse({"u": early}, {"a": 5.0, "b": 2.0}), 0.08)

    def fitted(u, measured, seed):
        return jaxcal.calibrate(
            pulse, {"u": u}, measured, PULSE_PRIORS, noise={"sd": 0.08}, seed=seed
        )

    def variance(fit):
        return fit.quantities(new, {"q": quantity}).loc["q", "sd"] ** 2

    with sweeps.counting_warnings():
        first = fitted(early, y, 0)
        table = first.worth({"u": candidates}, new, quantity)[["u", "variance_reduction"]]
        theta = {name: values.ravel() for name, values in first.draws.items()}
        shares = []
        for u in candidates:
            possible = rng.normal(pulse({"u": u}, theta), 0.08)
            outcomes = np.quantile(possible, (np.arange(refits) + 0.5) / refits)
            fits = (fitted(np.append(early, u), np.append(y, z), n) for n, z in enumerate(outcomes))
            shares.append(1 - np.mean(list(map(variance, fits))) / variance(first))
    return table.assign(refits=shares)


def northern_peaks(theta, depth):
    """What the sewer example's program gives, for all of `theta` at once."""
    flow, flows = 0.0, []
    for minute in range(120):
        rain = depth / 30 * max(1 - abs((minute + 0.5) / 30 - 1), 0)
        flow = flow + (rain * theta["north_runoff"] * 4e4 / 60 - flow) * (
            1 - np.exp(-1 / theta["lag"])
        )
        flows.append(flow)
    return np.max(flows[4::5], axis=0)


def sewer(folder, **overrides):
    """The example, with a program that counts its own runs in `calls.txt`."""
    shutil.copytree(SEWER, folder, dirs_exist_ok=True)
    with (folder / "sewer.py").open("a") as program:
        program.write(f"open({str(folder / 'calls.txt')!r}, 'a').write('.')\n")
    return jaxcal.run(folder / "config.yaml", output=folder / "out", overrides=overrides)


def design_storm(fit, folder):
    """The peak in the north under another template, against that of every posterior draw."""
    before = len((folder / "calls.txt").read_text())
    found = fit.quantities(
        SEWER / "north.csv", {"peak": "max(flow)"}, simulator={"template": "storm10.inp"}
    )
    exact = northern_peaks({name: values.ravel() for name, values in fit.draws.items()}, 30)
    return {
        "runs": len((folder / "calls.txt").read_text()) - before,
        "runs reported": found.attrs["new_runs"],
        "mean, in sd": abs(found.loc["peak", "mean"] - exact.mean()) / exact.std(),
        "sd": abs(found.loc["peak", "sd"] / exact.std() - 1),
        "exact draws": len(exact),
    }


def a_year_of_paths(config):
    """The seconds that a PV calibration takes, and then 1,000 paths of 8,760 hours."""
    hours = pd.read_csv(cases.ROOT / "jaxcal/example/nicosia.csv")[["poa_global", "temp_air"]]
    index = pd.date_range("2016-08-01", periods=8760, freq="h", tz="+02:00")
    year = pd.DataFrame(
        np.resize(hours.iloc[: len(hours) // 24 * 24], (8760, 2)), index, hours.columns
    )
    with sweeps.counting_warnings():
        started = time.perf_counter()
        fit = jaxcal.run(cases.ROOT / f"configs/{config}.yaml")
        calibrated = time.perf_counter()
        fit.sample(year.fillna({"poa_global": 0, "temp_air": 20}), draws=1000)
    return {"calibration, s": calibrated - started, "paths, s": time.perf_counter() - calibrated}
