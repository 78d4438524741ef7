"""A clock that stands still while its thread compiles or draws, so that neither counts as a detector's time."""

import contextlib
import threading
import time
from collections.abc import Iterator

_thread = threading.local()


def now() -> float:
    return time.perf_counter() - getattr(_thread, "paused_seconds", 0.0)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    start = now()
    try:
        yield
    finally:
        _thread.paused_seconds = time.perf_counter() - start
