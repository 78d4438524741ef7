"""Training and judging for the two design studies."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import jaxmcad as mcad
from experiments import common

NETWORK_SEED, TRAINING_SEED, TEST_SEED = 0, 1, 2
BATCH = 16


def squared_error(problem: mcad.Problem, truth: jax.Array) -> jax.Array:
    return jnp.mean((mcad.solve(problem).activity - truth) ** 2)


def cross_entropy(problem: mcad.Problem, truth: jax.Array) -> jax.Array:
    log_odds = mcad.posterior(problem, mcad.ExpectationPropagation(), activity_rate=truth.mean()).log_odds
    return optax.sigmoid_binary_cross_entropy(log_odds, truth).mean()


def train(
    scenario_of: Callable[[jax.Array], mcad.Scenario],
    parameters: jax.Array,
    rate: float,
    steps: int,
    loss_of: Callable[[mcad.Problem, jax.Array], jax.Array] = squared_error,
) -> tuple[jax.Array, np.ndarray]:
    """Lower the loss on one fixed network, with fresh activity, fading and noise in each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def error(parameters: jax.Array, key: jax.Array) -> jax.Array:
        return loss_of(*scenario_of(parameters).sample(key, jax.random.key(NETWORK_SEED)))

    @jax.jit
    def step(parameters: jax.Array, state: optax.OptState, index: int) -> tuple[jax.Array, optax.OptState, jax.Array]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(TRAINING_SEED), index), BATCH)
        losses, gradients = jax.lax.map(lambda key: jax.value_and_grad(error)(parameters, key), keys)
        # An instance near a jump of the answer has a huge gradient, so none counts for more than the median one.
        norms = jnp.linalg.norm(gradients.reshape(BATCH, -1), axis=1)
        clipped = jnp.fmin(1, jnp.median(norms) / norms) * gradients.T
        # For complex parameters, JAX's gradient is the conjugate of the direction of ascent.
        updates, state = optimizer.update(clipped.T.mean(0).conj(), state)
        return optax.apply_updates(parameters, updates), state, jnp.median(losses)

    state, losses = optimizer.init(parameters), []
    for index in trange(steps, disable=None):
        parameters, state, loss = step(parameters, state, index)
        losses.append(float(loss))
    return parameters, np.array(losses)


def judge(scenarios: dict[str, mcad.Scenario], losses: dict[str, np.ndarray], trials: int, path: Path) -> None:
    """Error curves on the same network, with activity, fading and noise that training never saw."""
    figure, (training, errors) = common.panels(2)
    for name, scenario in scenarios.items():
        solver = {name: mcad.FisherScoring()}
        curve = mcad.monte_carlo(scenario, solver, trials=trials, seed=TEST_SEED, network_seed=NETWORK_SEED).curve()
        print(f"{name}: equal error rate {curve.equal_error_rate}, {curve.unconverged} of {trials} unconverged")
        mcad.plot_errors(curve, errors)
    errors.set_title(f"{trials:,} unseen trials")
    for index, (name, each) in enumerate(losses.items()):
        window = max(len(each) // 20, 1)
        training.plot(
            np.convolve(each, np.ones(window) / window, "valid"), label=name, markevery=0.16, **common.line(index)
        )
    training.set(xlabel="Step", ylabel=f"Median loss, averaged over {window} steps", title="Training")
    common.save(figure, path)
