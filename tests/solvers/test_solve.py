import re

import jax
import numpy as np
import optax
import plain
import pytest
from scipy import optimize

import jaxmcad as mcad

EVERY = plain.SOLVERS | plain.BASELINES
each_solver = pytest.mark.parametrize("solver", plain.SOLVERS.values(), ids=plain.SOLVERS)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("seed", range(3))
def test_properties(seed, name):
    """Order, units and phases do not matter; the estimate is in the box; `converged` is true."""
    rng, (S, G, C) = np.random.default_rng(seed), plain.instance(seed)
    devices, stations, unit = rng.permutation(210), rng.permutation(7), 10 ** rng.uniform(-15, 5)
    phases = np.exp(2j * np.pi * rng.random(210))
    solution = mcad.solve(mcad.Problem(S, G, C, 1.0, 512), EVERY[name])
    changed = mcad.Problem((S * phases)[:, devices], unit * G[stations][:, devices], unit * C[stations], unit, 512)
    other = mcad.solve(changed, EVERY[name])
    np.testing.assert_allclose(other.activity, solution.activity[devices], atol=0.01)
    assert solution.activity.min() >= 0 and solution.activity.max() <= 1
    assert solution.status.name == other.status.name == ("converged" if name in plain.SOLVERS else "baseline")
    if solution.converged:
        assert other.objective == pytest.approx(float(solution.objective) + 7 * 8 * np.log(unit), abs=1e-4)
        assert solution.objective == pytest.approx(plain.objective(S, G, C, solution.activity), abs=1e-6)
        assert solution.residual == pytest.approx(plain.residual(S, G, C, solution.activity), abs=1e-5)
        assert max(plain.residual(S, G, C, solution.activity), plain.scaled_residual(S, G, C, solution.activity)) < 1e-3


@each_solver
def test_the_scaled_measure_keeps_an_idle_network_from_stopping_early(solver):
    solution = mcad.solve(plain.problem(0, active_per_cell=0), solver)
    assert solution.converged and plain.scaled_residual(*plain.instance(0, active_per_cell=0), solution.activity) < 1e-3


def scipys_minimum(S, G, C, upper):
    """L-BFGS-B crawls unless its variables are scaled again as they move."""

    def value_and_slope(z, scale):
        return plain.objective(S, G, C, z / scale), plain.gradient(S, G, C, z / scale) / scale

    a = np.full(210, 0.1)
    for most in (20, 20, 20, 1000):
        scale = np.linalg.norm(plain.forms(S, G, C, a)[0], axis=0)
        bounds, options = optimize.Bounds(0, upper * scale), {"ftol": 1e-15, "gtol": 1e-7, "maxiter": most}
        result = optimize.minimize(value_and_slope, a * scale, (scale,), jac=True, bounds=bounds, options=options)
        a = result.x / scale
    return result.fun


@each_solver
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_any_upper_bound_is_solved_as_well_as_scipy_does(upper, solver):
    S, G, C = plain.instance(0)
    unit = 1e-9  # With no bound, the activity has units of its own.
    solution = mcad.solve(mcad.Problem(S, G / unit, C, 1.0, 512, upper=upper * unit), solver)
    assert solution.converged and solution.activity.max() <= upper * unit
    assert solution.objective <= scipys_minimum(S, G, C, upper) + 1e-3
    assert plain.scaled_residual(S, G, C, solution.activity / unit, upper) < 1e-3


@pytest.mark.slow
def test_stations_are_weighted_by_their_antennas():
    S, G, Y, _ = plain.draw(0)
    counts = np.array([4, 8, 16, 32, 64, 128, 256])
    blocks = [block[:, :count] for block, count in zip(Y, counts, strict=True)]
    C = np.array([plain.covariance(block) for block in blocks])
    for solver in (mcad.FisherScoring(), mcad.ActiveSet()):
        solution = mcad.solve(mcad.Problem.from_received(S, G, blocks), solver)
        assert solution.converged
        assert plain.residual(S, G, C, solution.activity, weights=counts / counts.mean()) < 1e-3
        assert plain.residual(S, G, C, solution.activity) > 0.1


def test_new_data_compiles_nothing():
    problems, events = [plain.problem(seed) for seed in range(2)], []
    mcad.solve(problems[0], mcad.ActiveSet())
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    mcad.solve(problems[1], mcad.ActiveSet(), tol=1e-4)
    assert not events
    jax.jit(lambda x: x + 1)(1)
    assert events


@pytest.mark.parametrize("solver", [mcad.FisherScoring(), mcad.ActiveSet()], ids=["fisher", "active-set"])
def test_it_lowers_for_accelerators_at_full_precision_with_no_callback(solver, float32):
    function = jax.jit(lambda S, G, Y: mcad.solve(mcad.Problem.from_received(S, G, Y), solver).activity)
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*plain.draw(0)[:3]).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not re.search(r"custom_call @\S*callback", text)
    assert products and all("HIGHEST" in line for line in products)


def test_history_warm_start_and_limit():
    problem, solver = plain.problem(0), mcad.ActiveSet()
    solution = mcad.solve(problem, solver, history=True)
    end, history = int(solution.iterations), solution.history
    assert (np.diff(history["objective"][: end + 1]) < 1e-8).all() and np.isnan(history["objective"][end + 1])
    assert history["objective"][0] == pytest.approx(plain.objective(*plain.instance(0), np.zeros(210)))
    assert history["residual"][end] == solution.residual and history["set_size"][end] == 0
    assert {name: history[name].sum() for name in solution.stats} == solution.stats

    assert mcad.solve(problem, initial=solution.activity).iterations == 0
    for start in (np.zeros(210), np.ones(210)):
        assert mcad.solve(problem, initial=start).objective == pytest.approx(float(solution.objective), abs=1e-4)
    early = mcad.solve(problem, max_iterations=2)
    assert (early.iterations, early.converged, early.status.name) == (2, False, "max_iterations")


def test_the_key_sets_the_order():
    one, again, other = (
        mcad.solve(plain.problem(0), mcad.ActiveSet(), key=k) for k in (None, None, jax.random.PRNGKey(1))
    )
    assert (one.activity == again.activity).all() and (one.activity != other.activity).any()


def test_a_broken_step_keeps_the_last_finite_estimate():
    solution = mcad.solve(plain.problem(0), mcad.ProjectedOptax(optax.scale(np.nan)))
    assert solution.status.name == "breakdown" and np.isfinite(solution.activity).all()


@pytest.mark.slow
def test_lbfgs_converges():
    solver = mcad.ProjectedOptax(optax.lbfgs())
    for seed in range(5):
        solution = mcad.solve(plain.problem(seed), solver)
        assert solution.converged and plain.residual(*plain.instance(seed), solution.activity) < 1e-3


def test_a_solver_that_gives_up_returns_its_best_point():
    solution = mcad.solve(plain.problem(0), mcad.ProjectedOptax(optax.sgd(3.0)), max_iterations=30, history=True)
    path = solution.history["objective"]
    assert solution.status == "max_iterations" and path[29] > path.min() + 1
    assert solution.objective == path.min() == path[30]
    assert solution.objective == pytest.approx(plain.objective(*plain.instance(0), solution.activity))
    assert solution.residual == pytest.approx(plain.residual(*plain.instance(0), solution.activity))


@pytest.mark.parametrize(
    "bad",
    [{"tol": 0}, {"max_iterations": -1}, {"initial": np.ones(3)}, {"initial": np.full(210, 2)}, {"key": 0}]
    + [{"solver": mcad.ActiveSet}],
)
def test_bad_arguments(bad):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(bad))}"):
        mcad.solve(plain.problem(0), **bad)


def test_a_status_compares_with_its_name_and_is_never_taken_for_true():
    good, cut_short = (mcad.solve(plain.problem(0), max_iterations=count).status for count in (500, 2))
    assert good == "converged" and cut_short != "converged" and good != cut_short and good == good[()]
    with pytest.raises(TypeError, match="converged"):
        bool(cut_short)
