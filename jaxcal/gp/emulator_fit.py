"""Fit an emulator's hyperparameters to the runs alone, and score it by leaving runs out."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, pad_rows
from jaxcal.gp.dense import Factor, integrate_trend
from jaxcal.gp.emulator import GaussianEmulator, trend_size
from jaxcal.gp.regression import Regression, whitening_of
from jaxcal.runtime.compute import jit, jit_unoptimised

_STEPS = 150
_LENGTHSCALE_RANGE = (0.02, 50.0)
_NUGGET_RANGE = (1e-8, 1.0)
_SLOPE_SD = 5.0  # a priori, the scatter's sd changes about tenfold along an axis
# A placeholder run with this nugget carries no information; it only keeps shapes fixed.
_IGNORED = 1e14


class EmulatorFit(NamedTuple):
    emulator: GaussianEmulator
    left_out_mean: Array
    left_out_sd: Array


class _Logs(NamedTuple):
    """Of the hyperparameters."""

    lengthscales: Array
    nugget: Array  # at the middle of the design
    slopes: Array  # of that along each input and parameter; empty unless the code is random

    def clipped(self) -> "_Logs":
        lengthscales = jnp.clip(self.lengthscales, *np.log(_LENGTHSCALE_RANGE))
        return _Logs(lengthscales, jnp.clip(self.nugget, *np.log(_NUGGET_RANGE)), self.slopes)


def _with_hyperparameters(template: GaussianEmulator, logs: _Logs, xp: Any) -> GaussianEmulator:
    lengthscales = xp.exp(logs.lengthscales) * xp.ones(template.lengthscales.shape)
    offsets = xp.hstack([template.x, template.theta])[:, : len(logs.slopes)] - 0.5
    nugget = xp.exp(logs.nugget + offsets @ logs.slopes)
    nugget = xp.where(template.nugget < _IGNORED, nugget, _IGNORED)
    return replace(template, lengthscales=lengthscales, nugget=nugget, variance=xp.ones(()))


def _loss(logs: _Logs, template: GaussianEmulator, least: Array) -> tuple[Array, Array]:
    """Minus the restricted log-likelihood with the variance profiled out, and that variance."""
    factor, white = _with_hyperparameters(template, logs, jnp).whitened_runs()
    squares, extra = integrate_trend(white.T @ white)
    freedom = (template.nugget < _IGNORED).sum() - white.shape[1] + 1
    variance = jnp.maximum(squares / freedom, least)
    # With few runs the likelihood is flat in long length scales; a weak prior settles them.
    penalty = ((logs.lengthscales / 1.5) ** 2).sum() + ((logs.slopes / _SLOPE_SD) ** 2).sum()
    fit = freedom * jnp.log(variance) + factor.log_determinant() + extra
    return 0.5 * (fit + penalty), variance


@jit
def _descend(template: GaussianEmulator, start: _Logs) -> tuple[Array, _Logs, Array]:
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.25, _STEPS), b1=0.8, b2=0.95)
    # A code that the trend fits exactly would otherwise drive the variance to zero.
    least = 1e-12 * jnp.mean(template.outputs**2) + 1e-300
    template = template.detrended()[0]

    def step(state: tuple[_Logs, Any], _: None) -> tuple[tuple, tuple]:
        logs, moments = state
        (loss, variance), gradient = jax.value_and_grad(_loss, has_aux=True)(logs, template, least)
        change, moments = optimiser.update(jax.tree.map(jnp.nan_to_num, gradient), moments)
        moved = jax.tree.map(jnp.add, logs, change).clipped()
        return (moved, moments), (jnp.nan_to_num(loss, nan=jnp.inf), logs, variance)

    steps = jax.lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[1]
    best = jnp.argmin(steps[0])
    return jax.tree.map(lambda part: part[best], steps)


@jit_unoptimised
def _leave_one_out(emulator: GaussianEmulator) -> tuple[Array, Array]:
    """Integrating the trend out projects its basis out of the whitened runs."""
    whitening = whitening_of(emulator.run_covariance())
    basis = whitening @ emulator.run_basis()
    axes = Factor.of(basis.T @ basis).whiten(basis.T)
    regression = Regression.of(whitening - axes.T @ (axes @ whitening), emulator.outputs)
    errors, variances = regression.left_out()
    return emulator.outputs - errors, jnp.sqrt(variances)


def is_estimable(mean: str, x: Array, theta: Array) -> bool:
    """Whether these runs determine the trend with enough to spare for the process."""
    size = trend_size(mean, x.shape[1], theta.shape[1])
    needed = 2 * size if mean == "interactions" else size + 3
    if len(x) < needed:
        return False
    left, right = (np.column_stack([np.ones(len(x)), part]) for part in (x, theta))
    products = (left[:, :, None] * right[:, None, :]).reshape(len(x), -1)
    basis = {"constant": left[:, :1], "linear": np.column_stack([left, theta])}.get(mean, products)
    return bool(np.linalg.matrix_rank(basis, tol=1e-6) == size)


def fit_emulator(
    x: Array,
    theta: Array,
    outputs: Array,
    *,
    kernel: str,
    mean: str,
    isotropic: bool,
    starts: int,
    seed: int,
    is_random: bool = False,
    capacity: int = 0,
    previous: GaussianEmulator | None = None,
) -> EmulatorFit:
    """Padded to `capacity` runs, so that a growing design is compiled for once.

    The scatter of a code that `is_random` may grow along each axis. With one size for all runs,
    the emulator would be too sure wherever they scatter most.
    """
    count, width = len(x), x.shape[1] + theta.shape[1]
    capacity = max(capacity, count)
    template = GaussianEmulator(
        pad_rows(x, capacity),
        pad_rows(theta, capacity),
        pad_rows(outputs, capacity),
        np.where(np.arange(capacity) < count, 0.0, _IGNORED),
        np.ones(width),
        np.ones(()),
        kernel,
        mean,
        isotropic,
    )
    free = 1 if isotropic else width
    rng = np.random.default_rng(seed)
    lengthscales = rng.normal(0, 0.8, (starts, free))
    # From a small nugget, a descent can end with short length scales that follow the scatter.
    nuggets = rng.uniform(-4, -1, starts) if is_random else rng.uniform(-14, -5, starts)
    if previous is not None:
        lengthscales[0] = np.log(previous.lengthscales[:free])
        nuggets[0] = np.log(previous.new_nugget)
    slopes = np.zeros(width if is_random else 0)
    origins = [_Logs(*origin, slopes) for origin in zip(lengthscales, nuggets, strict=True)]
    descents = [jax.device_get(_descend(template, origin)) for origin in origins]
    _, logs, variance = min(descents, key=lambda descent: descent[0])
    emulator = replace(_with_hyperparameters(template, logs, np), variance=np.asarray(variance))
    if is_random:
        # A few runs that agree by chance would otherwise pass for precise ones.
        average = emulator.nugget[:count].mean()
        emulator = replace(emulator, nugget=np.maximum(emulator.nugget, average))
    left_out_mean, left_out_sd = jax.device_get(_leave_one_out(emulator))
    return EmulatorFit(emulator, left_out_mean[:count], left_out_sd[:count])


def without_padding(emulator: GaussianEmulator) -> GaussianEmulator:
    real = emulator.nugget < _IGNORED
    arrays = {name: getattr(emulator, name)[real] for name in ("x", "theta", "outputs", "nugget")}
    return replace(emulator, **arrays)
