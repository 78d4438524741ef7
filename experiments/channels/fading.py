"""For taps, a line of sight and frequency offsets: the detector that ignores them, the right one, and the posterior."""

import jax
import jax.numpy as jnp

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=200)
CHANNELS = {
    "OFDM, 3 taps": mcad.SingleCell(300, 30, 32, snr_db=0, taps=3),
    "Rician, factor −5 dB": mcad.SingleCell(300, 30, 14, snr_db=0, rician_factor_db=-5),
    "Offsets up to 0.75 turns": mcad.SingleCell(300, 30, 20, snr_db=4.8, max_frequency_offset=0.75),
}
antennas, trials = [8, 16, 32, 48], flags.trials
if flags.quick:
    CHANNELS, antennas, trials = {"Rician": mcad.SingleCell(24, 3, 6, snr_db=-5, rician_factor_db=10)}, [8], 20


@jax.jit
def ignoring(seen: mcad.Observation) -> mcad.Detection:
    """Maximum likelihood for flat Rayleigh fading, with each link's whole power and the guess of no offset."""
    problem, guesses = seen.problem, seen.problem.hypotheses
    gains = problem.gains if problem.channel_mean is None else problem.gains + abs(problem.channel_mean[..., 0]) ** 2
    middle = slice(guesses // 2, None, guesses)
    solution = mcad.solve(mcad.Problem(problem.signatures[:, middle], gains[:, middle], problem.covariance))
    return mcad.Detection(jnp.repeat(solution.activity / guesses, guesses), converged=solution.converged)


detectors = {
    "Ignoring it": ignoring,
    "Maximum likelihood": mcad.FisherScoring(),
    "Posterior": mcad.ExpectationPropagation(),
}
figure, axes = common.panels(len(CHANNELS))
print("| channel | M | equal error rates | unconverged |")
for ax, (name, scenario) in zip(figure.axes, CHANNELS.items(), strict=True):
    output = flags.folder / f"fading {name.split()[0].strip(',')}.npz"
    study = mcad.monte_carlo(scenario, detectors, trials=trials, sweep={"antennas": antennas}, output=output)
    mcad.plot_sweep(study, ax=ax).set_title(name)
    for count in antennas:
        curves = [study.curve(each, antennas=count) for each in detectors]
        rates = ", ".join(f"{curve.equal_error_rate:.4f}" for curve in curves)
        print(f"| {name} | {count} | {rates} | {[curve.unconverged for curve in curves]} |", flush=True)
common.save(figure, flags.folder / "fading.png")
