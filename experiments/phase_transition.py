"""How many active devices signatures of each length can tell apart, given very many antennas."""

import numpy as np
from matplotlib.colors import LogNorm

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=20)
actives, lengths = ([1, 5], [4]) if flags.quick else (list(range(5, 55, 5)), list(range(4, 18, 2)))
many_antennas = mcad.Scenario(10 if flags.quick else 100, 1, antennas=100_000)
trials, grid = 2 if flags.quick else flags.trials, []
for length in lengths:
    # A rate in place of an exact count keeps the shapes fixed, so each row compiles once.
    sweep = {"signature_length": [length], "activity_rate": [k / many_antennas.devices_per_cell for k in actives]}
    study = mcad.monte_carlo(many_antennas, trials=trials, sweep=sweep)
    grid.append([curve.equal_error_rate.estimate for curve in study.curves])
    print(f"L = {length}:", np.round(grid[-1], 4), sum(curve.unconverged for curve in study.curves), "unconverged")

figure, ax = common.panels()
mesh = ax.pcolormesh(actives, lengths, np.maximum(grid, 1e-4), norm=LogNorm(1e-4, 0.5), shading="nearest")
figure.colorbar(mesh, label="Equal error rate", extend="min")
ax.set(xlabel="Mean active devices per cell, K", ylabel="Signature length, L", title="N = 100, M = 100,000")
common.save(figure, flags.folder / "phase_transition.png")
