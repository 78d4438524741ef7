"""How many trials a batch can hold, and how many batches can run at once."""

import numpy as np

from jaxmcad.likelihood.costs import table_bytes
from jaxmcad.scenarios.network import Sizes


def signal_bytes(sizes: Sizes, received: bool, channels: bool) -> int:
    """For one trial: Y, and the true and the estimated channels with a copy of each."""
    return 16 * sizes.stations * int(np.max(sizes.antennas)) * (received * sizes.length + channels * 4 * sizes.devices)


def share_memory(
    sizes: Sizes, signals: int, limit: float, cores: int, batch_size: int | None, side_by_side: bool
) -> tuple[int, int]:
    """The number of threads and the batch size. On a CPU, results should also arrive about every second."""
    problem, workspace = _bytes_needed(sizes)
    problem += signals
    if side_by_side:
        return cores, batch_size or int(np.clip(limit // (problem + workspace), 1, 256))
    threads = int(np.clip(limit // ((batch_size or 1) * problem + workspace), 1, cores))
    fitting = min((limit / threads - workspace) // problem, 1e7 // (sizes.devices * sizes.length**2))
    return threads, batch_size or int(np.clip(fitting, 1, 16))


def require_memory(sizes: Sizes, batch_size: int, available: float, side_by_side: bool, signals: int = 0) -> None:
    problem, workspace = _bytes_needed(sizes)
    needed = batch_size * (problem + signals) + workspace * (batch_size if side_by_side else 1)
    if needed > available:
        raise ValueError(
            f"scenario needs about {needed / 1e9:.3g} GB of memory at batch_size {batch_size}, "
            f"but a worker has {available / 1e9:.3g} GB."
        )


def _bytes_needed(sizes: Sizes) -> tuple[int, int]:
    """Rough sizes, in float64, of one problem and of the workspace that solves it."""
    stations, length, devices = sizes.stations, sizes.length, sizes.devices
    problem = 16 * length * devices + 8 * stations * devices + 48 * stations * length**2
    return problem, 48 * stations * length * (devices + 4 * length) + table_bytes(stations, devices, length)
