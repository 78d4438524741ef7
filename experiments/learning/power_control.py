"""Learn transmit powers under a peak limit by gradient descent through the detector."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxmcad as mcad
from experiments import common
from experiments.learning import learning

flags = common.flags(__doc__, steps=600, trials=4000)
steps, trials = (2, 4) if flags.quick else (flags.steps, flags.trials)
scenario = mcad.Scenario(devices_per_cell=16, active_per_cell=3, signature_length=6, antennas=16)


def backed_off(decibels: jax.Array) -> mcad.Scenario:
    return dataclasses.replace(scenario, transmit_power_dbm=scenario.transmit_power_dbm - decibels)


def softly_backed_off(parameters: jax.Array) -> mcad.Scenario:
    return backed_off(5 * jax.nn.softplus(parameters))  # Never negative, so never over the peak.


zeros = jnp.zeros(scenario.cells * scenario.devices_per_cell)
learned, losses = learning.train(softly_backed_off, zeros, rate=0.1, steps=steps)
designs = {
    "Full power": backed_off(zeros),
    "Channel inversion": dataclasses.replace(scenario, power_control="inversion"),
    "Learned": softly_backed_off(learned),
}
learning.judge(designs, {"Squared error": losses}, trials, flags.folder / "power_control.png")
