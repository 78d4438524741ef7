"""With one station, Newton's steps take half of the working set whenever the free devices fit into it."""

import jax
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.likelihood import costs

pytestmark = pytest.mark.slow

DEVICES = 864
WHOLE = costs.working_size(DEVICES)


@pytest.mark.parametrize(("active", "size"), [(15, WHOLE // 2), (75, WHOLE), (90, WHOLE)])
def test_the_answer_is_stationary_on_either_size(active, size):
    """With 75 active devices, the free ones are only a few too many for the half."""
    for seed in range(5):
        problem, _ = mcad.SingleCell(DEVICES, active, 45, 64, snr_db=(-10, 0)).sample(jax.random.key(seed))
        solution = mcad.solve(problem, history=True)
        arrays = jax.device_get((problem.signatures, problem.gains, problem.covariance))
        assert solution.converged and solution.iterations < 9 and plain.residual(*arrays, solution.activity) < 1e-3
        assert solution.history["set_size"][solution.iterations - 1] == size
