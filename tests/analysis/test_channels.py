import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad


def transmit(seed, antennas=512, strongest=None):
    """Signatures, gains, received signal, activity and true channels, in noise of power 1."""
    (S, G, _, a), rng = plain.draw(seed), np.random.default_rng(seed + 100)
    if strongest:
        G[0, np.flatnonzero(a)[0]] = strongest
    X = np.sqrt(G * a)[..., None] * plain.normal(rng, *G.shape, antennas)
    return S, G, S @ X + plain.normal(rng, len(G), len(S), antennas), a, X


def estimated(S, G, Y, a, noise=1.0):
    return mcad.estimate_channels(mcad.Problem.from_received(S, G, Y, noise), Y, a)


@pytest.mark.parametrize("unit", [1, 1e-13])
def test_estimates_and_variances_equal_the_formulas(unit):
    S, G, Y, a, _ = transmit(0)
    a = 0.8 * a + 0.01
    channels, variance = estimated(S, G * unit, Y * unit**0.5, a, unit)
    expected = (G * a)[..., None] * (S.conj().T @ np.linalg.solve(plain.sigma(S, G, a), Y))
    np.testing.assert_allclose(channels / unit**0.5, expected, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(variance / unit, G * a * (1 - a * plain.forms(S, G, np.eye(8), a)[0]), rtol=1e-5)


@pytest.mark.parametrize(("x64", "strongest"), [(True, None), (True, 2e13), (False, None), (False, 3e10)])
def test_the_predicted_error_is_the_measured_one(x64, strongest):
    S, G, Y, a, X = transmit(1, strongest=strongest)
    with jax.enable_x64(x64):
        channels, variance = (np.asarray(part) for part in estimated(S, G, Y, a))
    ratios = np.mean(abs(channels - X) ** 2, axis=-1)[:, a > 0] / variance[:, a > 0]
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(ratios, 1, atol=5 / 512**0.5)
    assert not channels[:, a == 0].any() and not variance[:, a == 0].any()


def test_derivatives_match_central_differences():
    S, G, Y, a, X = transmit(2, antennas=4)
    rng, given = np.random.default_rng(0), (S, G, Y, 0.9 * a + 0.01, 1.0)

    def loss(*given):
        channels, variance = estimated(*given)
        return (abs(channels - X) ** 2).sum() + variance.sum()

    both = jax.jit(jax.value_and_grad(loss, range(5)))
    for index, slope in enumerate(both(*given)[1]):
        change = given[index] * rng.normal(size=np.shape(given[index]))
        up, down = (both(*given[:index], given[index] + t * change, *given[index + 1 :])[0] for t in (1e-6, -1e-6))
        assert np.sum(slope * change).real == pytest.approx(float(up - down) / 2e-6, rel=1e-3)


@pytest.mark.parametrize("name", ["received", "activity"])
def test_bad_input_names_the_argument(name):
    S, G, Y, a, _ = transmit(0)
    for bad in {"received": [Y[1:], Y * np.nan], "activity": [a[1:], -a]}[name]:
        with pytest.raises(ValueError, match=f"^{name}"):
            mcad.estimate_channels(plain.problem(0), **{"received": Y, "activity": a} | {name: bad})
