"""Can the probabilities be trusted? Errors made against errors expected, over antennas, loads and powers."""

import numpy as np

import jaxmcad as mcad
from experiments import common
from experiments.detectors.errors import error_counts

flags = common.flags(__doc__, trials=100)
scenario, trials = mcad.SingleCell(200, 0, 16, activity_rate=0.1), flags.trials
grid = {"activity_rate": [0.05, 0.15], "snr_db": [-5, 10], "antennas": [1, 2, 4, 8, 16, 32, 64]}
methods = {"Expectation propagation": mcad.ExpectationPropagation(), "Gibbs": mcad.Gibbs()}
if flags.quick:
    scenario, trials = mcad.SingleCell(24, 0, 6, activity_rate=0.2), 30
    grid = {"activity_rate": [0.2], "snr_db": [0], "antennas": [2, 8]}
LEAST_EXPECTED = 10  # With fewer errors than this, a ratio is mostly chance.


def counts(found: mcad.Detection, trial: mcad.Trial) -> dict[str, float]:
    """A trial that did not converge is left out."""
    values = error_counts(found.scores, trial.truth)
    return {name: float(value) if found.converged else 0.0 for name, value in values.items()}


metrics = {name: lambda *given, name=name: counts(*given)[name] for name in ("made", "expected", "sure")}
output = flags.folder / "calibration.npz"
study = mcad.monte_carlo(scenario, methods, trials=trials, sweep=grid, metrics=metrics, output=output)


def totals(method: str, **point: float) -> np.ndarray:
    curve = study.curve(method, **point)
    return np.array([curve.metric(name).estimate * trials for name in metrics] + [curve.unconverged])


figure, axes = common.panels(len(methods))
print("| rate | dB | M | " + " | ".join(f"{name}: made, expected, sure, unconverged" for name in methods) + " |")
for colour, rate in enumerate(grid["activity_rate"]):
    for dashes, snr in enumerate(grid["snr_db"]):
        antennas, point = np.array(grid["antennas"]), {"activity_rate": rate, "snr_db": snr}
        table = np.array([[totals(name, antennas=int(count), **point) for name in methods] for count in antennas])
        for count, row in zip(antennas, table, strict=True):
            cells = (", ".join(f"{value:.0f}" for value in each) for each in row)
            print(f"| {rate} | {snr} | {count} | {' | '.join(cells)} |")
        for ax, (made, expected, *_) in zip(axes, table.transpose(1, 2, 0), strict=True):
            enough = expected >= LEAST_EXPECTED
            label = f"Rate {rate}, {snr} dB".replace("-", "−")
            ax.plot(antennas[enough], made[enough] / expected[enough], label=label, **common.line(colour, dashes))
for ax, name in zip(axes, methods, strict=True):
    ax.axhline(1, color="k", linestyle=":")
    ax.set(xscale="log", xlabel="Antennas, M", ylabel="Errors made over errors expected", title=name, ylim=(0.5, 2.5))
    ax.set_xticks(grid["antennas"], map(str, grid["antennas"]))
    ax.minorticks_off()
common.save(figure, flags.folder / "calibration.png")
