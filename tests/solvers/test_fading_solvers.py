"""The solvers, on channels with a basis and a mean."""

import dataclasses

import fading
import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad

pytestmark = pytest.mark.slow
SOLVERS = plain.SOLVERS | {"bandit": mcad.BanditDescent()}
CELLS = mcad.Scenario(30, 3, 8, antennas=16, taps=2, rician_factor_db=0.0)


@pytest.mark.parametrize(
    ("kind", "name"), [*(("both", name) for name in SOLVERS), ("taps", "active-set"), ("mean", "fisher")]
)
def test_each_solver_ends_at_a_stationary_point_that_is_no_higher_than_the_truth(kind, name):
    for seed in range(3):
        case = fading.draw(kind, seed)
        solution = mcad.solve(case.problem(), SOLVERS[name])
        assert solution.converged and case.residual(np.asarray(solution.activity)) < 1e-3
        assert solution.objective == pytest.approx(case.objective(solution.activity), abs=1e-9)
        assert solution.objective <= case.objective(case.truth)


@pytest.mark.parametrize("kind", ["taps", "mean"])
def test_with_a_working_set_and_early_passes(kind):
    case = fading.draw(kind, B=1, D=520, L=20, M=12, db=(-3, 3), rate=0.03)
    solution = mcad.solve(case.problem())
    assert solution.converged and solution.iterations < 20 and case.residual(np.asarray(solution.activity)) < 1e-3


def test_links_that_have_only_a_mean():
    case = fading.draw("mean")
    case = case._replace(G=0 * case.G)
    solution = mcad.solve(case.problem())
    assert solution.converged and solution.activity.max() > 0.5
    assert case.residual(np.asarray(solution.activity)) < 1e-3


def test_across_the_papers_gains_float32_decides_as_float64_does():
    near = dataclasses.replace(CELLS, radius=10.0)  # The gains reach 10¹⁰ and more.
    trials = [near.trial(jax.random.key(seed)) for seed in range(8)]
    assert max((each.problem.gains * each.truth).max() for each in trials) > 1e10
    for problem, truth, received, _ in trials:
        solution = mcad.solve(problem)
        assert solution.converged and np.array_equal(solution.activity > 0.5, truth)
        assert mcad.check_fit(problem, solution.activity)
        given = jax.device_get(
            (problem.signatures, problem.gains, received, problem.channel_basis, problem.channel_mean)
        )
        with jax.enable_x64(False):
            single = mcad.solve(fading.Case(*given[:2], *given[3:], given[2], None).problem())
        assert single.converged and single.activity.dtype == np.float32
        np.testing.assert_allclose(single.activity, solution.activity, atol=0.01)


def test_the_check_of_fit_refutes_a_model_without_the_taps_or_without_the_mean():
    problem = dataclasses.replace(CELLS, radius=10.0).sample(jax.random.key(0))[0]
    for wrong in ({"channel_basis": problem.channel_basis.conj()}, {"channel_mean": -problem.channel_mean}):
        changed = problem.replace(**wrong)
        assert not mcad.check_fit(changed, mcad.solve(changed).activity)


def test_derivatives_reach_the_basis_the_mean_and_the_signal_under_vmap():
    case, rng = fading.draw("both"), np.random.default_rng(1)
    at = {"U": case.U, "mean": case.mean, "Y": case.Y}
    directions = {name: plain.normal(rng, *value.shape) for name, value in at.items()}

    def loss(steps):
        moved = {name: at[name] + step * directions[name] for name, step in zip(at, steps, strict=True)}
        return (mcad.solve(case._replace(**moved).problem(), tol=1e-9).activity ** 2).sum()

    steps = 1e-5 * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(steps)
    assert abs(gradients[0]).min() > 1e-3
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-4)
