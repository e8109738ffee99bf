"""Float64 on a chosen device, for the length of one call and no longer."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from jax.experimental.xla_metadata import set_xla_metadata
from loky import cpu_count
from threadpoolctl import threadpool_limits

from jaxcal.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

_DEVICES: ContextVar[tuple[Any, ...] | None] = ContextVar("devices", default=None)
_PROCESS_WIDE = threading.RLock()
_NAME: ContextVar[str] = ContextVar("device_name", default="auto")
# On JAX 0.10 the older emitters compile twice as fast.
_QUICK_EMITTERS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for outermost functions."""
    return jax.jit(function, compiler_options=_QUICK_EMITTERS or None, **options)


def jit_unoptimised(function: Callable[..., Any], **options: Any) -> Any:
    """For an outermost function that runs for less time than optimising its machine code takes."""
    compiler_options = _QUICK_EMITTERS | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=compiler_options, **options)


def as_one_kernel(function: Callable[..., Value]) -> Callable[..., Value]:
    """For a long loop of tiny steps. On a CPU, XLA otherwise launches each operation of each step
    apart once the loop's state passes a few hundred bytes, which takes most of the time."""
    compiled = jax.jit(function)

    def call(*arguments: Any) -> Value:
        found = compiled(*arguments)
        if not on_cpu():
            return found
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    return call


def map_skipping_repeats(function: Callable[[Any], Any], rows: Any) -> Any:
    """One number for each row. A row equal to the one before, as padding is, costs nothing.

    Not vmap: batched factorisations called from several threads deadlock XLA's CPU pool.
    """
    if len(rows) == 1:
        return function(rows[0])[None]

    def step(last: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
        value = jax.lax.cond(pair[0], function, lambda _: last, pair[1])
        return value, value

    is_new = jnp.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    return jax.lax.scan(step, jnp.zeros(()), (is_new, rows))[1]


def find_devices(name: str) -> tuple[Any, ...]:
    """The devices meant by `auto`, `cpu`, `gpu`, or one of them by number, as in `gpu:1`."""
    platform, _, number = name.strip().lower().partition(":")
    if platform not in ("auto", "cpu", "gpu", "cuda") or (number and not number.isdigit()):
        raise InputError(f"device: '{name}' is not a device. Use auto, cpu, gpu or gpu:0.")
    try:
        found = jax.devices(None if platform == "auto" else platform)
    except RuntimeError:
        raise InputError(
            f"device: '{name}' was asked for, but JAX finds no GPU. Install jaxcal with its "
            "[cuda] extra on a machine with an NVIDIA driver, or use --device cpu."
        ) from None
    if number and int(number) >= len(found):
        raise InputError(f"device: there is no '{name}'; numbers run to {len(found) - 1}.")
    return (found[int(number)],) if number else tuple(found)


def devices() -> tuple[Any, ...]:
    return _DEVICES.get() or find_devices("auto")


def device_name() -> str:
    """The name that gives the present devices in another process too, with any number."""
    number = _NAME.get().partition(":")[2]
    return devices()[0].platform + (f":{number}" if number else "")


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def cores() -> int:
    return int(os.environ.get("JAXCAL_THREADS", 0)) or cpu_count()


def memory_bytes() -> int:
    """What is free now."""
    statistics = None if on_cpu() else devices()[0].memory_stats()
    return statistics["bytes_limit"] if statistics else psutil.virtual_memory().available


def total_memory_bytes() -> int:
    """For a choice that must not change with what else the machine is doing."""
    return psutil.virtual_memory().total if on_cpu() else memory_bytes()


@contextmanager
def computing(device: str | None = None) -> Iterator[None]:
    """Enter float64, the device, and one BLAS thread (more would fight XLA's own)."""
    if device is None and _DEVICES.get() is not None:
        yield
        return
    token, name = _DEVICES.set(find_devices(device or "auto")), _NAME.set(device or "auto")
    try:
        with jax.enable_x64(True), jax.default_device(devices()[0]), threadpool_limits(1):
            yield
    finally:
        _DEVICES.reset(token)
        _NAME.reset(name)


@contextmanager
def float64_in_every_thread() -> Iterator[None]:
    """For the length of a call that XLA's own threads take part in."""
    with _PROCESS_WIDE:
        before = jax.enable_x64.get_global()
        jax.config.update("jax_enable_x64", True)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", before)


def across_cores(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    bytes_each: float = 0,
    is_thread_safe: bool = True,
) -> list[Value]:
    """Map with one thread a core. Compiled functions release the interpreter lock."""
    items = list(items)
    fitting = int(0.5 * memory_bytes() / bytes_each) if bytes_each > 1e8 else len(items)
    threads = min(cores() if on_cpu() and is_thread_safe else 1, len(items), fitting)
    if threads <= 1:
        return [function(item) for item in items]
    context, device = copy_context(), devices()[0]

    def call(item: Item) -> Value:
        # JAX keeps both settings per thread.
        with jax.enable_x64(True), jax.default_device(device):
            return context.copy().run(function, item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, items))
