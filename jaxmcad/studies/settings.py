"""A study's settings as plain values, and how those in a file are compared with today's."""

import dataclasses
import hashlib
import json
import math
import numbers
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmcad.detector import Detector
from jaxmcad.detectors.functions import definition
from jaxmcad.detectors.names import Choice
from jaxmcad.version import is_built_in

CODE = "code"  # Stands for what only a run can compare.
TOL_OF = "the tolerance of detector "  # A name follows. Files of version 0.3.0 do not have this setting.
_DIGEST = r"(?<=[ =])[0-9a-f]{12}(?=[,)]|$)"
_ARRAY = r'"(array\([\d, ]*\)) ([0-9a-f]{12})"'
_OBJECT = r'"(?:Posix|Windows)?([\w<>]+) [0-9a-f]{12}"'  # A path's class is named after the system.
_ROUNDING_64, _ROUNDING_32 = 1e-12, 2e-6  # Relative. A power such as 10 ** x magnifies the rounding of x.


def as_plain(value: Any) -> Any:
    """`value` as JSON holds it. A large array becomes its shape and digest, and an object its name and a label."""
    if isinstance(value, Mapping):
        return {str(name): as_plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if value is None or isinstance(value, str):
        return value
    array = _as_array(value)
    if array is None:
        return f"{definition(value).__name__} {_label(value)}"
    if _is_small(array):
        return array.tolist()
    return f"array{array.shape} {hashlib.sha256(array.astype('<c16').tobytes()).hexdigest()[:12]}"


def digested(value: Any) -> Iterator[np.ndarray]:
    """The arrays in `value` of which `as_plain` keeps only a digest."""
    if isinstance(value, Mapping):
        value = [value[name] for name in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        for each in value:
            yield from digested(each)
        return
    array = _as_array(value)
    if array is not None and not _is_small(array):
        yield array


def _as_array(value: Any) -> np.ndarray | None:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    elif hasattr(type(value), "detach") and hasattr(type(value), "cpu"):  # A PyTorch tensor.
        value = value.detach().cpu().tolist()
    array = np.asarray(value if hasattr(type(value), "__array__") or isinstance(value, numbers.Number | list) else None)
    return array if array.dtype.kind in "biufc" else None


def _is_small(array: np.ndarray) -> bool:
    return array.size <= 32 and not np.iscomplexobj(array)


def _label(value: Any) -> str:
    """It tells the objects in one sweep apart. A resume never compares it with a file's."""
    function = definition(value)
    state: Any = value, getattr(value, "__dict__", None)
    code = getattr(function, "__code__", None)
    is_written = code or isinstance(value, type)
    if is_written and getattr(sys.modules.get(function.__module__), function.__name__, None) is value:
        state = function.__module__, function.__name__  # With no address in it, it is the same in another process.
    elif code:
        state = state, list(code.co_positions()), function.__defaults__, function.__closure__
    return hashlib.sha256(repr(state).encode()).hexdigest()[:12]


def alike(first: Any, second: Any) -> bool:
    """Whether two plain values are equal, apart from the last bits in which two processors' results differ."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(alike(first[name], second[name]) for name in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(alike, first, second))
    if {type(first), type(second)} not in ({float}, {float, int}):
        return bool(first == second)
    with np.errstate(over="ignore"):
        single = all(float(np.float32(each)) == each for each in (first, second))
    close = math.isclose(first, second, rel_tol=_ROUNDING_32 if single else _ROUNDING_64)
    return close or math.isnan(first) and math.isnan(second)


def describe(choice: Choice) -> str:
    """One of our detectors with the options that are not at their defaults, so that a new option changes nothing."""
    if isinstance(choice, str):
        return choice
    if not (isinstance(choice, Detector) and is_built_in(choice)):
        return CODE
    options = []
    for field in dataclasses.fields(choice):
        value = getattr(choice, field.name)
        plain = isinstance(value, numbers.Number | str | None)
        if not (value == field.default if plain else value is field.default):
            options.append(f"{field.name}={value if plain else CODE}")
    return f"{type(choice).__name__}({', '.join(options)})"


def _as_described_today(stored: str, choice: Choice) -> str:
    """Formats 1 and 2 hold every option, and digests of the user's code. Format 1 spells a user's subclass out too."""
    kind, bracket, options = re.sub(_DIGEST, CODE, stored).partition("(")
    if kind == f"{CODE} {CODE}" or kind == type(choice).__name__ and describe(choice) == CODE:
        return CODE
    if not bracket or not isinstance(choice, Detector):
        return stored
    defaults = {f"{field.name}={field.default}" for field in dataclasses.fields(choice)} | {"schedule=paper", ""}
    kept = (each for each in options[:-1].split(", ") if not any(_read_alike(each, other) for other in defaults))
    return f"{kind}({', '.join(kept)})"


def _read_alike(first: str, second: str) -> bool:
    """`alike` for two descriptions, whose numbers are text."""

    def words(text: str) -> list[Any]:
        parts = re.split(r"(?<==)(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)(?=[,)]|$)", text)
        return [json.loads(part) if index % 2 else part for index, part in enumerate(parts)]

    return alike(words(first), words(second))


def differences(
    stored: Mapping[str, Any], given: Mapping[str, Any], defaults: Mapping[str, Any], named: Mapping[str, Choice]
) -> list[str]:
    """In words. An option that the file is too old to hold counts as being at its default.

    Objects and the values of large arrays are left to the first trials, since rounding alone changes a digest.
    """
    assumed = {name: value for name, value in defaults.items() if name in given}
    assumed |= {name: value for name, value in given.items() if name.startswith(TOL_OF)}
    stored = as_plain(assumed) | dict(stored)
    pairs = {name: (stored.get(name), given.get(name)) for name in {**stored, **given} if name != "scenario_code"}
    old, new = (dict(each or ()) for each in pairs["solver"])
    if list(old) == list(new):
        del pairs["solver"]
        for name in old:
            texts = [_as_described_today(each[name], named[name]) for each in (old, new)]
            if not _read_alike(*texts):
                pairs[f"detector {name!r}"] = texts[0], new[name]

    def bare(value: Any) -> Any:
        return json.loads(re.sub(_OBJECT, r'"\1"', re.sub(_ARRAY, r'"\1"', json.dumps(value))))

    return [f"{name} is {a} there and {b} here" for name, (a, b) in pairs.items() if not alike(bare(a), bare(b))]


def with_other_digests(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """The settings in which a large array has changed, if only in a last bit."""

    def digests(value: Any) -> list[Any]:
        return re.findall(_ARRAY, json.dumps(value, sort_keys=True))

    return [name for name in given if name in stored and digests(stored[name]) != digests(given[name])]
