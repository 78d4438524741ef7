import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad


def fit(S, G, C):
    problem = mcad.Problem(S, G, C, 1.0, 512)
    activity = mcad.solve(problem).activity
    return mcad.check_fit(problem, activity), np.asarray(activity)


def test_correct_data_fits_and_the_misfit_is_the_formula():
    for seed in range(30):
        S, G, C = plain.instance(seed)
        found, a = fit(S, G, C)
        excess = np.linalg.solve(plain.sigma(S, G, a), C) - np.eye(8)
        assert found.ok and "found no misfit" in str(found)
        assert found.misfit == pytest.approx(512 * np.einsum("bij,bji->", excess, excess).real / (7 * 64), rel=1e-5)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda S, G, C: (S.conj(), G, C), "conjugated"),
        (lambda S, G, C: (S, np.sqrt(G), C), "amplitudes"),
        (lambda S, G, C: (S, G, 512 * C), "not divided"),
        (lambda S, G, C: (S, 2 * G, C), "3 dB too high"),
    ],
)
def test_each_mistake_is_caught(mistake, advice):
    found, _ = fit(*mistake(*plain.instance(0)))
    assert not found.ok and advice in str(found)


@pytest.mark.parametrize(
    ("gain", "noise", "advice"), [(1, 1e13, "noise power"), (1, 1e4, "noise power"), (1e6, 1, "another unit")]
)
def test_wrong_units_are_caught_with_fewer_antennas_than_symbols(gain, noise, advice):
    S, G, C = plain.instance(0, M=2)
    problem = mcad.Problem(S, gain * G, C, noise, 2)
    found = mcad.check_fit(problem, mcad.solve(problem).activity)
    assert not found and advice in str(found) and "ok=False" in repr(found)


@pytest.mark.parametrize("antennas", [1, 2, 6])
@pytest.mark.parametrize("active", [0, 3])
def test_correct_data_fits_with_few_antennas_and_the_power_is_the_formula(antennas, active):
    for seed in range(10):
        S, G, C = plain.instance(seed, M=antennas, active_per_cell=active)
        problem = mcad.Problem(S, G, C, 1.0, antennas)
        a = np.asarray(mcad.solve(problem).activity)
        found = mcad.check_fit(problem, a)
        assert found
        assert found.power == pytest.approx(np.einsum("bii->", np.linalg.solve(plain.sigma(S, G, a), C)).real / 56)


def solved(seeds, M, excess):
    """Slots whose gains are given `excess(rng)` times too high, and their estimates."""
    problems = []
    for seed in seeds:
        S, G, C = plain.instance(seed, M)
        problems.append(mcad.Problem(S, G * excess(np.random.default_rng(seed)), C, 1.0, M))
    return [(problem, mcad.solve(problem).activity) for problem in problems]


def test_gains_that_are_too_high_by_different_factors_are_caught():
    for slot in solved(range(5), 32, lambda rng: 10 ** rng.uniform(0, 2, 210)):
        found = mcad.check_fit(*slot)
        assert not found and "transmit power" in str(found)


def test_so_are_gains_too_high_when_no_device_stands_out():
    S, G, C = plain.instance(0, 4, active_per_cell=25, edit=lambda S, G, a: G.fill(10))
    for excess in (1, 1000):
        problem = mcad.Problem(S, excess * G, C, 1.0, 4)
        found = mcad.check_fit(problem, a := mcad.solve(problem).activity)
        assert found.clearly_on == 0 and a.max() > 0.005 and bool(found) == (excess == 1)
    assert "transmit power" in str(found)


def test_the_counts_are_those_of_the_likelihood_itself():
    ((problem, a),) = solved([0], 32, lambda rng: 10 ** rng.uniform(0, 0.5, 210))
    S, G, C, a = map(np.asarray, (problem.signatures, problem.gains, problem.covariance, a))

    def cost(value):
        moved = np.where(np.eye(210), value, a)
        return 32 * (np.array([plain.objective(S, G, C, each) for each in moved]) - plain.objective(S, G, C, a))

    on = (cost(0) > 12) & (a * plain.forms(S, G, C, a)[0].max(0) > 0.2)
    found = mcad.check_fit(problem, a)
    assert 0 < found.too_low == np.sum(on & (a < 0.65) & (cost(1) > 3)) < found.clearly_on == on.sum()
    assert found.level == pytest.approx(np.median(a[on]))


def test_many_slots_show_what_one_cannot():
    def pooled(slots):
        return mcad.check_fit(*jax.tree.map(lambda *each: np.stack(each), *slots))

    right = solved(range(20), 16, lambda _: 1)
    slight = solved(range(70), 16, lambda rng: 1 + 9 * (rng.random(210) < 0.3))
    unseen = [slot for slot in slight if mcad.check_fit(*slot)][:20]
    assert pooled(right) and not pooled(unseen)
    assert pooled(unseen).clearly_on == sum(mcad.check_fit(*slot).clearly_on for slot in unseen)
    few_bad = pooled(right[:17] + solved(range(3), 16, lambda _: 10))
    assert not few_bad and few_bad.level == pytest.approx(0.1, rel=0.2)  # That of the bad slots.
    with pytest.raises(ValueError, match="each slot and device"):
        pooled([(problem, a[:5]) for problem, a in right])
