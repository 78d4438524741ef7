"""On a large enough problem with one station or with means, the default solver's first products are in float32."""

import fading
import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.likelihood.mean import Mean
from jaxmcad.numerics.tables import MixedRows
from jaxmcad.programs.compiling import traced_anew

DEVICES, LENGTH = 600, 20  # Enough devices for the products to go by blocks too.


def recording(problem, owner, method, flag_of):
    """A function that gives the solution, and for each evaluation whether its products were in float32."""
    flags, real = [], getattr(owner, method)

    def recorded(self, *arguments):
        jax.debug.callback(lambda flag: flags.append(bool(flag)), flag_of(self))
        return real(self, *arguments)

    def solve(problem):
        flags.clear()
        solution = jax.block_until_ready(program(problem))
        jax.effects_barrier()
        return solution, list(flags)

    # The program is kept here, since JAX's caches may be emptied between two tests.
    with pytest.MonkeyPatch.context() as patch, traced_anew():
        patch.setattr(owner, method, recorded)
        program = jax.jit(mcad.solve).lower(problem).compile()
    return solve


@pytest.fixture(scope="module")
def solve():
    return recording(mcad.Problem(*instance(0, 1.0), upper=np.inf), MixedRows, "forms", lambda rows: rows.in_float32)


@pytest.fixture(scope="module")
def solve_with_means():
    return recording(with_means(0, 0).problem(), Mean, "signal", is_in_float32)


def is_in_float32(mean):
    return mean.single is not None and mean.single.applies


def with_means(seed, strongest_db):
    return fading.draw("mean", seed, B=2, D=520, L=10, M=20, db=(-10, strongest_db), rate=0.015)


def in_unit(case, unit):
    return case._replace(S=case.S * unit, G=case.G / unit**2, mean=case.mean / unit).problem()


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("strongest_db", "unit"), [(0, 1.0), (40, 1.0), (0, 1e36), (0, 1e-36), (0, 1e60), (0, 1e-60)])
def test_with_means_the_answer_is_that_of_float64(solve_with_means, seed, strongest_db, unit):
    case = with_means(seed, strongest_db)
    solution, flags = solve_with_means(in_unit(case, unit))
    assert sum(flags) > 2 and not flags[-1]
    a = np.asarray(solution.activity)
    assert solution.converged and case.residual(a) < 1e-3
    assert solution.objective == pytest.approx(case.objective(a), abs=1e-8)


@pytest.mark.slow
def test_with_taps_only_a_mean_on_the_first_tap_alone_is_taken_in_float32():
    cases = [fading.draw(kind, B=2, D=520, L=10, M=20, rate=0.015) for kind in ("line of sight", "means on all taps")]
    solve = recording(cases[0].problem(), Mean, "signal", is_in_float32)
    for case, in_float32 in zip(cases, (True, False), strict=True):
        for unit in (1.0, 1e60, 1e-60):
            solution, flags = solve(in_unit(case, unit))
            assert any(flags) == in_float32 and solution.converged and solution.iterations < 20
            assert case.residual(np.asarray(solution.activity)) < 1e-3
