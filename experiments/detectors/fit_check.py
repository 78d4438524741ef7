"""How often `check_fit` warns: on correct data, and after each common mistake."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=400, mistaken=20, group=10)
rng = np.random.default_rng(0)
scenarios = {
    "paper": mcad.Scenario(),
    "M = 8": mcad.Scenario(antennas=8),
    "one cell": mcad.Scenario(cells=1, antennas=64),
    "L = 8": mcad.SingleCell(100, 10, 8, 32, snr_db=16),
    "cell-free": mcad.CellFree(),
}
if flags.quick:
    scenarios, flags.trials, flags.mistaken, flags.group = {"tiny": mcad.Scenario(20, 4, 8, cells=1)}, 2, 2, 2
mistakes = {
    "none": lambda s, g, c, m: (s, g, c, 1.0),
    "conjugated signatures": lambda s, g, c, m: (s.conj(), g, c, 1.0),
    "amplitudes as powers": lambda s, g, c, m: (s, jnp.sqrt(g), c, 1.0),
    "covariance not divided by M": lambda s, g, c, m: (s, g, c * m, 1.0),
    "gains 3 dB too high": lambda s, g, c, m: (s, 2 * g, c, 1.0),
    "gains 3 dB too low": lambda s, g, c, m: (s, g / 2, c, 1.0),
    "gains 60 dB too high": lambda s, g, c, m: (s, 1e6 * g, c, 1.0),
    "each gain 0 to 20 dB too high": lambda s, g, c, m: (s, g * 10 ** rng.uniform(0, 2, g.shape[1]), c, 1.0),
    "a third of them 10 dB too high": lambda s, g, c, m: (s, g * rng.choice([1, 1, 10], g.shape[1]), c, 1.0),
    "noise left at 1, the rest in watts": lambda s, g, c, m: (s, 1e-13 * g, 1e-13 * c, 1.0),
    "noise 30 dB too high": lambda s, g, c, m: (s, g, c, 1e3),
    "noise 20 dB too low": lambda s, g, c, m: (s, g, c, 0.01),
}


def warned(scenario: Any, mistake: Any, trials: int) -> str:
    """The percentage of warnings on single slots, and on groups of them."""
    slots = []
    for key in jax.random.split(jax.random.key(0), trials):
        right, _ = scenario.sample(key)
        problem = mcad.Problem(
            *mistake(right.signatures, right.gains, right.covariance, right.antennas), right.antennas
        )
        slots.append((problem, mcad.solve(problem).activity))
    starts = range(0, trials - flags.group + 1, flags.group)
    groups = [jax.tree.map(lambda *each: np.stack(each), *slots[at : at + flags.group]) for at in starts]
    return ", ".join(f"{100 * np.mean([not mcad.check_fit(*each) for each in kind]):.3g}" for kind in (slots, groups))


print("| mistake |", " | ".join(scenarios), "|\n|---|" + "---|" * len(scenarios))
for name, mistake in mistakes.items():
    trials = flags.trials if name == "none" else flags.mistaken
    print(f"| {name} |", " | ".join(warned(each, mistake, trials) for each in scenarios.values()), "|", flush=True)
