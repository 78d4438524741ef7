import jax.numpy as jnp
import numpy as np
import plain

import jaxmcad as mcad
from jaxmcad.bayes.prior import checked_prior
from jaxmcad.bayes.twins import unequal_twins


def test_only_identical_devices_must_agree():
    S, G, C = plain.instance(0)
    rate, probability = np.full(210, 0.1), np.linspace(0, 1, 210)
    for first, second in ((0, 200), (1, 201), (2, 202), (3, 203), (4, 204), (5, 6)):
        S[:, second], G[:, second] = S[:, first], G[:, first]
    S[:, 201], G[:, 201] = 2j * S[:, 201], G[:, 201] / 4  # The same covariance.
    G[3, 202] *= 1.01
    S[0, 203] *= -1
    rate[204] = 0.2
    problem = mcad.Problem(S, G, C)
    found = unequal_twins(problem, checked_prior(problem, rate, None), jnp.asarray(rate), jnp.asarray(probability))
    assert np.flatnonzero(found).tolist() == [0, 1, 200, 201]
