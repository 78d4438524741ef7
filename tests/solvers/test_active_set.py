import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.solvers.active_set import paper_schedule, select
from jaxmcad.solvers.algorithm import StepContext

ACTIVITY = jnp.array([0, 0, 0, 0, 1, 1, 1, 0.5, 0.5, 0.5])
GRADIENT = jnp.array([100, -2, -0.5, -0.05, -10, 0.2, 0.05, -1.5, 0.3, 5e-4])


# Thresholds at 0, at 1 and inside: (1, 0.1, 1), then (0.1, 0.01, 0.2), and finally (~0, ~0, 0.001 / √3).
@pytest.mark.parametrize(("k", "chosen"), [(0, [1, 5, 7]), (1, [1, 2, 5, 6, 7, 8]), (30, [1, 2, 3, 5, 6, 7, 8])])
def test_selection_by_hand(k, chosen):
    mask = select(ACTIVITY, GRADIENT, jnp.ones(10), StepContext(jnp.array(k), None, 1e-3, False), paper_schedule)
    assert np.flatnonzero(mask).tolist() == chosen


def test_it_checks_far_fewer_devices_than_algorithm_1():
    few, many = (mcad.solve(plain.problem(0), plain.SOLVERS[name]) for name in ("active-set", "coordinate"))
    assert many.stats["checks"] == 210 * many.iterations
    assert few.stats["updates"] <= few.stats["checks"] < many.stats["checks"] / 2


def test_a_schedule_that_chooses_nobody_is_lowered_and_does_not_spin():
    solver = mcad.ActiveSet(lambda k, at_zero, at_upper, tol, devices: (jnp.inf, jnp.inf, jnp.inf))
    solution = mcad.solve(plain.problem(0), solver)
    assert solution.converged and plain.residual(*plain.instance(0), solution.activity) < 1e-3
    assert solution.stats["checks"] != mcad.solve(plain.problem(0), mcad.ActiveSet()).stats["checks"]
