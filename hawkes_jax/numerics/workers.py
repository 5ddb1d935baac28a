"""Running batches on all the cores or devices of a machine."""

import collections
import contextvars
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax._src import xla_bridge

from hawkes_jax.errors import InputError

SPAWN = 'Make the pool from multiprocessing.get_context("spawn"), or with that as its mp_context.'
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


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_ahead(calls: Iterable) -> Iterator:
    """The same items, each held until the next is made: a device works while the host prepares."""
    held: list = []
    for call in calls:
        yield from held
        held = [call]
    yield from held


def across_devices(function: Callable, items: Sequence, workers: int | None = None) -> Generator:
    """Map in order, with a thread for each device or core, and never far ahead of the caller."""
    devices = jax.local_devices()
    if workers is None:
        workers = max(len(devices), cores() if jax.default_backend() == "cpu" else 1)
    if min(workers, len(items)) <= 1:
        yield from map(function, items)
        return
    idle: queue.SimpleQueue = queue.SimpleQueue()
    for k in range(workers):
        idle.put(devices[k % len(devices)] if len(devices) > 1 else None)

    def on_a_device(item: Any) -> Any:
        device = idle.get()
        try:
            with jax.default_device(device):
                return function(item)
        finally:
            idle.put(device)

    pool, running, stop = ThreadPoolExecutor(workers), collections.deque[Future](), Stop()
    try:
        for item in items:
            running.append(pool.submit(stop.call, on_a_device, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


_forked = False


def _note_fork() -> None:
    global _forked
    _forked = xla_bridge.backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    """Refuse to compute in a child that was forked once JAX had started its threads."""
    if _forked:
        raise InputError(f"This process was forked after JAX started, and JAX would hang. {SPAWN}")
