import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.likelihood import costs, curvature, objective, steering
from jaxmcad.likelihood.building import model_of
from jaxmcad.likelihood.objective import evaluate
from jaxmcad.numerics import tables

SHAPES = [(3, 11, 5), (1, 3, 25)]  # B, D, L; the second has L > D and inverts its triangles in parts.


def random_case(seed, B, D, L, unit=1.0):
    rng = np.random.default_rng(seed)
    S, G = plain.normal(rng, L, D), 10 ** rng.uniform(-1, 3, (B, D)) * (rng.random((B, D)) > 0.2)
    C = plain.covariance(plain.receive(rng, S, G, 1.0 * (rng.random(D) < 0.4), 20))
    a, noise, antennas = rng.random(D) * (rng.random(D) > 0.3), rng.uniform(0.5, 2, B), rng.integers(4, 40, B)
    problem = mcad.Problem(S, G * unit, C * unit, noise * unit, antennas)
    return problem, (S, G * unit, C * unit, a), {"noise": noise * unit, "weights": antennas / antennas.mean()}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("unit", [1, 1e-13])
@pytest.mark.parametrize("seed", range(3))
def test_value_gradient_and_residual_match_the_formulas(seed, unit, shape):
    problem, arrays, options = random_case(seed, *shape, unit)
    a, expected = arrays[3], plain.gradient(*arrays, **options)
    assert mcad.objective(problem, a) == pytest.approx(plain.objective(*arrays, **options), rel=1e-10)
    np.testing.assert_allclose(jax.grad(mcad.objective, 1)(problem, a), expected, rtol=1e-7, atol=1e-9)
    assert mcad.kkt_residual(problem, a) == pytest.approx(plain.residual(*arrays, **options), rel=1e-7)


def test_gradient_matches_finite_differences():
    problem, (*_, a), _ = random_case(0, *SHAPES[0])
    a = a + 0.05
    differences = [(mcad.objective(problem, a + e) - mcad.objective(problem, a - e)) / 2e-6 for e in 1e-6 * np.eye(11)]
    np.testing.assert_allclose(jax.grad(mcad.objective, 1)(problem, a), differences, rtol=1e-5, atol=1e-6)


def model_in(form, problem):
    model = model_of(problem)[0]
    if form in ("Table", "Rows"):
        return model.with_channel(table=getattr(tables, form).of(model.channel.columns))
    return model.through(jnp.tril(model.data.covariance + model.data.noise)) if form == "whitened" else model


@pytest.mark.parametrize("form", ["columns", "Table", "Rows", "whitened"])
def test_forms_is_the_transpose_of_signal(form):
    problem, (*_, a), _ = random_case(1, *SHAPES[0])
    hermitian = plain.covariance(plain.normal(np.random.default_rng(0), 3, 5, 5)) - np.eye(5)

    @jax.jit
    def both():
        model = model_in(form, problem)
        (transposed,) = jax.linear_transpose(model.channel.signal, a)(hermitian.conj())
        return model.channel.forms(hermitian)[0].sum(0), transposed

    np.testing.assert_allclose(*both(), rtol=1e-9)


@pytest.mark.parametrize(
    ("form", "accuracy", "length"), [("columns", 1.0, 5), ("Table", 1.0, 5), ("Rows", 0.0, 5), ("Rows", 1.0, 15)]
)
def test_what_solvers_see_equals_the_formulas(form, accuracy, length):
    """Rows of 15 symbols are filled up to a whole register."""
    problem, (*data, a), options = random_case(1, 3, 11, length)
    point = jax.jit(lambda: evaluate(model_in(form, problem), a, accuracy))()
    assert point.objective == pytest.approx(plain.objective(*data, a, **options), rel=1e-12)
    np.testing.assert_allclose([point.x, point.y], plain.forms(*data, a, options["noise"]), rtol=1e-9)
    np.testing.assert_allclose(point.gradient, plain.gradient(*data, a, **options), rtol=1e-8)


def test_the_solver_follows_a_change_to_f(monkeypatch):
    """A term price · tr Σ_b adds price · Σ_b g_bn ‖s_n‖² to the gradient. No other code is told of it."""
    S, G, C = plain.instance(0, radius=1500.0)
    problem, price, original = mcad.Problem(S, G, C, 1.0, 512), 1e-3, objective.by_station
    before = mcad.solve(problem).activity

    def with_price(model, sigma):
        values, others = original(model, sigma)
        unwhitened = jax.lax.map(jnp.linalg.inv, model.data.noise) @ sigma
        return values + price * jnp.trace(unwhitened, axis1=1, axis2=2).real, others

    monkeypatch.setattr(objective, "by_station", with_price)
    found = mcad.detect(problem)  # Unlike `solve`, it compiles anew after a patch.
    a = found.scores
    gradient = plain.gradient(S, G, C, a) + price * G.sum(0) * np.sum(abs(S) ** 2, axis=0)
    assert found.converged and np.linalg.norm(np.clip(a - gradient, 0, 1) - a) < 1e-3
    assert plain.residual(S, G, C, a) > 0.1 and abs(a - before).max() > 0.1
    penalty = price * np.trace(plain.sigma(S, G, a), axis1=1, axis2=2).real.sum()
    assert found.estimate.objective == pytest.approx(plain.objective(S, G, C, a) + penalty, abs=1e-6)


autodiff_hessian = jax.jit(jax.hessian(mcad.objective, 1))


def as_matrix(hessian, scale):
    """From the scaled variables back to the activity."""
    return jax.lax.map(hessian, jnp.diag(scale)) * scale


@pytest.mark.parametrize("formed", [True, False], ids=["formed", "applied"])
def test_the_hessian_equals_that_of_autodiff(formed, monkeypatch):
    monkeypatch.setattr(costs, "builds_hessian_matrix", lambda *sizes: formed)
    problem, (*_, a), _ = random_case(1, *SHAPES[0])

    @jax.jit
    def by_hand():
        model = model_in("columns", problem)
        point = evaluate(model, a)
        return as_matrix(curvature.hessian(model, point.whitener, point.scale, float), point.scale)

    np.testing.assert_allclose(by_hand(), autodiff_hessian(problem, a), rtol=1e-8, atol=1e-10)


def test_the_fisher_information_and_h_equal_the_autodiff_hessian_where_the_data_are_as_expected():
    problem, (S, G, _, a), options = random_case(1, *SHAPES[0])
    problem = problem.replace(covariance=plain.sigma(S, G, a, options["noise"]))
    expected = autodiff_hessian(problem, a)
    found = mcad.fisher_information(problem, a) / problem.antennas.mean()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    scale = jax.jit(lambda: evaluate(model_in("columns", problem), a).scale)()
    np.testing.assert_allclose(scale**2, np.diag(expected), rtol=1e-8)


@pytest.mark.parametrize("strongest", [1e2, 1e10])
def test_the_tabled_hessian_is_near_that_of_autodiff_even_beside_a_station(strongest):
    S, G, Y, a = plain.draw(0, edit=lambda S, G, a: np.put(G, np.flatnonzero(a)[0], strongest))
    problem = mcad.Problem.from_received(S, G, Y)
    tabled, scale = tabled_hessian(problem, a)
    exact = autodiff_hessian(problem, a) / np.outer(scale, scale)
    assert np.linalg.norm(tabled - exact, 2) < 0.01 * np.linalg.norm(exact, 2)
    np.testing.assert_allclose(np.diag(tabled), np.diag(exact), rtol=0.02)


@jax.jit
def tabled_hessian(problem, activity):
    model = model_of(problem)[0]
    point = evaluate(model, activity)
    tabled = steering.tabled_hessian(model_in("Table", problem), point, point.scale)
    return jax.lax.map(tabled, jnp.eye(activity.size)), point.scale


def test_objective_is_right_in_float32_where_the_model_swamps_the_data(float32):
    """An idle device beside a station, switched on, makes even the whitened Σ ill-conditioned."""
    S, G, Y, a = plain.draw(0)
    idle = np.flatnonzero(a == 0)[0]
    G[0, idle], a[idle] = 1e11, 1
    expected = plain.objective(S, G, plain.covariance(Y), a)
    assert mcad.objective(mcad.Problem.from_received(S, G, Y), a) == pytest.approx(expected, abs=0.01)
