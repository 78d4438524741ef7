"""Expectation propagation with groups and with a chain, beside independent devices: errors and times."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, trials=100)
EVENT, WOKEN, STRAY = 0.1, 0.9, 0.002
STAYS, STARTS, RATE = 0.9, 0.1 / 9, 0.1


def groups(evidence: jax.Array) -> jax.Array:
    woken, stray = (jnp.logaddexp(jnp.log1p(-p), jnp.log(p) + evidence.reshape(-1, 10)) for p in (WOKEN, STRAY))
    event = jax.nn.sigmoid(logit(EVENT) + jnp.sum(woken - stray, 1, keepdims=True) - (woken - stray))
    return logit(event * WOKEN + (1 - event) * STRAY).ravel()


def chain(evidence: jax.Array) -> jax.Array:
    def step(log_odds: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        return logit(STARTS + jax.nn.sigmoid(log_odds + own) * (STAYS - STARTS)), log_odds

    return sum(jax.lax.scan(step, logit(RATE), evidence, reverse=back)[1] for back in (False, True)) - logit(RATE)


def trial(rng: np.random.Generator, in_groups: bool, activity_rate: float) -> mcad.Trial:
    if in_groups:
        truth = (rng.random((20, 10)) < np.where(rng.random((20, 1)) < EVENT, WOKEN, STRAY)).ravel()
    else:
        truth = np.zeros(200, bool)
        for device in range(200):
            truth[device] = rng.random() < (RATE if device == 0 else STAYS if truth[device - 1] else STARTS)
    signatures, fading, noise = (
        rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2) for shape in ((12, 200), (200, 12), (1, 12, 12))
    )
    received = signatures @ (truth[:, None] * fading) + noise
    return mcad.Trial(mcad.Problem.from_received(signatures, np.ones((1, 200)), received), truth, received)


SETTINGS = {"Groups": (groups, EVENT * WOKEN + (1 - EVENT) * STRAY), "A chain": (chain, RATE)}
if flags.quick:
    flags.trials, SETTINGS = 10, {"Groups": SETTINGS["Groups"]}

print(
    "| activity | errors of independent devices | with the prior | that it expects | time over theirs | unconverged |"
)
for name, (prior, rate) in SETTINGS.items():
    scenario = functools.partial(trial, in_groups=prior is groups, activity_rate=rate)
    detectors = {"independent": mcad.ExpectationPropagation(), "coupled": mcad.ExpectationPropagation(prior=prior)}
    table = mcad.monte_carlo(scenario, detectors, trials=flags.trials, workers=1).table()
    (plain, made), seconds = table["errors_made"], table["seconds_per_trial"]
    cells = plain, made, f"{table['errors_expected'][1]:.0f}", f"{seconds[1] / seconds[0]:.1f}", table["unconverged"][1]
    print(f"| {name} | {' | '.join(map(str, cells))} |")
