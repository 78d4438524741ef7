"""Running a function as a compiled program, which comes from memory, from the disk, or else from the compiler."""

import contextlib
import dataclasses
import functools
import logging
import os
import pickle
import secrets
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxmcad.programs import clock, disk
from jaxmcad.programs.names import name_of_program

# XLA's options on a CPU. The first compiles in two thirds of the usual time, and runs about as fast.
QUICK = (("xla_backend_optimization_level", 1), ("xla_cpu_use_fusion_emitters", False))
QUICKEST = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_MOST_IN_MEMORY = 64

Options = tuple[tuple[str, Any], ...]
log = logging.getLogger(__name__)
_in_memory: dict[str, jax.stages.Compiled] = {}
_trace_context = jax.make_user_context()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is a constant to the compiler."""

    value: Any


class Programs:
    """The programs of one job. Those with a user's code in them are traced anew for each job, and end with it."""

    def __init__(self) -> None:
        self._found: dict[Any, jax.stages.Compiled] = {}
        self._locks: dict[Any, threading.Lock] = {}
        self._token = object()

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, ()

    def run(self, function: Callable[..., Any], *arguments: Any, options: Options = QUICK) -> Any:
        """`jax.jit(function)(*arguments)` on the default device, from NumPy arrays to NumPy arrays."""
        key, leaves = self.find(function, arguments, options)
        try:
            return jax.tree.map(np.asarray, self._found[key](*leaves))
        except jax.errors.JaxRuntimeError:
            # An entry on the disk can be whole and yet not run, as when it came from JAX's own cache.
            if name_of_program(*key) is None:
                raise
        with clock.paused():
            self._found[key] = self._obtain(key[0], key[1], afresh=True)
        return jax.tree.map(np.asarray, self._found[key](*leaves))

    def find(self, function: Callable[..., Any], arguments: tuple[Any, ...], options: Options = QUICK) -> Any:
        """Get the program ready. Returns its key, and the flat arguments to call it with."""
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype).name) for leaf in leaves)
        key = (function, structure, shapes, options), default_device()
        if key not in self._found:
            with clock.paused(), self._locks.setdefault(key, threading.Lock()):
                if key not in self._found:
                    self._found[key] = self._obtain(*key)
        return key, leaves

    def map(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], width: int) -> Iterator[Any]:
        """`run` for each tuple of arguments. A CPU is faster one at a time, an accelerator `width` side by side."""
        if width == 1:
            yield from (self.run(function, *arguments) for arguments in calls)
            return
        calls = list(calls)
        stacked = jax.tree.map(lambda *each: np.stack(each), *calls, *calls[:1] * (width - len(calls)))
        results = self.run(_side_by_side, Static(function), stacked)
        yield from (jax.tree.map(lambda each, index=index: each[index], results) for index in range(len(calls)))

    def _obtain(self, description: tuple[Any, ...], device: Any, afresh: bool = False) -> jax.stages.Compiled:
        name = name_of_program(description, device)
        if name is None:
            with _trace_context(self._token):  # Or JAX would reuse the trace of a function whose weights have changed.
                return _compile(description, device, "users")
        program = None if afresh else _in_memory.pop(name, None) or _load(name, device)
        # What comes from JAX's cache cannot be written out again, so its label keeps a program apart from all others.
        program = program or _store(name, _compile(description, device, secrets.token_hex(8) if afresh else name[:16]))
        _in_memory[name] = program
        for oldest in list(_in_memory)[:-_MOST_IN_MEMORY]:
            _in_memory.pop(oldest, None)
        return program


def default_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def _side_by_side(function: Static, stacked: tuple[Any, ...]) -> Any:
    return jax.vmap(function.value)(*stacked)


def _compile(description: tuple[Any, ...], device: Any, label: str) -> jax.stages.Compiled:
    function, structure, shapes, options = description
    log.info("Compiling for these sizes; later runs will start sooner.")
    sharding = jax.sharding.SingleDeviceSharding(device)

    def flat(*leaves: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = f"jaxmcad_{label}"
    lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes))
    chosen = {name: value for name, value in options if name not in os.getenv("XLA_FLAGS", "")}
    if chosen and device.platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # Options come and go between XLA's versions.
            return lowered.compile(chosen)
    return lowered.compile()


def _store(name: str, program: jax.stages.Compiled) -> jax.stages.Compiled:
    with contextlib.suppress(Exception):  # Not every back end can write its programs out.
        code, inputs, outputs = serialize_executable.serialize(program)
        # The structure of an Equinox module does not survive pickling, but the module itself does.
        example = jax.tree.unflatten(outputs, range(outputs.num_leaves))
        disk.write(name, zlib.compress(pickle.dumps((code, inputs, example)), 1))
    return program


def _load(name: str, device: Any) -> jax.stages.Compiled | None:
    with contextlib.suppress(Exception):
        if (content := disk.read(name)) is not None:
            _load_lapack()
            code, inputs, example = pickle.loads(zlib.decompress(content))
            parts = code, inputs, jax.tree.structure(example)
            return serialize_executable.deserialize_and_load(*parts, backend=device.client, execution_devices=[device])
    return None


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it lowers a factorisation. A program that calls one before that crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
