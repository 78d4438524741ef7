"""The name under which a program is kept: a digest of everything that tracing and compiling depend on."""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

from jaxmcad import version
from jaxmcad.programs.patches import patched_names

_VERSIONED = ("jaxmcad", "jax", "jaxlib", "equinox", "numpy", "builtins")  # Their code is known by their versions.


def name_of_program(description: Any, device: Any) -> str | None:
    """None if `description` refers to a user's code, whose changes we cannot see, or if a script has patched ours."""
    described = _as_bytes(description)
    if described is None or patched_names():
        return None
    versions = version.SOURCE_DIGEST, sys.version, [each.__version__ for each in (jax, jaxlib, eqx, np)]
    machine = _processor(), device.id, device.device_kind, device.client.platform_version, jax.device_count()
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if _matters(name))
    return hashlib.sha256(described + repr((versions, machine, settings, os.getenv("XLA_FLAGS"))).encode()).hexdigest()


def is_our_code(tree: Any) -> bool:
    """Whether a pytree is made of this package's classes and functions alone."""
    return _as_bytes(jax.tree.structure(tree)) is not None


class _OurPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        named = value if isinstance(value, type | types.FunctionType) else type(value)
        if named.__module__.partition(".")[0] not in _VERSIONED:
            raise pickle.PicklingError
        return NotImplemented


def _as_bytes(description: Any) -> bytes | None:
    pickler = _OurPickler(buffer := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whether or not they are the same object.
    try:
        pickler.dump(description)
    except Exception:
        return None
    return buffer.getvalue()


def _matters(setting: str) -> bool:
    return "cache" not in setting and "log" not in setting and setting != "jax_default_device"


@functools.cache
def _processor() -> str:
    """A cluster's nodes may share a home folder, and a program may use instructions that another node lacks."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    return repr(features or (platform.node(), platform.machine(), platform.processor()))
