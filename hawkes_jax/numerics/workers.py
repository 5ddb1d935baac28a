"""Running batches on all the cores or devices of a machine."""

import collections
import os
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax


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


def across_devices(function: Callable, items: Sequence, workers: int | None = None) -> Iterator:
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

    pool, running = ThreadPoolExecutor(workers), collections.deque[Future]()
    try:
        for item in items:
            running.append(pool.submit(on_a_device, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
