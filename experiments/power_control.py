"""Learn transmit powers under a peak limit by gradient descent through the detector."""

import dataclasses

import common
import jax
import jax.numpy as jnp
import learning

import jaxmcad as mcad

flags = common.flags(__doc__, steps=600, trials=4000)
steps, trials = (2, 4) if flags.quick else (flags.steps, flags.trials)
scenario = mcad.Scenario(devices_per_cell=16, active_per_cell=3, signature_length=6, antennas=16)


def backed_off(decibels: jax.Array) -> mcad.Scenario:
    return dataclasses.replace(scenario, transmit_power_dbm=scenario.transmit_power_dbm - decibels)


def softly_backed_off(parameters: jax.Array) -> mcad.Scenario:
    return backed_off(5 * jax.nn.softplus(parameters))  # Never negative, so never over the peak.


# Channel inversion: every device reaches its own station as strongly as the weakest one does at the peak.
own_db = 10 * jnp.log10(scenario.layout(jax.random.key(learning.NETWORK_SEED)).gains.max(0))
learned, losses = learning.train(softly_backed_off, jnp.zeros_like(own_db), rate=0.1, steps=steps)
designs = {
    "Full power": backed_off(jnp.zeros_like(own_db)),
    "Channel inversion": backed_off(own_db - own_db.min()),
    "Learned": softly_backed_off(learned),
}
learning.judge(designs, losses, trials, flags.folder / "power_control.png")
