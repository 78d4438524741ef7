"""How many active devices one station can tell apart, given very many antennas: simulation, linear program, formula."""

import bisect

import numpy as np
from matplotlib.colors import LogNorm
from scipy.optimize import brentq
from scipy.stats import norm

import jaxmcad as mcad
from experiments.common import flags, line, panels, save

options = flags(__doc__, trials=5, draws=15)
scenario = mcad.SingleCell(1000, 10, 20, antennas=100_000, snr_db=0, known_gains=False)
sweep = {"signature_length": [10, 12, 14, 16, 18, 20], "active": [15, 21, 30, 42, 60, 85, 120, 170, 240]}
program_lengths = [12, 16, 20]
if options.quick:
    scenario, sweep = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)), {"signature_length": [6], "active": [3]}
    program_lengths, options.trials, options.draws = [4], 2, 3
D = scenario.devices


def closed_form(length):
    """The K at which L² / D meets the boundary of Luo, Ma, Xu and Wang (arXiv 2406.01138)."""

    def least_equations(share):
        level = brentq(lambda mu: (1 - share) * (mu * norm.sf(mu) - norm.pdf(mu)) + share * mu, 0, 10)
        return 1 - (1 - share) * norm.cdf(level)

    return D * brentq(lambda share: least_equations(share) - length**2 / D, 1e-6, 1 - 1e-6)


def boundary(length, draw):
    """The K at which one draw of signatures stops being identifiable. More active devices never help, so bisect."""
    signatures = np.random.default_rng([length, draw]).normal(size=(length, D, 2)) @ [1, 1j]
    problem = mcad.Problem(signatures, np.ones((1, D)), np.eye(length)[None], upper=np.inf)
    counts = range(0, length**2 + 1, max(length**2 // 128, 1))
    first = bisect.bisect_left(counts, True, key=lambda count: not mcad.is_identifiable(problem, np.arange(D) < count))
    return (first - 0.5) * counts.step


print("| L | closed form | linear program: median | quartiles |")
quartiles = []
for length in program_lengths:
    if not (path := options.folder / f"boundary_{D}_{length}_{options.draws}.npy").exists():
        np.save(path, [boundary(length, draw) for draw in range(options.draws)])
    quartiles.append(np.percentile(np.load(path), [25, 50, 75]))
    print("| {0} | {1:.1f} | {3:.1f} | {2:.1f} to {4:.1f} |".format(length, closed_form(length), *quartiles[-1]))

study = mcad.monte_carlo(scenario, trials=options.trials, sweep=sweep, output=options.folder / f"transition_{D}.npz")
lengths, actives = sweep.values()
misses = np.array([[study.curve(signature_length=L, active=K).top_k_miss.estimate for L in lengths] for K in actives])
print("Unconverged:", {tuple(curve.point.values()): curve.unconverged for curve in study.curves if curve.unconverged})

figure, ax = panels()
mesh = ax.pcolormesh(lengths, actives, np.maximum(misses, 1e-3), norm=LogNorm(1e-3, 1), shading="nearest", cmap="Blues")
figure.colorbar(mesh, label="Top-K miss", extend="min")
dense = np.linspace(program_lengths[0] - 3, program_lengths[-1] + 0.8)
ax.plot(dense, [closed_form(length) for length in dense], label="Closed form", **line(1) | {"marker": ""})
low, median, high = np.transpose(quartiles)
ax.errorbar(program_lengths, median, [median - low, high - median], fmt="k.", capsize=4, label="Linear program")
ax.set(xlabel="Signature length, L", ylabel="Active devices, K", yscale="log")
ax.set_xticks(lengths)
ax.set_yticks(actives, map(str, actives))
ax.minorticks_off()
ax.set_title(f"D = {D:,}, M = {scenario.antennas:,}")
save(figure, options.folder / "phase_transition.png")
