"""The time to a figure: whole studies, from a new process to their error rates, beside `script.py`."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time

# The stations, the values of (devices in a cell, active ones, L, M), and the trials at each point.
FIGURES = {
    "a quick look": (1, ([300], [20], [20], [16, 32, 64]), 100),
    "one station": (1, ([800], [30], [32, 38, 44, 50], [32]), 300),
    "seven cells": (7, ([200], [20], [20], [64, 96, 128]), 200),
}
QUICK = {"a quick look": (1, ([100], [5], [16], [16]), 30)}


def by_script(stations: int, values: tuple[list[int], ...], trials: int, seed: int) -> list[float]:
    from experiments.speed import script

    return script.study(stations, list(itertools.product(*values)), trials, seed)


def by_jaxmcad(stations: int, values: tuple[list[int], ...], trials: int, seed: int) -> list[float]:
    import jax

    import jaxmcad as mcad

    jax.config.update("jax_enable_x64", True)
    sizes = [each[0] for each in values]
    one_cell = {"snr_db": (-15, 0), "known_gains": False, "signatures": "qpsk"}
    scenario = mcad.SingleCell(*sizes, **one_cell) if stations == 1 else mcad.Scenario(*sizes)
    study = mcad.monte_carlo(
        scenario, trials=trials, seed=seed, sweep={"signature_length": values[2], "antennas": values[3]}
    )
    return [curve.top_k_miss.estimate for curve in study.curves]


def timed(side: str, figure: tuple, processes: int) -> tuple[list[float], list[float]]:
    """The seconds of each process, of which the first has empty caches, and the last one's top-K misses."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        environment |= {"XDG_CACHE_HOME": cache, "NUMBA_CACHE_DIR": cache}
        environment |= {"OPENBLAS_NUM_THREADS": "1"} if side == "by_script" else {}  # Its processes fill the cores.
        seconds = []
        for seed in range(processes):
            code, start = (
                f"from experiments.speed import figures; print(figures.{side}(*{figure}, {seed}))",
                time.perf_counter(),
            )
            output = subprocess.run(
                [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, check=True
            ).stdout
            seconds.append(time.perf_counter() - start)
    return seconds, json.loads(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that the script works")
    quick = parser.parse_args().quick
    print("| figure | seconds, first and again | the script's | speed over the script | top-K miss | the script's |")
    for name, figure in (QUICK if quick else FIGURES).items():
        (theirs, their_misses), (ours, misses) = (
            timed(side, figure, 2 - quick) for side in ("by_script", "by_jaxmcad")
        )
        speeds = [other / own for other, own in zip(theirs, ours, strict=True)]
        cells = (", ".join(f"{value:.3g}" for value in row) for row in (ours, theirs, speeds, misses, their_misses))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
