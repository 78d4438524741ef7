"""Running a function as a compiled program, which comes from memory, from the disk, or else from the compiler."""

import contextlib
import dataclasses
import functools
import logging
import pickle
import secrets
import threading
import weakref
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxmcad.programs import clock, disk, mappings
from jaxmcad.programs.names import name_of_program
from jaxmcad.programs.options import QUICK, Options, usable

_MOST_IN_MEMORY = 64

Key = tuple[tuple[Any, ...], Any]  # What is to be compiled, and for which device.
log = logging.getLogger(__name__)
_in_memory: dict[str, jax.stages.Compiled] = {}
_jobs: weakref.WeakSet["Programs"] = weakref.WeakSet()
_trace_context = jax.make_user_context()
# Python runs one thread at a time. If they take turns, the first program compiles while the second is traced.
_tracing = threading.RLock()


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
        _jobs.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, ()

    def run(self, function: Callable[..., Any], *arguments: Any, options: Options = QUICK) -> Any:
        """`jax.jit(function)(*arguments)` on the default device, from NumPy arrays to NumPy arrays."""
        key, leaves = _flattened(function, arguments, options)
        try:
            return jax.tree.map(np.asarray, self._program(key)(*leaves))
        except jax.errors.JaxRuntimeError:
            # An entry on the disk can be whole and yet not run, as when it came from JAX's own cache.
            if name_of_program(*key) is None:
                raise
        with clock.paused():
            program = self._found[key] = self._obtain(*key, afresh=True)
        return jax.tree.map(np.asarray, program(*leaves))

    def prepare(self, function: Callable[..., Any], *arguments: Any, options: Options = QUICK) -> None:
        """Get the program ready for arguments of these shapes, unless another thread has begun to."""
        key, _ = _flattened(function, arguments, options)
        if key not in self._locks:
            self._program(key)

    def free(self) -> None:
        self._found.clear()

    def _program(self, key: Key) -> jax.stages.Compiled:
        program = self._found.get(key)
        if program is None:
            with clock.paused(), self._locks.setdefault(key, threading.Lock()):
                program = self._found[key] = self._found.get(key) or self._obtain(*key)
        return program

    def _obtain(self, description: tuple[Any, ...], device: Any, afresh: bool = False) -> jax.stages.Compiled:
        name = name_of_program(description, device)
        if name is None:
            with _trace_context(self._token):  # Or JAX would reuse the trace of a function whose weights have changed.
                return _compile(description, device, "users")
        program = None if afresh else _in_memory.pop(name, None) or _load(name, device)
        if program is None:
            # What comes from JAX's cache cannot be written out again, so a label keeps a program apart from all others.
            label = secrets.token_hex(8) if afresh else name[:16]
            with _trace_context("unpatched"):  # Or JAX could reuse a trace from when a script's patch was in place.
                program = _store(name, _compile(description, device, label))
        _in_memory[name] = program
        for oldest in list(_in_memory)[:-_MOST_IN_MEMORY]:
            _in_memory.pop(oldest, None)
        return program


def traced_anew() -> contextlib.AbstractContextManager[None]:
    """Inside this, JAX reuses no trace that it made before."""
    return _trace_context(object())


def _free_all() -> None:
    _in_memory.clear()
    for programs in list(_jobs):
        programs.free()


mappings.when_short(_free_all)


def _flattened(function: Callable[..., Any], arguments: tuple[Any, ...], options: Options) -> tuple[Key, list[Any]]:
    """The program's key, and the arrays to call it with."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]
    shapes = tuple((leaf.shape, _type_in_program(leaf)) for leaf in leaves)
    return ((function, structure, shapes, options), default_device()), leaves


def _type_in_program(array: np.ndarray) -> str:
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    if dtype != array.dtype and dtype.kind in "iu" and (array.astype(dtype) != array).any():  # JAX would wrap it round.
        raise ValueError(f"The whole number {abs(array).max()} does not fit in 32 bits: switch jax_enable_x64 on.")
    return dtype.name


def default_device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def _compile(description: tuple[Any, ...], device: Any, label: str) -> jax.stages.Compiled:
    function, structure, shapes, options = description
    log.info("Compiling for these sizes; later runs will start sooner.")
    mappings.make_room()
    sharding = jax.sharding.make_single_device_sharding(device)

    def flat(*leaves: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = f"jaxmcad_{label}"
    with _tracing:
        lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes))
    return lowered.compile(usable(options, device.platform))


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
            mappings.make_room()
            _load_lapack()
            code, inputs, example = pickle.loads(zlib.decompress(content))
            parts = code, inputs, jax.tree.structure(example)
            return serialize_executable.deserialize_and_load(*parts, backend=device.client, execution_devices=[device])
    return None


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it lowers a factorisation. A program that calls one before that crashes.

    This can go once `deserialize_and_load` finds them itself, which it does not in JAX 0.12.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
