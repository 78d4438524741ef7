"""How often `check_fit` warns: on correct data, and after each common mistake."""

import common
import jax
import jax.numpy as jnp

import jaxmcad as mcad

flags = common.flags(__doc__, trials=500, mistaken=50)
scenarios = {
    "paper": mcad.Scenario(),
    "M = 64": mcad.Scenario(antennas=64),
    "M = 8": mcad.Scenario(antennas=8),
    "one cell": mcad.Scenario(cells=1, antennas=64),
    "cell-free": mcad.CellFree(),
}
if flags.quick:
    scenarios, flags.trials, flags.mistaken = {"tiny": mcad.Scenario(20, 4, 8, cells=1)}, 2, 2
mistakes = {
    "none": lambda s, g, c, m: (s, g, c, 1.0),
    "conjugated signatures": lambda s, g, c, m: (s.conj(), g, c, 1.0),
    "amplitudes as powers": lambda s, g, c, m: (s, jnp.sqrt(g), c, 1.0),
    "covariance not divided by M": lambda s, g, c, m: (s, g, c * m, 1.0),
    "gains 3 dB too high": lambda s, g, c, m: (s, 2 * g, c, 1.0),
    "gains 3 dB too low": lambda s, g, c, m: (s, g / 2, c, 1.0),
    "gains 60 dB too high": lambda s, g, c, m: (s, 1e6 * g, c, 1.0),
    "noise left at 1, the rest in watts": lambda s, g, c, m: (s, 1e-13 * g, 1e-13 * c, 1.0),
    "noise 30 dB too high": lambda s, g, c, m: (s, g, c, 1e3),
    "noise 20 dB too low": lambda s, g, c, m: (s, g, c, 0.01),
}

print("| mistake |", " | ".join(scenarios), "|\n|---|" + "---|" * len(scenarios))
for name, mistake in mistakes.items():
    trials, cells = flags.trials if name == "none" else flags.mistaken, []
    for scenario in scenarios.values():
        warnings = 0
        for key in jax.random.split(jax.random.key(0), trials):
            right, _ = scenario.sample(key)
            given = mistake(right.signatures, right.gains, right.covariance, right.antennas)
            problem = mcad.Problem(*given, right.antennas)
            warnings += not mcad.check_fit(problem, mcad.solve(problem).activity).ok
        cells.append(f"{warnings} / {trials}")
    print(f"| {name} |", " | ".join(cells), "|", flush=True)
