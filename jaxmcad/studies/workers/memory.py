"""How many trials a batch can hold, and how many batches can run at once."""

import numpy as np

from jaxmcad.likelihood.costs import table_bytes
from jaxmcad.scenarios.network import Sizes
from jaxmcad.studies.job import Job


def within_memory(job: Job, limit: float, available: float, cores: int, batch_size: int | None) -> Job:
    """The job with its number of threads and its batch size. On a CPU, results should arrive about every second."""
    sizes, channels = job.source.sizes, job.channels or bool(job.metrics)
    received = channels or bool(job.readers) or any(each.scores_are == "unknown" for each in job.detectors.values())
    # Y, and the true channels with each detector's estimates and a copy or two.
    signals = (
        16
        * sizes.stations
        * sizes.most
        * (received * sizes.length + channels * (3 + len(job.detectors)) * sizes.columns)
    )
    problem, workspace = _bytes_needed(job.padding(0, 1, False) or sizes)
    problem, limit, threads = problem + signals, min(limit, available), cores
    if job.side_by_side:
        size = np.clip(limit // (problem + workspace), 1, 256)
    else:
        certain = problem - signals * (not job.channels and not job.readers)  # The rest may never be drawn.
        threads = int(np.clip(limit // ((batch_size or 1) * certain + workspace), 1, cores))
        size = np.clip(min((limit / threads - workspace) // problem, 1e7 // (sizes.columns * sizes.length**2)), 1, 16)
    job = job._replace(threads=threads, batch_size=batch_size or int(size))
    require_memory(sizes, job.batch_size, available, job.side_by_side, signals * job.channels)
    return job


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
    stations, length, devices = sizes.stations, sizes.length, sizes.columns
    problem = 16 * length * devices + 8 * stations * devices + 48 * stations * length**2
    return problem, 48 * stations * length * (devices + 4 * length) + table_bytes(stations, devices, length)
