"""Where batches run: on this machine's JAX devices, or on a Dask cluster. Either way, results come back in order."""

import collections
import itertools
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psutil

from jaxmcad.studies.batches import Detected, Job, run_batch

Results = Generator[list[Detected], None, None]


class LocalWorkers:
    def __init__(self, devices: Sequence[Any]) -> None:
        if not devices:
            raise ValueError("devices must hold at least one JAX device.")
        self.devices = list(devices)
        self.accelerated = self.devices[0].platform != "cpu"

    def memory(self) -> float:
        """The bytes that each worker can count on."""
        if self.accelerated:
            return (self.devices[0].memory_stats() or {}).get("bytes_limit", float("inf"))
        return psutil.virtual_memory().available / len(self.devices)

    def run(self, job: Job, trials: range) -> Results:
        threads = [ThreadPoolExecutor(1) for _ in self.devices]
        turns = itertools.cycle(zip(threads, self.devices, strict=True))

        def submit(first: int, count: int) -> Any:
            thread, device = next(turns)
            return thread.submit(run_batch, job, first, count, device)

        try:
            yield from _in_order(submit, trials, job.batch_size, lambda: len(threads))
        finally:
            for thread in threads:
                thread.shutdown(wait=False, cancel_futures=True)


class DaskWorkers:
    accelerated = False  # Unknown from here, so batches are sized as for a CPU.

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "scheduler_info"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        self.client = client

    def memory(self) -> float:
        limits = [worker["memory_limit"] for worker in self.client.scheduler_info()["workers"].values()]
        return min(filter(None, limits), default=float("inf"))

    def run(self, job: Job, trials: range) -> Results:
        # As a task of its own, the job is unpacked once on each worker, and rebuilt if that worker dies.
        shared = self.client.submit(lambda: job, pure=False)

        def submit(first: int, count: int) -> Any:
            return self.client.submit(run_batch, shared, first, count, pure=False)

        yield from _in_order(submit, trials, job.batch_size, lambda: 2 * sum(self.client.nthreads().values()))


def _in_order(submit: Callable[[int, int], Any], trials: range, size: int, workers: Callable[[], int]) -> Results:
    """Keep every worker busy, with a bounded number of batches in flight so that memory does not grow."""
    starts = iter(trials[::size])
    pending: collections.deque[Any] = collections.deque()
    try:
        while True:
            for first in itertools.islice(starts, max(2 * max(workers(), 1) - len(pending), 0)):
                pending.append(submit(first, min(size, trials.stop - first)))
            if not pending:
                return
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
