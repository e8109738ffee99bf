"""The peers. Each runs one chain, starts at `start`, and times its draws apart from its warm-up."""

import time
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from threadpoolctl import threadpool_limits

from benchmarks.peer_model import NAMES, PeerModel
from jaxcal.arrays import Array


class Chain(NamedTuple):
    draws: Array  # draw × parameter
    warmup_seconds: float
    draw_seconds: float


def pymc_nutpie(model: PeerModel, start: Array, length: int, seed: int) -> Chain:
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
    compiled = nutpie.compile_pymc_model(
        graph, initial_points=dict(zip(NAMES, start, strict=True)), jitter_rvs=set()
    )
    with threadpool_limits(1):
        started = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=length, tune=length, chains=1, seed=seed, progress_bar=False, maxdepth=5
        )
        spent = time.perf_counter() - started
    steps = [
        float(group["n_steps"].sum()) for group in (trace.warmup_sample_stats, trace.sample_stats)
    ]
    draws = np.column_stack([trace.posterior[name].to_numpy()[0] for name in NAMES])
    return Chain(draws, spent * steps[0] / sum(steps), spent * steps[1] / sum(steps))


def numpyro_nuts(model: PeerModel, start: Array, length: int, seed: int) -> Chain:
    import jax
    import numpyro
    from numpyro import distributions as dist
    from numpyro import infer

    spread = model.observed.std()

    def graph() -> None:
        priors = (
            dist.TruncatedNormal(0.143, 0.05, low=0.04, high=0.25),
            dist.Normal(-0.4, 0.1),
            dist.TruncatedNormal(0.17, 0.06, low=0.02, high=0.4),
            dist.HalfNormal(spread),
            dist.HalfNormal(0.5 * spread),
            dist.LogNormal(np.log(0.3), 0.7),
        )
        values = {
            name: numpyro.sample(name, prior) for name, prior in zip(NAMES, priors, strict=True)
        }
        numpyro.sample(
            "power", dist.MultivariateNormal(*model.moments(jax.numpy, values)), obs=model.observed
        )

    with jax.enable_x64(True), threadpool_limits(1):
        begin = infer.init_to_value(values=dict(zip(NAMES, start, strict=True)))
        kernel = infer.NUTS(graph, init_strategy=begin, step_size=0.02, max_tree_depth=5)
        state = kernel.init(jax.random.key(seed), length, None, (), {})
        # Stepped by hand, so that compilation stays out of the timing.
        step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
        clock, positions = [], []
        for _ in range(2 * length):
            clock.append(time.perf_counter())
            state = jax.block_until_ready(step(state))
            positions.append(state.z)
        ended, kept = time.perf_counter(), jax.tree.map(lambda *z: np.array(z), *positions[length:])
        values = jax.vmap(kernel.postprocess_fn((), {}))(kept)
    draws = np.column_stack([values[name] for name in NAMES])
    return Chain(draws, clock[length] - clock[0], ended - clock[length])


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


def paper_sampler(model: PeerModel, start: Array, length: int, seed: int) -> Chain:
    """Metropolis within Gibbs, then Metropolis-Hastings with the covariance that it learnt."""
    rng, point, size = np.random.default_rng(seed), start, len(start)
    density, widths = _log_posterior(model, start), 0.05 * np.abs(start)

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
