"""One textbook problem to an ESS of 400, as a process: `ENGINE PROBLEM [GROUPS]`.

It prints the lowest ESS, and each single parameter's mean and sd, as JSON.
"""

import json
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import textbook

_WARMUP, _BLOCK, _MOST_BLOCKS = 500, 250, 40  # steps of each of NumPyro's four chains
_CENTRED = ("rats",)  # its groups are well measured; NUTS is quicker on the others non-centred


def with_jaxcal(arguments: textbook.Arguments, name: str) -> dict[str, Any]:
    import jaxcal

    with warnings.catch_warnings(action="ignore"):
        fit = jaxcal.calibrate(**arguments)
    return fit.draws


def _distribution(prior: dict[str, Any]) -> Any:
    import numpyro.distributions as dist

    if prior["prior"] == "normal" and "bounds" in prior:
        return dist.TruncatedNormal(prior["mean"], prior["sd"], low=0.0)
    return {
        "normal": lambda: dist.Normal(prior["mean"], prior["sd"]),
        "half_normal": lambda: dist.HalfNormal(prior["sd"]),
        "lognormal": lambda: dist.LogNormal(np.log(prior["median"]), prior["sigma"]),
        "uniform": lambda: dist.Uniform(*prior["bounds"]),
    }[prior["prior"]]()


def with_numpyro(arguments: textbook.Arguments, name: str) -> dict[str, Any]:
    import numpyro
    import numpyro.distributions as dist
    from arviz_stats.base import array_stats
    from numpyro.infer import MCMC, NUTS, init_to_median

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    table, observed, noise = arguments["x"], arguments["y"], arguments["noise"]
    columns = {key: own.to_numpy(float) for key, own in table.select_dtypes("number").items()}

    def parameter(key: str, prior: dict[str, Any]) -> Any:
        if "by" not in prior:
            return numpyro.sample(key, _distribution(prior))
        mean, sd = (parameter(f"{key}_{part}", prior[part]) for part in ("mean", "sd"))
        groups, labels = table[prior["by"]].factorize()
        if name in _CENTRED:
            own = numpyro.sample(key, dist.Normal(mean, sd).expand([len(labels)]))
        else:
            own = mean + sd * numpyro.sample(key, dist.Normal().expand([len(labels)]))
        return (jnp.exp(own) if prior.get("scale") == "log" else own)[groups]

    def model() -> None:
        theta = {key: parameter(key, prior) for key, prior in arguments["priors"].items()}
        outputs = arguments["simulator"](columns, theta)
        if noise.get("family") != "lognormal":
            about = dist.Normal(outputs, parameter("noise_sd", noise["sd"]))
            numpyro.sample(observed, about, obs=columns[observed])
            return
        for key in observed:
            sd = parameter(f"noise_sd[{key}]", noise["sd"])
            numpyro.sample(key, dist.LogNormal(jnp.log(outputs[key]), sd), obs=columns[key])

    options = {"num_warmup": _WARMUP, "num_samples": _BLOCK, "progress_bar": False}
    chains, blocks = MCMC(NUTS(model, init_strategy=init_to_median), num_chains=4, **options), []
    for _ in range(_MOST_BLOCKS):
        chains.run(chains.last_state.rng_key if blocks else jax.random.PRNGKey(0))
        chains.post_warmup_state = chains.last_state
        blocks.append(jax.device_get(chains.get_samples(group_by_chain=True)))
        draws = {key: np.concatenate([own[key] for own in blocks], axis=1) for key in blocks[0]}
        flat = np.concatenate([np.atleast_3d(own) for own in draws.values()], axis=2)
        if array_stats.ess(flat, chain_axis=0, draw_axis=1).min() >= 400:
            break
    return draws


if __name__ == "__main__":
    engine, name, *count = sys.argv[1:]
    problem = getattr(textbook, name)(jnp, *map(int, count))
    draws = {"jaxcal": with_jaxcal, "numpyro": with_numpyro}[engine](problem, name)
    from arviz_stats.base import array_stats

    flat = np.concatenate([np.atleast_3d(own) for own in draws.values()], axis=2)
    moments = {key: (own.mean(), own.std()) for key, own in draws.items() if own.ndim == 2}
    print(json.dumps([array_stats.ess(flat, chain_axis=0, draw_axis=1).min(), moments]))
