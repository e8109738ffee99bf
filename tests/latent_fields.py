"""M3 with measurements that are not normal, against NumPyro's NUTS on the whole latent field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import log_ndtr
from numpyro.infer import MCMC, NUTS

import jaxcal


class Case(NamedTuple):
    family: str
    level: float  # of the code's output
    rows: int = 40
    lengthscale: float = 0.25
    limit: float = -np.inf  # below which a value is censored
    noise: float = 0.1


CASES = {
    "small counts": Case("poisson", 1.0),
    "large counts": Case("poisson", 60.0),
    "small counts, rough": Case("poisson", 1.0, lengthscale=0.03),
    "few outliers": Case("student_t", 2.0, rows=24, noise=0.2),
    "outliers": Case("student_t", 2.0),
    "outliers, rough": Case("student_t", 2.0, lengthscale=0.04),
    "censored": Case("normal", 2.0, limit=1.4, noise=0.05),
}
DF = 3.0


def decay(x, theta):
    return theta["a"] * jnp.exp(-theta["b"] * x["u"])


def priors(case):
    return {
        "a": dist.LogNormal(np.log(case.level), 0.5),
        "b": dist.Normal(1.0, 0.7),
        "discrepancy_sd": dist.LogNormal(np.log(0.35), 0.4),
        "discrepancy_lengthscale": dist.LogNormal(np.log(case.lengthscale), 0.3),
        **(
            {}
            if case.family == "poisson"
            else {"noise_sd": dist.LogNormal(np.log(case.noise), 0.5)}
        ),
    }


def latent(case, u, values, normals):
    gaps = 3**0.5 * abs(u[:, None] - u) / values["discrepancy_lengthscale"]
    root = jnp.linalg.cholesky((1 + gaps) * jnp.exp(-gaps) + 1e-10 * jnp.eye(len(u)))
    code = decay({"u": u}, values)
    code = jnp.log(code) if case.family == "poisson" else code
    return code + values["discrepancy_sd"] * root @ normals


def measurements(case, seed=0):
    rng, u = np.random.default_rng(seed), np.linspace(0, 1, case.rows)
    truth = {"a": case.level, "b": 1.0, "discrepancy_sd": 0.35}
    truth["discrepancy_lengthscale"] = case.lengthscale
    with jax.enable_x64(True):
        z = np.asarray(latent(case, u, truth, rng.normal(size=case.rows)))
    errors = (
        rng.standard_t(DF, case.rows) if case.family == "student_t" else rng.normal(size=len(u))
    )
    y = rng.poisson(np.exp(z)) if case.family == "poisson" else z + case.noise * errors
    return pd.DataFrame({"u": u, "y": np.maximum(y, case.limit), "flag": -1 * (y < case.limit)})


def calibrated(case, table, **options):
    given = priors(case)
    noise = {"family": case.family, "sd": given.get("noise_sd")}
    noise["df"] = DF if case.family == "student_t" else None
    delta = {"sd": given["discrepancy_sd"], "lengthscale": given["discrepancy_lengthscale"]}
    return jaxcal.calibrate(
        decay,
        table,
        "y",
        {name: given[name] for name in "ab"},
        censored="flag",
        noise=noise,
        discrepancy=delta | {"kernel": "matern32"},
        **options,
    )


def by_nuts(case, table, draws):
    """Draws of every unknown, and of the latent values as `z`."""
    u, y, flag = table[["u", "y", "flag"]].to_numpy().T

    def model():
        values = {name: numpyro.sample(name, prior) for name, prior in priors(case).items()}
        normals = numpyro.sample("normals", dist.Normal().expand([len(u)]))
        z = numpyro.deterministic("z", latent(case, u, values, normals))
        if case.family == "poisson":
            logs = dist.Poisson(jnp.exp(z)).log_prob(y)
        elif case.family == "student_t":
            logs = dist.StudentT(DF, z, values["noise_sd"]).log_prob(y)
        else:
            below = log_ndtr((y - z) / values["noise_sd"])
            logs = jnp.where(flag < 0, below, dist.Normal(z, values["noise_sd"]).log_prob(y))
        numpyro.factor("measurements", logs.sum())

    with jax.enable_x64(True):
        kernel = NUTS(model, target_accept_prob=0.9)
        chain = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


def against_nuts(name, draws, seed=0):
    """The largest gap in a mean, in sd, and the largest error of an sd."""
    case = CASES[name]
    table = measurements(case, seed)
    fit = calibrated(case, table, inference={"min_ess": 2000})
    drawn = by_nuts(case, table, draws)
    exact = pd.DataFrame({key: drawn[key] for key in fit.draws})
    found = fit.summary().loc[exact.columns]
    # A prediction of the first row, where the code is largest.
    z, rng = drawn["z"][:, :1], np.random.default_rng(0)
    if case.family == "poisson":
        new = rng.poisson(np.exp(z), (draws, 200))
    else:
        errors = rng.standard_t(DF if case.family == "student_t" else 1e6, (draws, 200))
        new = z + drawn["noise_sd"][:, None] * errors
    row = fit.predict(table[:1]).iloc[0]
    width = np.ptp(np.quantile(new, [0.05, 0.95]))
    return {
        "gap in a prediction": abs(row["mean"] - new.mean()) / new.std(),
        "sd error of a prediction": abs(
            row["sd"] / new.std() - 1
            if case.family == "poisson"
            else (row["q95"] - row["q05"]) / width - 1
        ),
        "gap": (abs(found["mean"] - exact.mean()) / exact.std()).max(),
        "sd error": abs(found["sd"] / exact.std() - 1).max(),
        "converged": fit.converged,
    }
