"""Batches on a Dask cluster. Every task checks its worker first, so one that joins late is checked too."""

import contextlib
import functools
import hashlib
import io
import logging
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxmcad import version
from jaxmcad.detectors.functions import definition
from jaxmcad.programs.cache import programs_on_disk
from jaxmcad.programs.devices import default_device, free_bytes, has_float64, on_cpu
from jaxmcad.studies.batches import Batch, run_batch
from jaxmcad.studies.job import Job
from jaxmcad.studies.source_text import is_users
from jaxmcad.studies.workers.threads import THREADS_OF_ACCELERATOR, Batches, keep_busy

_PATIENCE_SECONDS = 3
_MOST_THREADS = 32  # XLA runs no more programs at once.
# Two clones can differ under one version number. It is read now, since the files may be edited while a study runs.
_FILES = sorted(filter(Path.is_file, Path(version.__file__).parent.rglob("*.py")), key=Path.as_posix)
_CODE = hashlib.sha256(b"".join(each.read_bytes().replace(b"\r", b"") for each in _FILES)).hexdigest()[:16]

# A worker's threads share these. Only one calls the user's plain functions, and only so many hold a batch in memory.
_turn = threading.Lock()
_room: dict[int, threading.Semaphore] = {}


class DaskWorkers:
    has_float64 = True

    def __init__(self, client: Any) -> None:
        if not hasattr(client, "scheduler_info"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        self.client, self.address = client, getattr(client.scheduler, "address", "an unknown address")

    @property
    def count(self) -> int:
        """The threads of one worker, which share the memory limit."""
        with self._explained():
            return max(self.client.nthreads().values(), default=_MOST_THREADS)

    def memory(self) -> float:
        with self._explained():
            limits = [worker["memory_limit"] for worker in self.client.scheduler_info()["workers"].values()]
        return min(filter(None, limits), default=float("inf"))

    def accelerators(self) -> list[float]:
        """The bytes that each worker's has free. One worker is asked, and the others are taken to be like it."""
        with self._explained():
            own = self._wait(self.client.submit(_self_contained_task(), "accelerator", environment(), pure=False))
            return own * len(self.client.nthreads())

    def prepare(self, starts: Sequence[tuple[Job, int]]) -> None:
        """Each worker compiles for itself, when its first batch comes."""

    def run(self, job: Job, trials: range) -> Batches:
        packed, expected, task = (_pack(job), job.users_x64), environment(), _self_contained_task()

        def submit(numbers: range) -> Any:
            return self.client.submit(task, "batch", expected, shared, numbers, pure=False)

        with self._explained():
            # As a task of its own, the job is sent once to each worker, and rebuilt if that worker dies.
            shared = self.client.submit(lambda: packed, pure=False)
            yield from keep_busy(submit, self._wait, job, trials, lambda: 2 * self._threads())

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def _wait(self, future: Any) -> Any:
        said = False
        while True:
            with contextlib.suppress(TimeoutError):
                future.exception(timeout=_PATIENCE_SECONDS)
                break
            if not said and not self._threads():
                logging.getLogger("jaxmcad").warning("Waiting for a worker to join the scheduler at %s.", self.address)
                said = True
        result = future.result()
        if isinstance(result, str):
            raise ValueError(result)
        return result

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.client import CancelledError

        try:
            yield
        except KilledWorker as error:
            raise OSError(
                "Each Dask worker that tried one batch died, perhaps out of memory; see their logs."
            ) from error
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise ConnectionError(f"Lost the Dask scheduler at {self.address}, or it cancelled the study.") from error


def environment() -> dict[str, str]:
    """What must be the same wherever trials are drawn."""
    key = jax.random.split(jax.random.fold_in(jax.random.key(1), 2))[1]
    stream = f"{jax.random.key_impl(key)} {int(jax.random.bits(key, (2,), 'uint32')[1]):08x}"
    return {
        "jaxmcad": version.__version__,
        "jaxmcad's code": _CODE,
        "JAX": jax.__version__,
        "the random stream (see JAX_THREEFRY_PARTITIONABLE and JAX_DEFAULT_PRNG_IMPL)": stream,
    }


def on_worker(task: str, expected: dict[str, str], *arguments: Any) -> Any:
    """The task's result, or the reason why this worker cannot do it."""
    # Or the first of several workers that share a GPU would take three quarters of it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name, value in environment().items():
        if value != expected.get(name):
            return f"{name} is {value} there and {expected.get(name)} here"
    return _run_packed(*arguments) if task == "batch" else _accelerator()


def _accelerator() -> list[float]:
    device = default_device()
    return [free_bytes(device)] if device.platform != "cpu" and has_float64(device) else []


def _run_packed(packed: tuple[bytes, bool], numbers: range) -> Batch | str:
    try:
        job = _unpack(*packed)
    except Exception as error:
        return f"it cannot load your detectors or scenario ({type(error).__name__}: {error})"
    threads = min(job.threads, THREADS_OF_ACCELERATOR) if job.side_by_side else job.threads
    room = _room.setdefault(threads, threading.Semaphore(threads))
    with room, jax.enable_x64(job.users_x64), on_cpu(not job.side_by_side), programs_on_disk():
        batch = run_batch(job, numbers, turn=_turn)
    return batch._replace(failure=batch.failure and batch.failure._replace(cause=None))


def _self_contained_task() -> Callable[..., Any]:
    """A worker dies on a task that it cannot unpickle. A local function is sent whole, and imports when it runs."""

    def jaxmcad_task(task: str, expected: dict[str, str], *arguments: Any) -> object:
        from distributed import get_worker

        try:
            from jaxmcad.studies.workers.cluster import on_worker
        except Exception as error:
            result: object = f"it lacks jaxmcad {expected['jaxmcad']} ({type(error).__name__}: {error})"
        else:
            result = on_worker(task, expected, *arguments)
        if isinstance(result, str):
            return f"The Dask worker at {get_worker().address} cannot run this study: {result}."
        return result

    return jaxmcad_task


def _pack(job: Job) -> bytes:
    """With the code of the user's own modules if possible, since workers may lack them or hold older copies."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # A cached function is sent by its name, under which a worker cannot find one of the user's.
            if isinstance(value, type(_unpack)) and is_users(value.__module__):
                return _cached, (value.__wrapped__, value.cache_parameters())  # type: ignore[attr-defined]
            return super().reducer_override(value)

    def dumps() -> bytes:
        Pickler(buffer := io.BytesIO()).dump(job)
        return buffer.getvalue()

    given = (
        *(setup.detector for setup in job.detectors.values()),
        *(getattr(setup.detector, "prior", None) for setup in job.detectors.values()),
        *job.metrics.values(),
        job.source.given,
    )
    names = {str(getattr(definition(each), "__module__", "")) for each in given} & set(sys.modules)
    with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
        for name in names - cloudpickle.list_registry_pickle_by_value():
            if is_users(name):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return dumps()
    try:
        return dumps()
    except Exception as error:
        raise ValueError(
            f"The detectors, the metrics and the scenario cannot be sent to Dask workers: {error}"
        ) from error


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes, x64: bool) -> Job:
    """Once for each job, so that its functions are compiled once. JAX arrays in it keep their precision."""
    with jax.enable_x64(x64):
        return pickle.loads(packed)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
