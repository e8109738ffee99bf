"""The peers. Each runs one chain, and times its draws apart from its warm-up.

`pilot` holds jaxcal's draws (draw × parameter). Every peer starts at their median, and NumPyro,
which adapts slowly, also takes its mass matrix from them, and the paper's sampler its first step
sizes. Compilation is never timed.
"""

import time
from inspect import signature
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

from benchmarks.peer_model import NAMES, PeerModel
from jaxcal.arrays import Array

# From 20 steps on, NumPyro restarts the adaptation near its end, which spoils a short one.
_STEP_SIZE_WARMUP = 19


class Chain(NamedTuple):
    draws: Array  # draw × parameter
    warmup_seconds: float
    draw_seconds: float


def _start(pilot: Array) -> dict[str, float]:
    return dict(zip(NAMES, np.median(pilot, axis=0), strict=True))


def pymc_nutpie(model: PeerModel, pilot: Array, length: int, seed: int) -> Chain:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    spread = model.observed.std()
    with pm.Model() as graph:
        priors = (
            pm.TruncatedNormal("eta", 0.143, 0.05, lower=0.04, upper=0.25),
            pm.Normal("mu_t", -0.4, 0.1),
            pm.TruncatedNormal("a_r", 0.17, 0.06, lower=0.02, upper=0.4),
            pm.HalfNormal("noise_sd", spread),
            pm.HalfNormal("discrepancy_sd", 0.5 * spread),
            pm.LogNormal("discrepancy_lengthscale", np.log(0.3), 0.7),
        )
        mean, covariance = model.moments(pt, dict(zip(NAMES, priors, strict=True)))
        pm.MvNormal("power", mean, cov=covariance, observed=model.observed)
    compiled = nutpie.compile_pymc_model(graph, initial_points=_start(pilot), jitter_rvs=set())
    is_recent = "adaptation" in signature(nutpie.sample).parameters  # not on Python 3.11
    low_rank = {"adaptation": "low_rank"} if is_recent else {"low_rank_modified_mass_matrix": True}
    with threadpool_limits(1):
        started = time.perf_counter()
        trace = nutpie.sample(
            compiled,
            draws=length,
            tune=length,
            chains=1,
            seed=seed,
            progress_bar=False,
            mass_matrix_eigval_cutoff=1.5,
            maxdepth=5,
            **low_rank,
        )
        spent = time.perf_counter() - started
    steps = [
        float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats)
    ]
    draws = np.column_stack([trace.posterior[name].to_numpy()[0] for name in NAMES])
    return Chain(draws, spent * steps[0] / sum(steps), spent * steps[1] / sum(steps))


def numpyro_nuts(model: PeerModel, pilot: Array, length: int, seed: int) -> Chain:
    import jax
    import numpyro
    from numpyro import distributions as dist
    from numpyro import infer

    def graph() -> None:
        values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        # Rounding leaves M4's covariance a little less symmetric than NumPyro's check allows.
        power = dist.MultivariateNormal(*model.moments(jax.numpy, values), validate_args=False)
        numpyro.sample("power", power, obs=model.observed)

    spread, warmup = model.observed.std(), _STEP_SIZE_WARMUP
    with jax.enable_x64(True), threadpool_limits(1):
        priors = {
            "eta": dist.TruncatedNormal(0.143, 0.05, low=0.04, high=0.25),
            "mu_t": dist.Normal(-0.4, 0.1),
            "a_r": dist.TruncatedNormal(0.17, 0.06, low=0.02, high=0.4),
            "noise_sd": dist.HalfNormal(spread),
            "discrepancy_sd": dist.HalfNormal(0.5 * spread),
            "discrepancy_lengthscale": dist.LogNormal(np.log(0.3), 0.7),
        }
        maps = {name: dist.biject_to(priors[name].support) for name in NAMES}
        free = [maps[name].inv(column) for name, column in zip(NAMES, pilot.T, strict=True)]
        kernel = infer.NUTS(
            graph,
            init_strategy=infer.init_to_value(values=_start(pilot)),
            step_size=0.7,
            dense_mass=[NAMES],
            inverse_mass_matrix={NAMES: np.cov(free)},
            adapt_mass_matrix=False,
        )
        state = kernel.init(jax.random.key(seed), warmup, None, (), {})
        # Stepped by hand, so that compilation stays out of the timing.
        step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
        clock, draws = [], []
        for _ in range(warmup + length):
            clock.append(time.perf_counter())
            state = step(state)
            draws.append([float(maps[name](state.z[name])) for name in NAMES])
    drawing = time.perf_counter() - clock[warmup]
    return Chain(np.array(draws[warmup:]), clock[warmup] - clock[0], drawing)


def _log_posterior(model: PeerModel, point: Array) -> float:
    eta, _, a_r = point[:3]
    if not (0.04 < eta < 0.25 and 0.02 < a_r < 0.4 and point[3:].min() > 0):
        return -np.inf
    spread = model.observed.std()
    prior = stats.norm.logpdf(
        point[:5], [0.143, -0.4, 0.17, 0, 0], [0.05, 0.1, 0.06, spread, spread / 2]
    )
    mean, covariance = model.moments(np, dict(zip(NAMES, point, strict=True)))
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    white = linalg.solve_triangular(factor, model.observed - mean, lower=True, check_finite=False)
    fit = -0.5 * white @ white - np.log(np.diag(factor)).sum()
    return fit + prior.sum() + stats.lognorm.logpdf(point[5], 0.7, scale=0.3)


def paper_sampler(model: PeerModel, pilot: Array, length: int, seed: int) -> Chain:
    """Metropolis within Gibbs, then Metropolis-Hastings with the covariance that it learnt."""
    rng, point, size = np.random.default_rng(seed), np.median(pilot, axis=0), len(NAMES)
    density, widths = _log_posterior(model, point), pilot.std(axis=0)

    def step(offset: Array) -> bool:
        nonlocal point, density
        offered = _log_posterior(model, point + offset)
        if accepted := np.log(rng.random()) < offered - density:
            point, density = point + offset, offered
        return accepted

    with threadpool_limits(1):
        started, learning, draws = time.perf_counter(), [], []
        for sweep in range(2 * length):
            for index, axis in enumerate(np.eye(size)):
                accepted = step(rng.normal(0, widths[index]) * axis)
                widths[index] *= np.exp((accepted - 0.44) / np.sqrt(sweep + 1))
            learning.append(point)
        warm = time.perf_counter()
        covariance = 2.38**2 / size * np.cov(np.transpose(learning))
        for offset in rng.multivariate_normal(np.zeros(size), covariance, 20 * length):
            step(offset)
            draws.append(point)
    return Chain(np.array(draws), warm - started, time.perf_counter() - warm)
