"""How a result shows its values, as on the last line of a notebook's cell."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np


def with_values(result: Any) -> str:
    """A line for each field of a dataclass. Long arrays are cut in the middle."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name!r}: {text(each)}" for name, each in value.items()) + "}"
        if isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer):
            return np.array2string(np.asarray(value), precision=4, threshold=12, separator=", ")
        return repr(value)

    shown = {field.name: getattr(result, field.name) for field in dataclasses.fields(result) if field.repr}
    lines = (f"{name}={text(value)}," for name, value in shown.items() if value is not None)
    return f"{type(result).__name__}(\n{textwrap.indent(chr(10).join(lines), '    ')}\n)"
