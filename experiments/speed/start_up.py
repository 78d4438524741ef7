"""Seconds for `jaxmcad detect` on the file that `jaxmcad sample` writes, from a new process to its exit."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--against", type=Path, metavar="FOLDER", help="a checkout of another commit, to take turns with")
parser.add_argument("--runs", type=int, default=5, help="(default: 5)")
parser.add_argument("--quick", action="store_true", help="a tiny run, to check that the script works")
flags = parser.parse_args()
checkouts = {"this": Path(__file__).parents[2]} | ({"other": flags.against} if flags.against else {})
tiny = ["--devices-per-cell=30", "--active-per-cell=3", "--signature-length=8"] * flags.quick
answers: set[bytes] = set()


def seconds(checkout: Path, folder: str, cache: str, *arguments: str) -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "PYTHON"))}
    if flags.against:  # Both checkouts get bytecode, as an installation has.
        environment["PYTHONPYCACHEPREFIX"] = os.path.join(folder, "bytecode")
    environment |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": os.path.join(folder, cache)}
    command, start = [sys.executable, "-m", "jaxmcad", *arguments], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE)
    answers.update([done.stdout] if arguments[0] == "detect" else [])
    return time.perf_counter() - start


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.2f} ({values.min():.2f} to {values.max():.2f})"


times = np.zeros((2, len(checkouts), 1 if flags.quick else flags.runs))
with tempfile.TemporaryDirectory() as folder:
    seconds(checkouts["this"], folder, "sample", "sample", "data.npz", *tiny)
    for checkout in () if flags.quick else checkouts.values():
        seconds(checkout, folder, "unmeasured", "detect", "data.npz")
    for run in range(times.shape[2]):
        for index, (name, checkout) in enumerate(checkouts.items()):
            times[:, index, run] = [seconds(checkout, folder, f"{name}{run}", "detect", "data.npz") for _ in range(2)]

columns = [f"{name}, s" for name in checkouts] + ["other over this"] * (len(checkouts) - 1)
print("| cache |", " | ".join(columns), "|\n|---|" + "---|" * len(columns))
for cache, rows in zip(("empty", "warm"), times, strict=True):
    print(f"| {cache} |", " | ".join(map(spread, [*rows, *rows[1:] / rows[0]])), "|")
print(f"The runs printed {len(answers)} different answer(s).")
