"""A batch reactor: a feed turns into a product, which slowly decays."""

import jax.numpy as jnp
from jax.experimental.ode import odeint


def concentrations(x, theta):
    def rates(state, _):
        feed, product = state
        conversion = theta["k1"] * feed / (1 + feed / theta["saturation"])
        return jnp.array([-conversion, conversion - theta["k2"] * product])

    times = jnp.append(0.0, x["minutes"])
    states = odeint(rates, jnp.array([theta["feed0"], 0.0]), times, rtol=1e-8, atol=1e-10)[1:]
    return {"feed": states[:, 0], "product": states[:, 1]}
