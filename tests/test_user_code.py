"""Codes that return complex numbers, factorise matrices, call back, or are random."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcal
from tests import cases

MODELS = {
    "m1": {},
    "m2": {"emulator": {"runs": 30}},
    "m3": {"discrepancy": {}},
    "m4": {"emulator": {"runs": 30, "over": "parameters"}, "discrepancy": {}},
}
W = {"w": np.logspace(0, 4, 25)}
CIRCUIT = {"R": dist.Uniform(10, 500), "C": dist.LogUniform(1e-6, 1e-2)}


def impedance(x, theta):
    return theta["R"] / (1 + 1j * x["w"] * theta["R"] * theta["C"])


MODULUS = np.random.default_rng(0).normal(abs(impedance(W, {"R": 100, "C": 1e-4})), 0.5)


@pytest.mark.parametrize("model", ["m1", "m2"])
def test_a_complex_output_is_refused(model):
    for code in (impedance, lambda x, theta: {"y": np.array(impedance(x, theta))}):
        with pytest.raises(jaxcal.InputError, match=r"complex numbers.*modulus"):
            jaxcal.calibrate(code, W, MODULUS, CIRCUIT, **MODELS[model])


def test_complex_data_are_refused_and_an_empty_imaginary_part_is_not():
    for x, y in ((W, MODULUS * 1j), ({"w": 1j * W["w"]}, MODULUS)):
        with pytest.raises(jaxcal.InputError, match="holds complex numbers"):
            jaxcal.calibrate(impedance, x, y, CIRCUIT)
    code = lambda x, theta: jnp.sqrt(impedance(x, theta) * jnp.conj(impedance(x, theta)))  # noqa: E731
    fit = jaxcal.calibrate(code, W, MODULUS, CIRCUIT, inference={"method": "map"})
    assert fit.summary().loc["C", "mean"] == pytest.approx(1e-4, rel=0.03)


def test_a_masked_observation_is_missing():
    x = cases.inputs()
    y = np.ma.masked_array(cases.observations(x).copy(), np.arange(len(x)) == 3)
    y.data[3] = 1e20
    with pytest.warns(jaxcal.JaxcalWarning, match="1 rows with a missing"):
        fit = jaxcal.calibrate(cases.curve, x, y, cases.PRIORS)
    assert fit.summary().loc["a", "mean"] == pytest.approx(2, abs=0.1)


def fin(x, theta):
    bending = 2 * jnp.eye(60) - jnp.eye(60, k=1) - jnp.eye(60, k=-1)
    solution = jnp.linalg.solve(theta["k"] * 61**2 * bending + 2 * jnp.eye(60), jnp.ones(60))
    return jnp.interp(x["s"], jnp.linspace(0, 1, 62)[1:-1], solution)


def fins(x, theta):
    """It solves a batch of systems of its own."""
    each = jax.vmap(lambda factor: fin(x, {"k": factor * theta["k"]}))
    return each(jnp.linspace(0.9, 1.1, 6)).mean(axis=0)


def called_back(x, theta, method="broadcast_all"):
    def foreign(s, k):
        assert s.dtype == np.float64
        return np.sqrt(np.asarray(s) * np.asarray(k)[..., None])

    shape = jax.ShapeDtypeStruct(x["s"].shape, x["s"].dtype)
    return jax.pure_callback(foreign, shape, x["s"], theta["k"], vmap_method=method)


def called_back_singly(x, theta):
    return called_back(x, theta, None)


def recovers(name, model, rows):
    """Run in a process of its own, which can be stopped if it hangs."""
    code, x = globals()[name], {"s": np.linspace(0.05, 0.95, int(rows))}
    with jax.enable_x64(True):
        clean = np.sqrt(0.05 * x["s"]) if "back" in name else np.asarray(code(x, {"k": 0.05}))
    y, prior = np.random.default_rng(0).normal(clean, 0.005), {"k": dist.Uniform(0.02, 0.1)}
    fit = jaxcal.calibrate(code, x, y, prior, **MODELS[model], inference={"min_ess": 100})
    row = fit.summary().loc["k"]
    assert fit.converged and abs(row["mean"] - 0.05) < 4 * row["sd"] < 0.03, fit
    assert abs(fit.predict(x, draws=8)["mean"] - clean).max() < 0.01
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "model", "rows"),
    [
        *((code, model, 300) for code in ("fin", "called_back") for model in MODELS),
        ("fins", "m3", 260),
        ("called_back_singly", "m1", 30),
    ],
)
def test_a_code_that_factorises_or_calls_back_calibrates(code, model, rows):
    script = f"from {__name__} import recovers; recovers({code!r}, {model!r}, {rows})"
    subprocess.run([sys.executable, "-c", script], cwd=cases.ROOT, check=True, timeout=300)


def test_a_long_callback_gets_float64_on_whichever_thread_it_runs():
    from jaxcal.simulators.calling import Traced, call

    x = {"s": np.linspace(0, 1, 300_000)}

    def code(x, theta):
        shape = jax.ShapeDtypeStruct(x["s"].shape, x["s"].dtype)
        return jax.pure_callback(lambda s: float(theta["k"]) * np.asarray(s, float), shape, x["s"])

    np.testing.assert_array_equal(call(Traced(code), x, {"k": 3.0}), 3 * x["s"])
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
@cases.expects("wider than the code")
def test_the_advice_for_a_random_code_is_sound():
    rng, x = np.random.default_rng(0), cases.inputs()
    y = cases.observations(x)

    def code(x, theta):
        return theta["a"] * rng.normal(1, 0.1) * np.exp(-theta["b"] * x["u"]) + 0.5 * x["v"]

    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        jaxcal.calibrate(code, x, y, cases.PRIORS, inference={"method": "map"})
    advice = str(caught[0].message)
    assert "Use m2 or m4" in advice and "Keep its seed free" in advice
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = cases.observations(x, seed=100 + seed)
        fit = jaxcal.calibrate(code, x, y, cases.PRIORS, emulator={"runs": 60}, seed=seed)
        table = fit.summary().loc[["a", "b"]]
        errors = (table["mean"] - pd.Series(cases.TRUTH)) / table["sd"]
        assert fit.converged and (errors.abs() < 2.5).all()
