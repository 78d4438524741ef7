"""Rough sizes in bytes, in float64, of what one trial holds."""

import math

from jaxmcad.fields import CORRELATION, MEAN, why_not_stacked
from jaxmcad.likelihood.costs import table_bytes
from jaxmcad.scenarios.facts import Sizes


def of_problem(sizes: Sizes) -> int:
    stations, length, columns = sizes.stations, sizes.length, sizes.columns
    others = sizes.extra_bytes + sizes.holds_signal * of_received(sizes)
    others += sum(16 * math.prod(sizes.shape_of(axes)) for _, axes in sizes.fields)
    return 16 * length * columns + 8 * stations * columns + 48 * stations * length**2 + others


def of_received(sizes: Sizes) -> int:
    return 16 * sizes.stations * sizes.length * sizes.most


def of_channels(sizes: Sizes) -> int:
    return 16 * math.prod(sizes.true_channel_shape)


def of_workspace(sizes: Sizes) -> int:
    """What a solve needs beside its problem."""
    stations, length, columns = sizes.stations, sizes.length, sizes.columns
    of_taps = 48 * stations * length * (columns * max(sizes.taps, 1) + 4 * length)
    # The matrices of stacked antennas, and the blocks that go with each link.
    is_stacked = sizes.has(CORRELATION) and not why_not_stacked(sizes.signal_shape, dict(sizes.fields))
    of_taps += is_stacked * stations * sizes.most**2 * (250 * length**2 + 150 * columns)
    return of_taps + 3 * sizes.has(MEAN) * of_channels(sizes) + table_bytes(stations, columns, length)


def require_memory(needed: float, batch_size: int, available: float) -> None:
    if needed > available:
        raise ValueError(
            f"scenario needs about {needed / 1e9:.3g} GB of memory at batch_size {batch_size}, "
            f"but a worker has {available / 1e9:.3g} GB."
        )
