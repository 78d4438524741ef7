"""What a script has replaced in this package or in JAX. The source files do not show that, but programs hold it."""

import operator
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

# The parts of JAX that our programs are built from, with their submodules.
_OF_JAX = re.compile(r"jax(\.(lax|nn|numpy|random|scipy)(\.\w+)*)?")
_NEVER_TRACED = ("files", "plots", "programs", "studies.storage", "studies.workers", "version")
_MISSING = object()

Namespace = Mapping[Any, Any]
_noted: dict[str, tuple[Namespace, Namespace]] = {}  # Each one as it is now, and a copy of it as it was imported.


def take_note() -> None:
    """Remember the modules that have been imported since the last call, while no script can have changed them."""
    for name, module in list(sys.modules.items()):
        is_ours = name.startswith("jaxmcad.") and not name.removeprefix("jaxmcad.").startswith(_NEVER_TRACED)
        if is_ours or _OF_JAX.fullmatch(name):
            for owner, namespace in _namespaces(module):
                _noted.setdefault(owner, (namespace, dict(namespace)))


def patched_names() -> list[str]:
    """The functions, methods and constants that have been replaced, added or removed."""
    return [
        f"{owner}.{name}"
        for owner, (now, before) in list(_noted.items())
        if len(now) != len(before) or not all(map(operator.is_, now.values(), before.values()))
        for name in {**before, **now}
        if now.get(name, _MISSING) is not before.get(name, _MISSING) and not _is_pythons(owner, name, now.get(name))
    ]


def _namespaces(module: types.ModuleType) -> Iterator[tuple[str, Namespace]]:
    """That of the module. For one of ours, also those of its classes, and its tables of constants."""
    yield module.__name__, module.__dict__
    if _OF_JAX.fullmatch(module.__name__):
        return
    for name, value in module.__dict__.items():
        if isinstance(value, type) and value.__module__ == module.__name__:
            yield f"{module.__name__}.{name}", value.__dict__
        elif isinstance(value, dict) and name.isupper():
            yield f"{module.__name__}.{name}", value


def _is_pythons(owner: str, name: Any, value: Any) -> bool:
    """Python itself adds a package's submodules, and records such as `__warningregistry__`."""
    if isinstance(value, types.ModuleType):
        return value.__name__ == f"{owner}.{name}"
    return str(name).startswith("__") and not callable(value)
