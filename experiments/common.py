"""What the experiments share: float64, their flags, a stopwatch, and where pictures go."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmcad as mcad
from jaxmcad.plots import style

jax.config.update("jax_enable_x64", True)


def flags(description: str | None, **counts: int) -> argparse.Namespace:
    """`counts` become integer flags with these defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that the script works")
    parser.add_argument("--folder", type=Path, default=Path("results"), help="for pictures (default: results)")
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"(default: {default})")
    parsed = parser.parse_args()
    parsed.folder.mkdir(parents=True, exist_ok=True)
    return parsed


def once(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The better of two runs, since the first can meet threads left spinning; a long run is not repeated."""
    seconds, result = once(function, *arguments)
    return (min(seconds, once(function, *arguments)[0]) if seconds < 4 else seconds), result


def spread(values: Any, digits: int = 1) -> str:
    return f"{np.median(values):.{digits}f} ({np.min(values):.{digits}f} to {np.max(values):.{digits}f})"


def value_and_gradient(problem: mcad.Problem) -> Any:
    return jax.value_and_grad(lambda problem: (mcad.solve(problem).activity ** 2).sum())(problem)


def panels(count: int = 1) -> tuple[Any, Any]:
    """Each is like a figure of the library's own, and as wide as a column."""
    import matplotlib.figure  # Here, so that it does not count in a measure of memory.

    matplotlib.rcParams.update({"font.size": 8, "axes.titlesize": 8})
    width, height = style.COLUMN
    figure = matplotlib.figure.Figure(figsize=(width * count, height + 0.9), layout="constrained")
    return figure, figure.subplots(1, count)


def line(colour: int, dashes: int = 0) -> dict[str, Any]:
    """The library's style for a line that an experiment draws itself."""
    return style.style_of(colour, dashes)


def save(figure: Any, path: Path) -> None:
    for ax in figure.axes:
        style.finished(ax)
    figure.savefig(path, dpi=160)
    print(f"Wrote {path}")
