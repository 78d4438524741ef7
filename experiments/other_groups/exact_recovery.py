"""Figure 2 of Marata, Ollila and Alves (arXiv 2405.02741): how often exactly the active devices are chosen."""

import dataclasses

import jaxmcad as mcad
from experiments import common

# By (K, M), read to about 0.01 from their picture. Their maximum likelihood is 15 sweeps of coordinate descent.
PUBLISHED = {
    "Maximum likelihood": {(30, 20): 0.467, (30, 30): 0.813, (30, 40): 0.946, (40, 20): 0.117, (40, 30): 0.448}
    | {(40, 40): 0.722, (40, 60): 0.954, (50, 30): 0.083, (50, 40): 0.315, (50, 60): 0.730},
    "Matching pursuit": {(30, 20): 0.533, (40, 40): 0.789, (50, 40): 0.402},
}

flags = common.flags(__doc__, trials=100, checks=1000)
sizes = (100, 4, 16, 8) if flags.quick else (1000, 40, 64, 40)
scenario = mcad.SingleCell(*sizes, snr_db=(-15, 0), known_gains=False, signatures="qpsk")
detectors = {"Maximum likelihood": mcad.FisherScoring(), "Matching pursuit": mcad.MatchingPursuit()}

for K, M in [] if flags.quick else PUBLISHED["Matching pursuit"]:
    point = dataclasses.replace(scenario, active=K, antennas=M)
    check = mcad.monte_carlo(point, detectors, trials=flags.checks, output=flags.folder / f"recovery_{K}_{M}.npz")
    for name, curve in zip(detectors, check.curves, strict=True):
        print(K, M, name, curve.exact_recovery, "published:", PUBLISHED[name][K, M], "unconverged:", curve.unconverged)

sweep = {"antennas": [8, 16]} if flags.quick else {"antennas": range(10, 70, 10), "active": range(10, 60, 10)}
trials = 2 if flags.quick else flags.trials
study = mcad.monte_carlo(scenario, detectors, trials=trials, sweep=sweep, output=flags.folder / "recovery.npz")

figure, axes = common.panels(2)
for index, (ax, (name, values)) in enumerate(zip(axes, PUBLISHED.items(), strict=True)):
    mcad.plot_sweep(dataclasses.replace(study, curves=study.curves[index::2]), "exact_recovery", ax)
    # The title has the detector's name, so the colours are free to show K.
    for number, (line, bars) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        line.set(label=line.get_label().replace(f"{name}, active", "K"), **common.line(number))
        bars.set_color(line.get_color())
    ax.plot([M for _, M in values], list(values.values()), "kx", label="Published")
    ax.set_title(f"{name}, {trials} trials")
common.save(figure, flags.folder / "exact_recovery.png")
