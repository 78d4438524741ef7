"""Digests of functions and objects, by their code and the values that they capture, the same in any process.

The user's code is read instruction by instruction. A library's counts by its name and by the values it was built with,
so that upgrading the library changes nothing.
"""

import bisect
import dis
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

# These, and the difference between a method and an attribute, vary with the lines around a function.
_IDLE_INSTRUCTIONS = {"EXTENDED_ARG", "NOP", "PUSH_NULL"}


def digest(value: Any, package: str = "") -> str:
    """`package` counts as the user's code, even if it is installed like a library."""
    return _Reader(package).read(value)[:12]


def as_plain(value: Any) -> Any:
    """`value` as JSON holds it. A large array becomes its shape and digest, and an object its name and digest."""
    if isinstance(value, Mapping):
        return {str(name): as_plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if value is None or isinstance(value, str):
        return value
    array = _as_array(value)
    if array is None or array.dtype.kind not in "biufc":
        return f"{name_of(value)} {digest(value)}"
    if array.size <= 32 and not np.iscomplexobj(array):
        return array.tolist()
    return f"array{array.shape} {hashlib.sha256(array.astype(complex).tobytes()).hexdigest()[:12]}"


def definition(value: Any) -> Any:
    """The function or class that `value` comes from."""
    value = inspect.unwrap(value)
    if isinstance(value, functools.partial):
        return definition(value.func)
    return value if hasattr(value, "__name__") else type(value)


def name_of(value: Any) -> str:
    return str(definition(value).__name__)


def package_of(value: Any) -> str:
    return str(getattr(definition(value), "__module__", "")).partition(".")[0]


def is_library(module: str) -> bool:
    """Whether this module came with Python or was installed."""
    if module.partition(".")[0] in ("jaxmcad", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    if module == "__main__" or not file:
        return False
    return file.startswith(sysconfig.get_path("stdlib") + os.sep) or "-packages" + os.sep in file


class _Reader:
    def __init__(self, package: str) -> None:
        self.package = package
        self.known: dict[int, tuple[Any, str]] = {}  # Holding each value keeps its id from being used again.

    def read(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if id(value) not in self.known:
            self.known[id(value)] = value, "itself"
            total = hashlib.sha256()
            try:
                for part in [value] if isinstance(value, bytes) else self.parts(value):
                    total.update(part if isinstance(part, bytes) else self.read(part).encode())
            except Exception:  # A lock or an open file shows nothing but its type.
                total.update(type(value).__name__.encode())
            self.known[id(value)] = value, total.hexdigest()
        return self.known[id(value)][1]

    def is_users(self, module: Any) -> bool:
        return str(module).partition(".")[0] == self.package != "jaxmcad" or not is_library(str(module))

    def parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (list, tuple, dict, set, frozenset):
            yield type(value).__name__
            items = value.items() if isinstance(value, dict) else value
            yield from sorted(map(self.read, items)) if isinstance(value, set | frozenset) else items
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, types.CodeType):
            yield from (value.co_varnames[: value.co_argcount], *_instructions(value))
        elif self.is_named_by_library(value):
            yield from (package_of(value), value.__name__)
        elif isinstance(value, types.FunctionType):
            yield from self.function_parts(value)
        elif isinstance(value, type):
            members = {n: m for n, m in vars(value).items() if not n.startswith("__") or inspect.isfunction(m)}
            yield from (value.__name__, value.__bases__, dict(sorted(members.items())))
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, property | functools.cached_property):
            yield value.fget if isinstance(value, property) else value.func
        else:
            yield from self.object_parts(value)

    def is_named_by_library(self, value: Any) -> bool:
        module = getattr(value, "__module__", None)
        found = getattr(sys.modules.get(str(module)), str(getattr(value, "__name__", "")), None)
        return (found is value or isinstance(value, type)) and not self.is_users(module)

    def function_parts(self, function: types.FunctionType) -> Iterator[Any]:
        code, scope = function.__code__, function.__globals__
        captured = dict(zip(code.co_freevars, map(_contents, function.__closure__ or ()), strict=True))
        yield from (function.__defaults__, function.__kwdefaults__)
        if not self.is_users(scope.get("__name__")):
            yield from (code.co_qualname, captured)
            return
        used = list(_names(code))
        captured |= {name: scope[name] for action, name in used if action != "LOAD_ATTR" and name in scope}
        yield from (code, captured, vars(function))
        modules = [each for each in captured.values() if isinstance(each, types.ModuleType)]
        for module in modules:  # Of the user's other files, what this function may look up in them.
            if self.is_users(module.__name__):
                members = {name: vars(module)[name] for _, name in used if name in vars(module)}
                modules += [each for each in members.values() if inspect.ismodule(each) and each not in modules]
                yield members

    def object_parts(self, value: Any) -> Iterator[Any]:
        if (array := _as_array(value)) is not None:
            yield from (str(array.dtype), array.shape, array.tolist() if array.dtype.hasobject else array.tobytes())
        elif hasattr(value, "__wrapped__") and not self.is_users(type(value).__module__):
            yield value.__wrapped__  # Such as by `jax.jit`.
        else:
            state = value.__reduce_ex__(4)
            yield type(value)
            yield from (list(part) if isinstance(part, Iterator) else part for part in state)


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """What the code does, whatever its file, lines, comments and docstring."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _IDLE_INSTRUCTIONS]
    offsets = [step.offset for step in steps]
    for step in steps:
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        jumps = step.opcode in dis.hasjrel
        yield step.opname.replace("METHOD", "ATTR"), bisect.bisect_left(offsets, argument) if jumps else argument


def _names(code: types.CodeType) -> Iterator[tuple[str, str]]:
    for action, argument in _instructions(code):
        if isinstance(argument, types.CodeType):
            yield from _names(argument)
        elif action in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR"):
            yield action, argument


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not yet assigned.
        return None


def _as_array(value: Any) -> np.ndarray | None:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    elif hasattr(type(value), "detach") and hasattr(type(value), "cpu"):  # A PyTorch tensor.
        value = value.detach().cpu()
    return np.asarray(value) if hasattr(type(value), "__array__") or isinstance(value, int | float | complex) else None
