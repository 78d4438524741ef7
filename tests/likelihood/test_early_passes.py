"""With one station and a large enough problem, the default solver takes its first products in float32."""

import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.numerics.tables import MixedRows
from jaxmcad.programs.compiling import traced_anew

DEVICES, LENGTH = 600, 20  # Enough devices for the products to go by blocks too.


@pytest.fixture(scope="module")
def solve():
    """The solution, and for each evaluation whether its products were in float32."""
    flags, real = [], MixedRows.forms

    def forms(self, hermitian):
        jax.debug.callback(lambda flag: flags.append(bool(flag)), self.in_float32)
        return real(self, hermitian)

    def solve(problem):
        flags.clear()
        solution = jax.block_until_ready(program(problem))
        jax.effects_barrier()
        return solution, list(flags)

    # The program is kept here, since JAX's caches may be emptied between two tests.
    with pytest.MonkeyPatch.context() as patch, traced_anew():
        patch.setattr(MixedRows, "forms", forms)
        program = jax.jit(mcad.solve).lower(mcad.Problem(*instance(0, 1.0), upper=np.inf)).compile()
    return solve


def instance(seed, strongest):
    rng = np.random.default_rng(seed)
    S, G, powers = plain.normal(rng, LENGTH, DEVICES), np.ones((1, DEVICES)), np.zeros(DEVICES)
    powers[:30] = strongest, *10 ** rng.uniform(-1.5, 0, 29)
    return S, G, plain.covariance(plain.receive(rng, S, G, powers, 64))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("strongest", "in_float32"), [(1.0, True), (100.0, True), (1e6, False)])
def test_the_answer_is_that_of_float64(solve, seed, strongest, in_float32):
    S, G, C = instance(seed, strongest)
    solution, flags = solve(mcad.Problem(S, G, C, upper=np.inf))
    assert any(flags) == in_float32 and not flags[-1]
    a = solution.activity
    assert solution.converged and plain.scaled_residual(S, G, C, a, np.inf) < 1e-3
    assert solution.residual == pytest.approx(plain.residual(S, G, C, a, np.inf), abs=1e-7)
    assert solution.objective == pytest.approx(plain.objective(S, G, C, a), abs=1e-8)
