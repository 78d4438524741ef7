"""A line of sight whose phase is unknown, after Callebaut, Rottenberg, Van der Perre and Larsson (WCNC 2023)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=100)
DEVICES, LENGTH, ANTENNAS, trials = (24, 4, 8, 20) if flags.quick else (500, 10, 64, flags.trials)
NOISE_POWER, PHASES = 0.01, 1j ** np.arange(4)


def draw(rng: np.random.Generator, scattered: float, activity_rate: float = 0.1) -> mcad.Trial:
    """`scattered` is the standard deviation of the unknown part of a channel, whose whole power is 1."""

    def normal(*shape: int) -> np.ndarray:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    signatures, known = normal(LENGTH, DEVICES), np.sqrt(1 - scattered**2) * normal(DEVICES, ANTENNAS)
    active, turns = rng.random((DEVICES, 1)) < activity_rate, rng.random((DEVICES, 1))
    channels = active * np.exp(2j * np.pi * turns) * (known + scattered * normal(DEVICES, ANTENNAS))
    received = (signatures @ channels + np.sqrt(NOISE_POWER) * normal(LENGTH, ANTENNAS))[None]

    # Each device gets four columns, whose means differ by quarter turns. The truth marks the nearest.
    means = (known[:, None] * PHASES[:, None]).reshape(1, -1, ANTENNAS)
    given = np.repeat(signatures, 4, axis=1), np.full((1, 4 * DEVICES), scattered**2), received, NOISE_POWER
    problem = mcad.Problem.from_received(*given, channel_mean=means, sequences=4, hypotheses=4)
    return mcad.Trial(problem, (active & (np.round(4 * turns) % 4 == np.arange(4))).ravel(), received)


@jax.jit
def with_phases(seen: mcad.Observation) -> mcad.Detection:
    """The score is the size of the mean that a device's four columns make together. Counting adds its four parts."""
    solution = mcad.solve(seen.problem)
    size = abs(solution.activity.reshape(-1, 4) @ PHASES)
    return mcad.Detection(jnp.repeat(size / 4, 4), converged=solution.converged)


study = mcad.monte_carlo(draw, with_phases, trials=trials, sweep={"scattered": [0.5, 0.7]})
for curve in study.curves:
    print(f"| {curve.point['scattered']} | {curve.equal_error_rate} | {curve.unconverged} unconverged |")
