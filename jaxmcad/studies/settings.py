"""A study's settings as plain values, and how those in a file are compared with today's."""

import dataclasses
import hashlib
import json
import numbers
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmcad.detector import Detector
from jaxmcad.detectors.functions import definition
from jaxmcad.detectors.names import Choice

CODE = "code"  # Stands for what only a run can compare.
_DIGEST = r"(?<=[ =])[0-9a-f]{12}(?=[,)]|$)"


def as_plain(value: Any) -> Any:
    """`value` as JSON holds it. A large array becomes its shape and digest, and an object its name and a label."""
    if isinstance(value, Mapping):
        return {str(name): as_plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(each) for each in value]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    elif hasattr(type(value), "detach") and hasattr(type(value), "cpu"):  # A PyTorch tensor.
        value = value.detach().cpu().tolist()
    array = np.asarray(value if hasattr(type(value), "__array__") or isinstance(value, numbers.Number | list) else None)
    if array.dtype.kind not in "biufc":
        return f"{definition(value).__name__} {_label(value)}"
    if array.size <= 32 and not np.iscomplexobj(array):
        return array.tolist()
    return f"array{array.shape} {hashlib.sha256(array.astype(complex).tobytes()).hexdigest()[:12]}"


def _label(value: Any) -> str:
    """It tells the objects in one sweep apart. It is never compared with a file's."""
    state: Any = value, getattr(value, "__dict__", None)
    if code := getattr(function := definition(value), "__code__", None):
        state = state, list(code.co_positions()), function.__defaults__, function.__closure__
    return hashlib.sha256(repr(state).encode()).hexdigest()[:12]


def describe(choice: Choice) -> str:
    """One of our detectors with the options that are not at their defaults, so that a new option changes nothing."""
    if isinstance(choice, str):
        return choice
    if not (isinstance(choice, Detector) and type(choice).__module__.startswith("jaxmcad.")):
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
    return f"{kind}({', '.join(each for each in options[:-1].split(', ') if each not in defaults)})"


def differences(stored: Mapping[str, Any], given: Mapping[str, Any], scenario: Any, named: Mapping[str, Choice]) -> Any:
    """In words. An option that the file is too old to hold counts as being at its default."""
    fields = [field for field in dataclasses.fields(scenario) if field.default is not dataclasses.MISSING]
    stored = as_plain({field.name: field.default for field in fields if field.name in given}) | dict(stored)
    pairs = {name: (stored.get(name), given.get(name)) for name in {**stored, **given} if name != "scenario_code"}
    old, new = (dict(each or ()) for each in pairs["solver"])
    if list(old) == list(new):
        del pairs["solver"]
        pairs |= {f"detector {name!r}": (_as_described_today(old[name], named[name]), new[name]) for name in old}

    def text(value: Any) -> str:  # As text, NaN equals NaN.
        return re.sub(r'"([\w<>]+) [0-9a-f]{12}"', r'"\1"', json.dumps(value))

    return [f"{name} is {a} there and {b} here" for name, (a, b) in pairs.items() if a != b and text(a) != text(b)]
