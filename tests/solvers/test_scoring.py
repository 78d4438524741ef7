import jax.numpy as jnp
import numpy as np
import pytest

from jaxmcad.likelihood.curvature import RoughFisher
from jaxmcad.solvers.scoring import Search, propose


@pytest.mark.parametrize("strength", [0.1, 3, 30])
def test_a_proposal_minimises_the_model_over_the_box(strength):
    """Strong coupling stands for many devices on short signatures, where undamped Newton rounds cycle."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        coupling, gradient = strength * rng.random((4, 300)) ** 6, rng.normal(size=300)
        start, low, high = 0.1 * (rng.random(300) < 0.2), np.zeros(300), np.full(300, 0.1)

        fisher = RoughFisher(jnp.ones(300), jnp.asarray(coupling))
        search = Search(jnp.asarray(start), jnp.asarray(gradient), fisher, length=1.0, recent=None)
        proposal = propose(search, low, high)
        slope = gradient + (np.eye(300) + coupling.T @ coupling) @ (proposal - start)
        np.testing.assert_allclose(np.clip(proposal - slope, low, high), proposal, atol=1e-8)
