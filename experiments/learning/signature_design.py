"""Learn signatures of fixed energy by gradient descent through the detector."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxmcad as mcad
from experiments import common
from experiments.learning import learning

flags = common.flags(__doc__, steps=600, trials=4000)
steps, trials = (2, 4) if flags.quick else (flags.steps, flags.trials)
scenario = mcad.Scenario(devices_per_cell=60, active_per_cell=10, signature_length=6, antennas=32, cells=1)


def with_equal_energy(signatures: jax.Array) -> mcad.Scenario:
    return dataclasses.replace(scenario, signatures=signatures / jnp.sqrt(jnp.mean(abs(signatures) ** 2, axis=0)))


gaussian = scenario.sample(jax.random.key(learning.NETWORK_SEED))[0].signatures
designs = {
    "Gaussian": dataclasses.replace(scenario, signatures=gaussian),
    "Gaussian, equal energy": with_equal_energy(gaussian),
}
goals, losses = {"Cross-entropy": learning.cross_entropy, "Squared error": learning.squared_error}, {}
for name, loss in list(goals.items())[: 1 if flags.quick else None]:
    learned, losses[name] = learning.train(with_equal_energy, gaussian, 0.05, steps, loss)
    designs[f"Learned on {name.lower()}"] = with_equal_energy(learned)
learning.judge(designs, losses, trials, flags.folder / "signature_design.png")
