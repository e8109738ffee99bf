"""Statistical checks over many seeds. The tests run a few, and `benchmarks seeds` runs them all.

Each counts the warnings of its fits, which over hundreds of them some draw by chance.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxcal
from benchmarks import textbook
from benchmarks import whole_problems as problems
from benchmarks.plants import CONFIGS
from jaxcal.calibration.calibrate import calibrate
from jaxcal.runtime.workspace import Workspace
from tests import cases, plain
from tests import hard_posteriors as hard
from tests.test_families import PRIORS, decay, simulated

WAVES = {"runs": 10, "sequential_runs": 20}
NOISE_FAMILIES = ("normal", "lognormal", "student_t", "poisson", "negative_binomial")
TEXTBOOK = ("lynx_hare", "flu1978", "eight_schools", "rats")
OUR_NAMES = {
    "sd_hare": "noise_sd[hare]",
    "sd_lynx": "noise_sd[lynx]",
    "phi_inv": "noise_dispersion",
    "mu": "theta_mean",
    "tau": "theta_sd",
    "sigma_y": "noise_sd",
    **{f"mu_{name}": f"{name}_mean" for name in ("alpha", "beta")},
    **{f"sigma_{name}": f"{name}_sd" for name in ("alpha", "beta")},
}


def counting_warnings():
    return warnings.catch_warnings(action="ignore", category=jaxcal.JaxcalWarning)


def hard_posterior(shape, seeds, kinds=tuple(hard.KINDS)):
    """A line for each kind of code and seed, with each mean's squared error times its ESS."""
    with counting_warnings():
        runs = [hard.run(shape, kind, seed) for kind in kinds for seed in seeds]
    table = pd.DataFrame([run.sizes * run.errors**2 for run in runs]).add_prefix("error ")
    return table.assign(
        converged=[run.converged for run in runs],
        right=[run.is_right for run in runs],
        warned=[bool(run.info["warnings"]) for run in runs],
    )


def _lognormal(median):
    return {"prior": "lognormal", "median": median, "sigma": 0.4}


def ranks(model, rows, count):
    """Simulation-based calibration: the rank of each true value among its draws, for `count` data
    sets from the priors; and whether each posterior was learnt."""
    x, rng, found = cases.inputs(rows), np.random.default_rng(0), []
    unit, medians = ((x - x.min()) / (x.max() - x.min())).to_numpy(), {"noise_sd": 0.1}
    noise, delta = jaxcal.Noise(sd=_lognormal(0.1)), None
    if model == "m3":
        delta = jaxcal.Discrepancy(sd=_lognormal(0.1), lengthscale=_lognormal(0.3))
        medians |= {"discrepancy_sd": 0.1, "discrepancy_lengthscale": 0.3}
    for seed in range(count):
        truth = {"a": rng.normal(1.8, 0.5), "b": rng.uniform(0.5, 2.5)}
        truth |= {name: median * rng.lognormal(0, 0.4) for name, median in medians.items()}
        covariance = truth["noise_sd"] ** 2 * np.eye(len(x))
        if delta:
            shape = plain.kernel("gaussian", unit, unit, truth["discrepancy_lengthscale"])
            covariance += truth["discrepancy_sd"] ** 2 * shape
        clean = truth["a"] * np.exp(-truth["b"] * x["u"]) + 0.5 * x["v"]
        y = np.asarray(rng.multivariate_normal(clean, covariance))
        fit = calibrate(cases.problem(x, y, discrepancy=delta, noise=noise, seed=seed), Workspace())
        own = {name: (fit.draws[name] < value).mean() for name, value in truth.items()}
        found.append(own | {"learnt": bool(fit.summary["surrogate"])})
    table = pd.DataFrame(found)
    return table.drop(columns="learnt"), table["learnt"]


def least_p_value(table):
    """Of Kolmogorov and Smirnov's test that each column of ranks is uniform."""
    return min(stats.kstest(column, "uniform").pvalue for _, column in table.items())


def warns_of_sound_noise(family, rows, seed):
    table = simulated("student_t" if family == "normal" else family, rows, seed)
    if family == "normal":
        clean = 40 * np.exp(-1.3 * table["u"])
        table["y"] = np.random.default_rng(seed).normal(clean, 2 + 3 * (seed % 2))
    options = {"noise": {"family": family}, "inference": {"min_ess": 100}, "seed": seed}
    table["rig"] = np.arange(rows) % 3
    with counting_warnings():
        fit = jaxcal.calibrate(decay, table, "y", PRIORS, series="rig", **options)
    return any(" y " in f" {text}".replace(":", " ") for text in fit.warnings)


def against(reference, fit):
    """The worst gap in a mean, in the reference's sd and in its own; the worst error in an sd."""
    found = fit.summary().loc[reference.index]
    gaps, ratios = (
        abs(found["mean"] - reference["mean"]) / reference["sd"],
        found["sd"] / reference["sd"],
    )
    return {
        "gap": gaps.max(),
        "gap in own sd": (gaps / ratios).max(),
        "sd error": abs(ratios - 1).max(),
        "converged": fit.converged,
        "warned": bool(fit.warnings),
        "more runs help": fit.info["emulator"]["more_runs_help"],
    }


def reservoir(emulators, seeds):
    """M2 from whole runs against M1, for each of the `emulators`' settings and each seed."""
    tank = problems.reservoir()
    reference = jaxcal.calibrate(**tank, inference={"min_ess": 4000}).summary().loc[["k", "c"]]
    with counting_warnings():
        fits = [jaxcal.calibrate(**tank, emulator=own, seed=s) for own in emulators for s in seeds]
    return pd.DataFrame([against(reference, fit) for fit in fits])


def plant_from_whole_runs(seeds):
    """M4 against M3."""
    exact = jaxcal.run(cases.ROOT / "configs/m3.yaml", overrides={"inference.min_ess": 4000})
    reference, emulator = (
        exact.summary().loc[["eta", "mu_t", "a_r"]],
        WAVES | {"over": "parameters"},
    )
    with counting_warnings():
        fits = [
            jaxcal.run(
                cases.ROOT / "configs/m4.yaml", overrides={"emulator": emulator, "seed": seed}
            )
            for seed in seeds
        ]
    return pd.DataFrame([against(reference, fit) for fit in fits])


def lynx_and_hare(seeds, method="auto"):
    reference = pd.read_csv(textbook.REFERENCE / "lynx_hare/reference.csv", index_col=0)[:6]
    problem, emulator = textbook.lynx_hare(np), {"runs": 50, "sequential_runs": 100}
    with counting_warnings():
        options = {"emulator": emulator, "inference": {"method": method}}
        fits = [jaxcal.calibrate(**problem, **options, seed=seed) for seed in seeds]
    return pd.DataFrame([against(reference, fit) for fit in fits])


def learnt_against_exact(config, changes):
    """The largest gap in a mean, in sd, and the largest error of an sd."""
    learnt, exact = (
        jaxcal.run(CONFIGS / f"{config}.yaml", overrides=changes | {"inference.method": method})
        for method in ("auto", "independence")
    )
    found, expected = learnt.summary(), exact.summary()
    return {
        "gap": (abs(found["mean"] - expected["mean"]) / expected["sd"]).max(),
        "sd error": abs(found["sd"] / expected["sd"] - 1).max(),
        "converged": learnt.converged and exact.converged,
        "uses": [own.info["surrogate"]["use"] for own in (learnt, exact)],
    }


def against_textbook(name, xp):
    """The largest gap in a mean, in the reference's sd, and the largest error of an sd."""
    path = textbook.REFERENCE / name / "reference.csv"
    expected = pd.read_csv(path, index_col=0).rename(OUR_NAMES)
    expected = expected.drop("R0", errors="ignore")  # a ratio of two others
    fit = jaxcal.calibrate(**getattr(textbook, name)(xp))
    found = fit.summary().loc[expected.index]
    return {
        "gap": (abs(found["mean"] - expected["mean"]) / expected["sd"]).max(),
        "sd error": abs(found["sd"] / expected["sd"] - 1).max(),
        "converged": fit.converged,
    }
