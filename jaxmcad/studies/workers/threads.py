"""Batches on this machine. Several threads call the same compiled programs, and the results come back in order."""

import collections
import concurrent.futures
import functools
import itertools
import math
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxmcad.studies.batches import Batch, run_batch
from jaxmcad.studies.detecting import prepare
from jaxmcad.studies.job import Job
from jaxmcad.studies.trials import Trials
from jaxmcad.studies.workers.cores import usable_cores

Results = Generator[Batch, None, None]


class LocalWorkers:
    """A thread for each core, or for each accelerator."""

    def __init__(self, devices: Sequence[Any], limit: int | None = None, *, chosen: bool = False) -> None:
        """`limit` is the user's own number of threads. `chosen` says whether they named the devices."""
        if not devices:
            raise ValueError("devices must hold at least one JAX device.")
        self.accelerated = devices[0].platform != "cpu"
        # One CPU device can use every core, and a second one would need its own programs.
        self.devices = list(devices if chosen or self.accelerated else devices[:1])
        most = len(devices) if self.accelerated else usable_cores()
        self.count = min(most, limit or most)
        self.keeps_order = limit is None

    def memory(self) -> float:
        """The bytes that are free on an accelerator, or for all threads together."""
        import psutil

        if self.accelerated:
            return (self.devices[0].memory_stats() or {}).get("bytes_limit", math.inf)
        return psutil.virtual_memory().available

    def run(self, job: Job, trials: range) -> Results:
        pool, single, stop = ThreadPoolExecutor(job.threads), ThreadPoolExecutor(1), threading.Event()
        devices, last = itertools.cycle(self.devices), None

        def after(previous: Future | None, work: Callable[[], None]) -> None:
            """A user's code may not be safe in threads, so one thread runs all of it, batch after batch."""
            concurrent.futures.wait([previous] if previous else [])
            single.submit(work).result()

        def submit(numbers: range) -> Future:
            nonlocal last
            in_order = functools.partial(after, last) if self.keeps_order else None
            last = pool.submit(run_batch, job, numbers, next(devices), stop, in_order)
            return last

        def get_ready(work: Callable[..., Any], *arguments: Any) -> None:
            with jax.enable_x64(job.x64), jax.default_device(self.devices[0]):
                stop.is_set() or work(job, *arguments)

        try:
            # The programs compile side by side, and before any trial is timed. An error will come again in its batch.
            steps: list[Any] = [(Trials, trials[:1]), *((prepare, name, trials.start) for name in job.detectors)]
            concurrent.futures.wait([pool.submit(get_ready, *step) for step in steps])
            yield from keep_busy(submit, Future.result, job, trials, lambda: job.threads)
        finally:
            stop.set()
            for threads in (pool, single):
                threads.shutdown(wait=False)


def keep_busy(
    submit: Callable[[range], Any], wait: Callable[[Any], Batch], job: Job, trials: range, workers: Callable[[], int]
) -> Results:
    """The batches in order, with a bounded number in flight so that memory does not grow."""
    pending: collections.deque[Any] = collections.deque()
    try:
        while trials or pending:
            while trials and len(pending) < (slots := 2 * max(workers(), 1)):
                # The last batches are shorter, so that no core waits long for another.
                size = job.batch_size if job.side_by_side else min(job.batch_size, math.ceil(len(trials) / slots))
                pending.append(submit(trials[:size]))
                trials = trials[size:]
            yield wait(pending[0])
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
