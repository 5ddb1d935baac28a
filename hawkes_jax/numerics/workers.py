"""Running batches on the cores or devices of a machine. All threads start here."""

import collections
import contextlib
import contextvars
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
from jax._src import xla_bridge

from hawkes_jax.errors import InputError

# --------------------------------------------------------------------------------------------------
# A progress bar that shows only on a terminal, and only for long work.


def progress_bar(wanted: bool, title: str, unit: str, total: int | None = None) -> Any:
    """A context whose value has `update(count=1)`."""
    if not (wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        return contextlib.nullcontext(SimpleNamespace(update=lambda count=1: None))
    from tqdm import tqdm

    return tqdm(desc=title, unit=f" {unit}", total=total, delay=1.0, leave=False)


# --------------------------------------------------------------------------------------------------
# Running batches on all the cores or devices of a machine.

SPAWN = 'Make the pool from multiprocessing.get_context("spawn"), or with that as its mp_context.'
_CGROUP = Path("/sys/fs/cgroup")
_STOP = contextvars.ContextVar[threading.Event | None]("stop", default=None)


class Stop(threading.Event):
    """Tells other threads to give up, since Ctrl-C reaches the main thread alone."""

    def __reduce__(self) -> tuple:
        return Stop, ()  # another process gets one that is never set

    def call(self, function: Callable, *arguments: Any) -> Any:
        """Call a function, in which `raise_if_stopped` heeds this event."""
        token = _STOP.set(self)
        try:
            return function(*arguments)
        finally:
            _STOP.reset(token)


def raise_if_stopped() -> None:
    """Long loops call this, so that an interrupt need not wait for their end."""
    if (stop := _STOP.get()) is not None and stop.is_set():
        raise KeyboardInterrupt


def devices() -> list[jax.Device]:
    """The devices that may share the work: all, or the one that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def on_cpu() -> bool:
    """Whether JAX computes on this machine's processor, and not on an accelerator."""
    chosen = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) == "cpu"


def cpu_if(faster: bool) -> contextlib.AbstractContextManager:
    """A context that leaves an accelerator for the CPU, unless the user has named the device."""
    named = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    allowed = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    if faster and allowed and not named and not on_cpu():
        return jax.default_device("cpu")
    return contextlib.nullcontext()


def cores() -> int:
    """How many threads to use: HAWKES_JAX_THREADS, or else the cores that this process may use."""
    if setting := os.environ.get("HAWKES_JAX_THREADS"):
        if not setting.isdecimal() or not int(setting):
            raise InputError(f"HAWKES_JAX_THREADS must be a whole number above 0, not {setting!r}.")
        return int(setting)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _quota(_CGROUP))


@functools.cache
def _quota(folder: Path) -> int:
    """The cores that a container's CPU quota allows, under either version of Linux's cgroups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # a quota of "max" is none
            quota, period = map(int, " ".join((folder / x).read_text() for x in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return sys.maxsize


def memory_for_numbers() -> int:
    """How many numbers one batch may hold on each device, leaving room for working copies."""
    stats = None if on_cpu() else devices()[0].memory_stats()
    return 2**23 if stats is None else stats["bytes_limit"] // (8 * 64)


def _as_here(function: Callable, *arguments: Any) -> Callable[[], Any]:
    """A call for another thread, which sees this one's default device and collected warnings."""
    device, context = jax.config.jax_default_device, contextvars.copy_context()  # type: ignore[attr-defined]

    def call() -> Any:
        with jax.default_device(device):
            return context.run(function, *arguments)

    return call


_background = ThreadPoolExecutor(1)
# Pools by their size, kept since starting a thread can take as long as a pass over 10⁵ events.
_idle = collections.defaultdict[int, list[ThreadPoolExecutor]](list)


def in_background(function: Callable[[], Any]) -> None:
    """Start work that only saves time later, if there is a second core. Its errors are dropped."""
    if cores() > 1:
        _background.submit(_as_here(function))


def in_threads(function: Callable, items: Sequence, workers: int | None = None) -> Generator:
    """Map in order, on up to `workers` threads, and never far ahead of the caller.

    The threads stop soon after an interrupt. A thread that is a worker already starts none.
    """
    workers = min(cores() if workers is None else workers, len(items))
    if workers <= 1 or _STOP.get() is not None:
        yield from map(function, items)
        return
    try:
        pool = _idle[workers].pop()
    except IndexError:
        pool = ThreadPoolExecutor(workers)
    running, stop = collections.deque[Future](), Stop()

    def oldest() -> Any:
        running[0].result()  # it stays in the queue meanwhile, so that an interrupt waits for it
        return running.popleft().result()

    try:
        for item in items:
            running.append(pool.submit(_as_here(stop.call, function, item)))
            if len(running) > 2 * workers:
                yield oldest()
        while running:
            yield oldest()
    finally:
        stop.set()
        wait([future for future in running if not future.cancel()])
        _idle[workers].append(pool)


def across_devices(function: Callable, items: Sequence, workers: int | None = None) -> Generator:
    """`in_threads`, with the items dealt among the devices if there are several."""
    own = devices()
    if len(own) == 1 or workers == 1:
        return in_threads(function, items, workers if on_cpu() else 1)

    def on_a_device(number: int) -> Any:
        with jax.default_device(own[number % len(own)]):
            return function(items[number])

    return in_threads(on_a_device, range(len(items)), workers or len(own))


_forked = False


def _note_fork() -> None:
    global _forked
    _idle.clear()  # their threads are not copied
    _forked = xla_bridge.backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    """Refuse to compute in a child that was forked once JAX had started its threads."""
    if _forked:
        raise InputError(f"This process was forked after JAX started, and JAX would hang. {SPAWN}")
