"""Float64 on a chosen device and by its schedule, for the length of one call and no longer."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from loky import cpu_count
from threadpoolctl import threadpool_limits

from jaxcal.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

_DEVICES: ContextVar[tuple[Any, ...] | None] = ContextVar("devices", default=None)
_NAME: ContextVar[str] = ContextVar("device_name", default="auto")
_LISTENERS: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("listeners", default=())
_IS_WIDE = jax.make_user_context(False)  # JAX traces and compiles anew for each of its values
_PROCESS_WIDE = threading.RLock()
_COUNTING = threading.Lock()
# On JAX 0.10 the older emitters compile twice as fast.
_QUICK_EMITTERS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


@dataclass(frozen=True)
class Program:
    """A compiled function, whose calls are counted."""

    jitted: Any

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with _COUNTING:
            for listener in _LISTENERS.get():
                listener()
        return self.jitted(*arguments, **keywords)


def jit(function: Callable[..., Any], **options: Any) -> Program:
    """`jax.jit` for outermost functions."""
    return Program(jax.jit(function, compiler_options=_QUICK_EMITTERS or None, **options))


def jit_optimised(function: Callable[..., Any]) -> Program:
    """For long work on large arrays. It compiles more slowly, and can run twice as fast."""
    return Program(jax.jit(function))


def jit_unoptimised(function: Callable[..., Any], **options: Any) -> Program:
    """For an outermost function that runs for less time than optimising its machine code takes."""
    compiler_options = _QUICK_EMITTERS | {"xla_backend_optimization_level": 0}
    return Program(jax.jit(function, compiler_options=compiler_options, **options))


@contextmanager
def on_each_call(listener: Callable[[], None]) -> Iterator[None]:
    """Of a `Program`. Any listeners from further out go on being told."""
    token = _LISTENERS.set((*_LISTENERS.get(), listener))
    try:
        yield
    finally:
        _LISTENERS.reset(token)


def _devices_of(platform: str) -> tuple[Any, ...]:
    try:
        return tuple(jax.devices(platform))
    except RuntimeError:
        return ()


def find_devices(name: str) -> tuple[Any, ...]:
    """The devices meant by `cpu`, `gpu`, or one of them by number, as in `gpu:1`. Work under `auto`
    starts on the CPU, until it is `placed`."""
    platform, _, number = name.strip().lower().partition(":")
    if platform not in ("auto", "cpu", "gpu", "cuda") or (number and not number.isdigit()):
        raise InputError(f"device: '{name}' is not a device. Use auto, cpu, gpu or gpu:0.")
    if platform == "auto":
        found = (_devices_of("gpu") if number else _devices_of("cpu")) or tuple(jax.devices())
    elif not (found := _devices_of(platform)):
        raise InputError(
            f"device: '{name}' was asked for, but JAX finds no GPU. Install jaxcal with its "
            "[cuda] extra on a machine with an NVIDIA driver, or use --device cpu."
        )
    if number and int(number) >= len(found):
        raise InputError(f"device: there is no '{name}'; numbers run to {len(found) - 1}.")
    return (found[int(number)],) if number else found


def devices() -> tuple[Any, ...]:
    return _DEVICES.get() or find_devices("auto")


def device_name() -> str:
    """The name that gives the present devices in another process too, with any number."""
    number = _NAME.get().partition(":")[2]
    return devices()[0].platform + (f":{number}" if number else "")


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def is_wide() -> bool:
    """Whether the schedule is that of a GPU. It may be asked while a function is traced."""
    return bool(_IS_WIDE.value)


class Hardware(NamedTuple):
    """What there is for a plan to choose from."""

    platforms: tuple[str, ...] = ("cpu",)
    is_chosen: bool = False  # by the user
    schedule: str = ""  # that the user asks for, if any


def _forced_schedule() -> str:
    name = os.environ.get("JAXCAL_SCHEDULE", "").strip().lower()
    if name not in ("", "auto", "narrow", "wide"):
        raise InputError(f"JAXCAL_SCHEDULE is '{name}'. Set it to narrow or wide, or unset it.")
    return name.removeprefix("auto")


def hardware() -> Hardware:
    is_chosen = _NAME.get().strip().lower() != "auto"
    present = (platform for platform in ("cpu", "gpu") if _devices_of(platform))
    platforms = (devices()[0].platform,) if is_chosen else tuple(present)
    return Hardware(platforms or (devices()[0].platform,), is_chosen, _forced_schedule())


def schedule_for(platform: str, forced: str) -> str:
    return forced or ("narrow" if platform == "cpu" else "wide")


def cores() -> int:
    return int(os.environ.get("JAXCAL_THREADS", 0)) or cpu_count()


def memory_bytes() -> int:
    """What is free now."""
    statistics = None if on_cpu() else devices()[0].memory_stats()
    if not statistics:
        return psutil.virtual_memory().available
    return statistics["bytes_limit"] - statistics["bytes_in_use"]


def total_memory_bytes() -> int:
    """For a choice that must not change with what else the machine is doing."""
    statistics = None if on_cpu() else devices()[0].memory_stats()
    return statistics["bytes_limit"] if statistics else psutil.virtual_memory().total


@contextmanager
def _on(found: tuple[Any, ...]) -> Iterator[None]:
    schedule = schedule_for(found[0].platform, _forced_schedule())
    token = _DEVICES.set(found)
    try:
        with jax.default_device(found[0]), _IS_WIDE(schedule == "wide"):
            yield
    finally:
        _DEVICES.reset(token)


@contextmanager
def computing(device: str | None = None) -> Iterator[None]:
    """Enter float64, the device, and one BLAS thread (more would fight XLA's own)."""
    if device is None and _DEVICES.get() is not None:
        yield
        return
    found = find_devices(device or "auto")
    token = _NAME.set(device or "auto")
    try:
        with jax.enable_x64(True), _on(found), threadpool_limits(1):
            yield
    finally:
        _NAME.reset(token)


@contextmanager
def placed(platform: str) -> Iterator[None]:
    """On this `platform`, if there is one and the user has not chosen another."""
    offered = hardware()
    may_move = platform in offered.platforms and not offered.is_chosen
    with _on(_devices_of(platform) if may_move else devices()):
        yield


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
    may_share = is_thread_safe and on_cpu() and not is_wide()
    threads = min(cores() if may_share else 1, len(items), fitting)
    if threads <= 1:
        return [function(item) for item in items]
    context, device = copy_context(), devices()[0]

    def call(item: Item) -> Value:
        # JAX keeps both settings per thread.
        with jax.enable_x64(True), jax.default_device(device):
            return context.copy().run(function, item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, items))
