"""The paper's figure 1: mean time of each solver against the devices per cell."""

import numpy as np

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=200, sizes=10)
sizes, trials = ([30], 2) if flags.quick else (np.linspace(100, 1000, flags.sizes).round(-1).astype(int), flags.trials)
solvers = [mcad.CoordinateDescent(), mcad.ActiveSet(), mcad.FisherScoring()]

times: dict[str, list[float]] = {}
for devices in sizes:
    # The paper gives L = 15 and 45 at the two ends. The K that can be detected grows as L², so L² is linear between.
    length = round(np.sqrt(15**2 + (45**2 - 15**2) * (devices - 100) / 900))
    length = 8 if flags.quick else length
    scenario = mcad.Scenario(int(devices), int(devices) // 10, length)
    study = mcad.monte_carlo(scenario, solvers, trials=trials, output=flags.folder / f"figure1_{devices}.npz")
    print(f"N = {devices}, L = {length}\n{study}", flush=True)
    for curve in study.curves:
        times.setdefault(curve.detector, []).append(curve.seconds / curve.trials)

figure, ax = common.panels()
for index, (name, seconds) in enumerate(times.items()):
    ax.semilogy(sizes, seconds, label=name, **common.line(index))
ax.set(xlabel="Devices per cell, N", ylabel="Mean time (s)", title=f"K = N / 10, {trials} trials at each size")
common.save(figure, flags.folder / "figure1.png")
