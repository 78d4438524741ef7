import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.problem import exact_covariance, from_root

S, G, Y, _ = plain.draw(0)
C = plain.covariance(Y)
GOOD = {"signatures": S, "gains": G, "covariance": C, "noise_power": 1.0, "antennas": 512, "upper": 1.0}


def spoiled(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


BAD_VALUES = [
    ("signatures", spoiled(S, np.nan), "NaN"),
    ("gains", spoiled(G, np.inf), "infinity"),
    ("gains", spoiled(G, -1e-20), "negative"),
    ("covariance", spoiled(C, np.nan), "NaN"),
    ("covariance", spoiled(C, 2 * abs(C).max()), "not Hermitian"),
    ("covariance", C - C[:, :1, :1].real * np.eye(8), "semi-definite"),
    ("covariance", np.broadcast_to(np.eye(8)[::-1] + 0j, C.shape), "semi-definite"),
    ("noise_power", 0.0, "above 0"),
    ("noise_power", np.nan, "finite"),
    ("antennas", 0, "at least 1"),
    ("upper", -1.0, "above 0"),
]
BAD_SHAPES = [
    ("signatures", S[0], "shape"),
    ("signatures", "text", "numbers"),
    ("gains", G.T, "shape"),
    ("gains", G + 0j, "real"),
    ("gains", [[1, 2], [3]], "rectangular"),
    ("covariance", C[1:], "shape"),
    ("noise_power", np.ones(3), "shape"),
    ("noise_power", None, "numbers"),
    ("upper", np.ones(7), "shape"),
    ("sequences", 0, "at least 1"),
    ("sequences", 2.5, "whole number"),
    ("sequences", 4, "divide"),
]


@pytest.mark.parametrize(("name", "value", "cause"), BAD_VALUES + BAD_SHAPES)
def test_bad_input_names_the_argument_and_the_cause(name, value, cause):
    with pytest.raises(ValueError, match=f"^{name}.*{cause}"):
        mcad.Problem(**GOOD | {name: value})


@pytest.mark.parametrize("received", [spoiled(Y, np.nan), Y[1:], Y[0], Y[..., :0], list(Y[:, 1:])])
def test_bad_received_signal(received):
    with pytest.raises(ValueError, match="^received"):
        mcad.Problem.from_received(S, G, received)


def test_under_vmap_a_bad_instance_says_so_and_harms_no_other():
    cases = [GOOD] + [GOOD | {name: value} for name, value, _ in BAD_VALUES]
    batch = {name: jnp.array([case[name] for case in cases]) for name in GOOD}
    solutions = jax.vmap(lambda given: mcad.solve(mcad.Problem(**given)))(batch)
    assert solutions.converged.tolist() == [True] + [False] * len(BAD_VALUES)
    assert plain.residual(S, G, C, solutions.activity[0]) < 1e-3
    assert np.isnan(solutions.activity[1:]).all()
    for index, (name, _, cause) in enumerate(BAD_VALUES, 1):
        assert str(solutions.status[index]).startswith(name) and cause in str(solutions.status[index])
    assert "1 of 12: Converged." in str(solutions.status)


def test_rounding_is_not_bad_input():
    low_rank = plain.covariance(Y[..., :3]).astype(np.complex64)
    low_rank[:, 0, 1] *= 1 + 2e-7
    assert mcad.Problem(S, G, low_rank).covariance.shape == C.shape


def hermitian(matrices):
    return (matrices + matrices.mT.conj()) / 2


def test_a_covariance_that_was_cast_up_is_told_to_go_back():
    exact = plain.covariance(Y[..., :3])
    cast_up = hermitian(plain.covariance(Y[..., :3].astype(np.complex64)).astype(complex))
    with pytest.raises(ValueError, match="semi-definite.*rounding.*back to complex64"):
        mcad.Problem(S, G, cast_up)
    mended = mcad.Problem(S, G, cast_up.astype(np.complex64))
    np.testing.assert_allclose(mended.covariance, exact, atol=1e-6 * abs(exact).max())


def test_a_quantised_covariance_is_mended_by_following_the_messages():
    exact = plain.covariance(Y[..., :3])
    step = abs(exact).max((1, 2), keepdims=True) / 2**8
    quantised = step * np.floor(exact.real / step) + 1j * step * np.floor(exact.imag / step)
    with pytest.raises(ValueError, match=r"not Hermitian.*quantisation.*\(C \+ Cᴴ\) / 2"):
        mcad.Problem(S, G, quantised)
    with pytest.raises(ValueError, match="semi-definite.*quantisation.*negative eigenvalues to 0"):
        mcad.Problem(S, G, hermitian(quantised))
    values, vectors = np.linalg.eigh(hermitian(quantised))
    mended = mcad.Problem(S, G, (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT.conj())
    assert (abs(mended.covariance - exact) < 8 * step).all()


def test_fields_read_back_in_the_users_units():
    problem = mcad.Problem.from_received(S, G * 1e-13, Y * 10**-6.5, 1e-13)
    np.testing.assert_array_equal(problem.gains, G * 1e-13)
    np.testing.assert_allclose(problem.covariance, C * 1e-13, rtol=1e-10)
    assert (problem.noise_power, problem.antennas, problem.upper) == (1e-13, 512, 1)


def test_sequences_is_static_and_is_kept():
    made = [mcad.Problem(**GOOD, sequences=3), mcad.Problem.from_received(S, G, Y, sequences=np.int64(3))]
    made += [from_root(S, G, Y, 1.0, 512, sequences=3), mcad.Problem(**GOOD).replace(sequences=3)]
    made += [made[0].replace(upper=2), made[0].replace(covariance=2 * C), jax.jit(lambda same: same)(made[0])]
    assert all(type(problem.sequences) is int and problem.sequences == 3 for problem in made)
    assert mcad.Problem(**GOOD).sequences == 1
    with pytest.raises(ValueError, match="^sequences.*divide"):
        made[0].replace(signatures=S[:, :10], gains=G[:, :10])
    with pytest.raises(TypeError, match="^sequences.*static"):
        jax.jit(lambda count: mcad.Problem(**GOOD, sequences=count))(3)


def averaged(problem):
    slots = [mcad.Problem.from_received(S, G, part) for part in np.split(Y, 4, axis=-1)]
    return jax.tree.map(lambda *leaves: sum(leaves) / 4, *slots)


@pytest.mark.parametrize(
    "change",
    [
        averaged,
        lambda problem: jax.tree.map(lambda leaf: 2 * leaf, problem),
        lambda problem: jax.tree.map(lambda leaf: leaf.conj(), problem),
        lambda problem: eqx.tree_at(lambda p: p.covariance, problem, 2 * problem.covariance),
        lambda problem: problem.replace(covariance=C + np.eye(8), noise_power=2),
        lambda problem: problem.replace(gains=2 * G),
    ],
)
def test_however_a_problem_was_changed_its_public_fields_are_what_counts(change):
    problem = change(mcad.Problem(**GOOD))
    fields = [np.asarray(field) for field in (problem.signatures, problem.gains, problem.covariance)]
    solution, given = mcad.solve(problem), {"noise": float(problem.noise_power)}
    assert solution.converged
    assert plain.residual(*fields, solution.activity, float(problem.upper), **given) < 1e-3
    assert mcad.objective(problem, solution.activity) == pytest.approx(
        plain.objective(*fields, solution.activity, **given)
    )


@pytest.mark.parametrize(("name", "value", "cause"), BAD_VALUES + BAD_SHAPES + [("signatures", S[1:], "")])
def test_replace_has_the_constructors_checks(name, value, cause):
    with pytest.raises(ValueError, match=f"^{name}.*{cause}" if cause else "^covariance.*shape"):
        mcad.Problem(**GOOD).replace(**{name: value})


def test_replace_keeps_the_digits_that_float32_fields_lack(float32):
    problem = mcad.Problem.from_received(S, G, Y)
    changed = problem.replace(antennas=None, upper=2)
    assert (changed.antennas, changed.upper, problem.upper) == (None, 2, 1)
    np.testing.assert_array_equal(exact_covariance(changed), exact_covariance(problem))
    assert exact_covariance(changed).dtype == np.complex128
    with pytest.raises(TypeError, match="^noise is not a field"):
        problem.replace(noise=2)


def test_a_float32_problem_is_solved_in_float64_once_that_is_switched_on():
    with jax.enable_x64(False):
        problem = mcad.Problem.from_received(S, G, Y)
    solution = mcad.solve(problem)
    assert solution.converged and solution.activity.dtype == np.float64
    np.testing.assert_allclose(solution.activity, mcad.solve(plain.problem(0)).activity, atol=1e-3)
    for call in (mcad.objective, mcad.kkt_residual, mcad.check_fit, lambda p, a: mcad.estimate_channels(p, Y, a)):
        jax.eval_shape(call, problem, solution.activity)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxmcad; assert before == jax.config.values;"
        "assert not {'matplotlib', 'h5py', 'distributed', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_antennas_that_hold_only_zeros_are_not_counted():
    rng = np.random.default_rng(0)
    S, G, Y = rng.normal(size=(3, 5)) + 0j, np.ones((2, 5)), rng.normal(size=(2, 3, 6, 2)) @ [1, 1j]
    Y[0, :, 4:] = 0
    expected, build = mcad.Problem.from_received(S, G, [Y[0, :, :4], Y[1]]), jax.jit(mcad.Problem.from_received)
    for problem in (mcad.Problem.from_received(S, G, Y), build(S, G, [Y[0, :, :5], Y[1]])):
        assert problem.antennas.tolist() == [4, 6]
        np.testing.assert_allclose(problem.covariance, expected.covariance, atol=1e-12)
    assert build(S, G[:1], Y[:1]).antennas == 4
    assert np.isnan(build(S, G, Y).antennas)  # One traced count cannot hold both, so the status will say so.


def test_real_data_gets_a_warning():
    for received in (np.ones((1, 3, 2)), np.ones((1, 3, 2), complex)):
        with pytest.warns(UserWarning, match="real-valued"):
            mcad.Problem.from_received(np.ones((3, 5)), np.ones((1, 5)), received)


def test_extras_are_carried_unchanged_and_checked(tmp_path):
    extras = {"positions": np.arange(4.0).reshape(2, 2), "cells": [3, 4]}
    problem = mcad.Problem.from_received(np.eye(2), [[1, 1]], np.ones((1, 2, 3)) * 1j, extras=extras)
    batch = jax.jit(jax.vmap(lambda noise: problem.replace(noise_power=noise)))(np.array([1.0, 2.0]))
    assert batch.extras["cells"].tolist() == [[3, 4], [3, 4]] and batch.extras["cells"].dtype.kind == "i"
    np.testing.assert_array_equal(problem.replace(covariance=[np.eye(2)]).extras["positions"], extras["positions"])
    with pytest.raises(ValueError, match="extras, which would be lost"):
        mcad.save(tmp_path / "problem.npz", problem)
    with pytest.raises(TypeError, match="extras must be a dict"):
        problem.replace(extras=[1, 2])
    with pytest.raises(ValueError, match=r"extras\['names'\] must be an array of numbers"):
        problem.replace(extras={"names": ["a", "b"]})
    with jax.enable_x64(False), pytest.raises(ValueError, match="over 32 bits"):
        mcad.Problem(np.eye(2), [[1, 1]], [np.eye(2)], extras={"ids": [2**40]})


@pytest.mark.slow
def test_extras_change_no_answer_and_no_derivative():
    problem, _ = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)).sample(jax.random.key(0))

    def loss(noise, extras):
        changed = problem.replace(noise_power=noise, extras=extras)
        probability = mcad.posterior(changed, mcad.ExpectationPropagation(0.1)).probability
        return mcad.solve(changed).activity.sum() + probability.sum() + mcad.objective(changed, probability)

    found = jax.value_and_grad(loss)(1.0, {"cells": np.arange(24), "unknown": np.nan})
    assert found == jax.value_and_grad(loss)(1.0, None) and found[1] != 0
