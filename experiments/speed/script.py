"""The study that a careful student would write: NumPy draws, Numba solves, and a process on every core.

It shares no code with jaxmcad. Its instances have the same law as ours, but they are other draws.
"""

import multiprocessing
import os
from typing import Any

import numpy as np

from experiments.speed import baseline, one_station

Array = np.ndarray
SIXTHS = np.exp(1j * np.pi / 3 * np.arange(6))


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def one_cell(rng: np.random.Generator, D: int, K: int, L: int, M: int) -> tuple[Array, Array]:
    """QPSK signatures, and unknown powers from -15 to 0 dB. Returns the estimate and the active devices."""
    S, on = np.exp(1j * np.pi / 2 * (rng.integers(0, 4, (L, D)) + 0.5)), rng.permutation(D)[:K]
    Y = (S[:, on] * 10 ** rng.uniform(-0.75, 0, K)) @ gaussian(rng, K, M) + gaussian(rng, L, M)
    return one_station.coordinate_descent(S, Y), on


def seven_cells(rng: np.random.Generator, N: int, K: int, L: int, M: int) -> tuple[Array, Array]:
    """The paper's network. Lengths are in cell radii, and a hexagon is three rhombi."""
    stations, images = np.sqrt(3) * np.r_[0, SIXTHS], np.sqrt(3) * np.r_[0, (2 + SIXTHS[1]) * SIXTHS]
    corners = SIXTHS[2 * rng.integers(0, 3, 7 * N)] * np.exp(1j * np.pi / 6)
    devices = stations.repeat(N) + corners * (rng.random(7 * N) + rng.random(7 * N) * SIXTHS[2])
    kilometres = 0.25 * abs(devices - stations[:, None] - images[:, None, None]).min(0)
    G, S = 10 ** ((23 - 128.1 + 99) / 10) * kilometres**-3.76, gaussian(rng, L, 7 * N)
    on = np.concatenate([cell * N + rng.permutation(N)[:K] for cell in range(7)])
    sigma = baseline.covariance(S, G, np.isin(np.arange(7 * N), on) * 1.0)
    Y = np.linalg.cholesky(sigma) @ gaussian(rng, 7, L, M)
    return baseline.algorithm_2(S, G, Y @ Y.conj().mT / M)[0], on


def top_k_miss(stations: int, sizes: tuple[int, ...], seed: Any) -> float:
    estimate, on = (one_cell if stations == 1 else seven_cells)(np.random.default_rng(seed), *sizes)
    return 1 - np.isin(np.argsort(-estimate)[: len(on)], on).mean()


def study(stations: int, points: list[tuple[int, ...]], trials: int, seed: int) -> list[float]:
    with multiprocessing.Pool(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None) as pool:
        jobs = ([(stations, sizes, (seed, trial)) for trial in range(trials)] for sizes in points)
        return [float(np.mean(pool.starmap(top_k_miss, each, chunksize=4))) for each in jobs]
