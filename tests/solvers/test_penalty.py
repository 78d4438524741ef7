import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import optimize

import jaxmcad as mcad

SIZE = 12
WEIGHTS = np.linspace(0.5, 1.5, SIZE)
TERMS = ("linear", "ridge", "smooth", "count", "groups", "logarithm")


def penalty(weights, xp=jnp):
    """One function with every kind of term, so that the solver is compiled once."""

    def value(a):
        groups = xp.sqrt(xp.sum(a.reshape(-1, 3) ** 2, axis=1) + 0.01).sum()
        terms = (
            WEIGHTS @ a,
            a @ a,
            xp.sum(xp.diff(a) ** 2),
            (a.sum() - 2) ** 2,
            groups,
            xp.log(a[np.arange(6)] + 1).sum(),
        )
        return xp.stack(terms) @ weights

    return value


def case(seed, M=32):
    rng = np.random.default_rng(seed)
    S, G = plain.normal(rng, 5, SIZE), 10 ** rng.uniform(-0.5, 0.5, (2, SIZE))
    G[:, -1] = 0  # Only the penalty moves this device.
    return S, G, plain.covariance(plain.receive(rng, S, G, 1.0 * (np.arange(SIZE) % 4 == 0), M))


def only(term, weight):
    return weight * (np.array(TERMS) == term)


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    ("solver", "weights"), [(mcad.FisherScoring(), (0.05, 1, 30)), (plain.ADAM, (0.3,))], ids=["fisher", "adam"]
)
def test_the_answer_is_that_of_scipys_bounded_minimiser(term, solver, weights):
    for seed, weight in enumerate(weights):
        arrays, ours, theirs = case(seed), penalty(only(term, weight)), penalty(only(term, weight), np)
        problem = mcad.Problem(*arrays)
        found = mcad.solve(problem, solver, penalty=ours, tol=1e-5)
        best = optimize.minimize(
            lambda a, arrays=arrays, theirs=theirs: plain.objective(*arrays, a) + theirs(a),
            np.full(SIZE, 0.1),
            bounds=[(0, 1)] * SIZE,
            tol=1e-14,
        )
        assert found.converged and found.objective == pytest.approx(best.fun, abs=1e-7)
        np.testing.assert_allclose(found.activity[:-1], best.x[:-1], atol=1e-3)
        assert mcad.objective(problem, found.activity, penalty=ours) == pytest.approx(float(found.objective))
        assert mcad.kkt_residual(problem, found.activity, penalty=ours) == pytest.approx(
            float(found.residual), abs=1e-9
        )


def test_the_residual_is_that_of_the_sum():
    arrays, a = case(0), np.linspace(0, 1, SIZE)
    expected = np.linalg.norm(np.clip(a - plain.gradient(*arrays, a) - 0.3 * WEIGHTS, 0, 1) - a)
    assert mcad.kkt_residual(mcad.Problem(*arrays), a, penalty(only("linear", 0.3))) == pytest.approx(expected)


@pytest.mark.slow
def test_derivatives_reach_the_penalty_and_the_problem_under_vmap():
    S, G, C = case(1)

    def loss(given):
        found = mcad.solve(mcad.Problem(S, G * given[0], C), penalty=penalty(given[1:]), tol=1e-9)
        return found.activity @ WEIGHTS + 0.1 * found.objective

    given, steps = np.r_[1, np.full(len(TERMS), 0.2)], 1e-5 * np.eye(1 + len(TERMS))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.r_[[given], given + steps, given - steps])
    np.testing.assert_allclose(gradients[0], np.subtract(*np.split(values[1:], 2)) / 2e-5, rtol=1e-4)


def test_a_function_is_read_anew_in_each_call_and_compiled_only_if_its_code_is_new():
    problem, a, read = mcad.Problem(*case(0)), np.full(SIZE, 0.5), {}
    kinds = (
        lambda a: read["weights"] @ a,
        lambda a: float(read["weights"][0]) * a.sum(),
        lambda a: jax.jit(lambda a: read["weights"] @ a)(a),
    )
    for kind in kinds:
        for weight in (1.0, 2.0):
            read["weights"] = np.full(SIZE, weight)
            assert mcad.objective(problem, a, kind) - mcad.objective(problem, a) == pytest.approx(6 * weight)
    closures = [mcad.likelihood.penalty.closure_of(penalty(only("ridge", weight)), problem) for weight in (1.0, 2.0)]
    assert len(set(map(jax.tree.structure, closures))) == 1


@pytest.mark.slow
def test_penalties_that_are_infinite_or_undefined_on_a_bound():
    problem, root, barrier = mcad.Problem(*case(0)), lambda a: jnp.sqrt(a).sum(), lambda a: -jnp.log(a).sum()
    kinds = root, barrier, lambda a: jnp.linalg.norm(a[1:3]) * 99, lambda a: jnp.where(a.sum() < 0, 0, jnp.inf)
    solve = jax.jit(lambda kind: mcad.solve(problem, penalty=lambda a: 0.1 * jax.lax.switch(kind, kinds, a)))
    sparse, inside, broken, infeasible = map(solve, range(4))
    assert infeasible.status == "penalty_not_finite"
    assert sparse.converged and (sparse.activity == 0).sum() > 5 and inside.converged and inside.activity.min() > 0
    assert broken.status == "penalty_not_finite" and not broken.converged and np.isfinite(broken.activity).all()


@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_leaves_the_derivative_right():
    def total(weight):
        found = mcad.solve(mcad.Problem(*case(0)), penalty=lambda a: weight * jnp.sqrt(a).sum(), tol=1e-9)
        return found.activity.sum() + found.objective

    values, gradients = zip(*map(jax.jit(jax.value_and_grad(total)), 0.1 + np.array([0, 1e-5, -1e-5])), strict=True)
    np.testing.assert_allclose(gradients[0], (values[1] - values[2]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_a_steep_penalty_on_the_count_with_a_working_set_in_float32(float32):
    problem, _ = mcad.SingleCell(300, 20, 20, 32).sample(jax.random.key(0))
    found = mcad.solve(problem, penalty=lambda a: (a.sum() - 15) ** 2)
    assert found.converged and found.iterations < 30 and found.activity.sum() == pytest.approx(15, abs=0.2)


@pytest.mark.parametrize(
    "solver", [mcad.ActiveSet(), mcad.CoordinateDescent(), mcad.BanditDescent(), *plain.BASELINES.values()]
)
def test_solvers_with_their_own_steps_refuse_it(solver):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} cannot take a penalty"):
        mcad.solve(mcad.Problem(*case(0)), solver, penalty=jnp.sum)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (0.1, "a function"),
        (lambda a: a, "a single number"),
        (lambda a: 1j * a[0], "real"),
        (np.linalg.norm, "jax.numpy"),
    ],
)
def test_a_wrong_penalty_is_refused(wrong, message):
    with pytest.raises((TypeError, ValueError), match=f"penalty.*{message}"):
        mcad.solve(mcad.Problem(*case(0)), penalty=wrong)
