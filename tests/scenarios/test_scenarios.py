import dataclasses

import jax
import numpy as np
import plain
import pytest
from scipy import stats

import jaxmcad as mcad

KEY = jax.random.key(0)


def metres(gains):
    """The paper's link budget, solved for the distance."""
    return 1000 * 10 ** ((23 + 169 - 70 - 128.1 - 10 * np.log10(gains)) / 37.6)


@pytest.mark.parametrize("cells", [1, 7, 19])
def test_hexagons_wrap_around(cells):
    stations, devices, gains = map(np.asarray, mcad.Scenario(2000, cells=cells).layout(KEY))
    own, distances = np.arange(cells).repeat(2000), metres(gains)
    offsets = (devices - stations[own]) @ [1, 1j]
    np.testing.assert_allclose(distances.min(0), abs(offsets), atol=1e-3)
    assert (distances.argmin(0) == own).all() and 240 < abs(offsets).max() <= 250
    # Uniform in a hexagon: a mean square of 5/12 R², and no favoured side.
    assert np.mean(abs(offsets) ** 2) == pytest.approx(5 / 12 * 250**2, rel=0.04) and abs(offsets.mean()) < 8
    # On a torus no station is at an edge, so all see the same distances.
    np.testing.assert_allclose(distances.mean(1), distances.mean(), rtol=0.01)
    assert distances.max() <= 250 * np.sqrt(cells) * 1.001


def test_radio_options():
    base = mcad.Scenario(500)
    gains = base.layout(KEY).gains

    def change_db(**options):
        return 10 * np.log10(dataclasses.replace(base, **options).layout(KEY).gains / gains)

    powers = np.linspace(0, 23, 3500)
    np.testing.assert_allclose(change_db(transmit_power_dbm=powers) - (powers - 23), 0, atol=1e-9)
    np.testing.assert_allclose(change_db(radius=2500), -37.6)
    np.testing.assert_allclose(change_db(bandwidth_hz=1e6, noise_dbm_per_hz=-170, path_loss_db=130.1), 9)
    assert stats.kstest(change_db(shadowing_db=8).ravel(), stats.norm(0, 8).cdf).pvalue > 0.01
    nearest = metres(dataclasses.replace(base, min_distance=100).layout(KEY).gains).min(0)
    assert 100 <= nearest.min() < 101
    ring = np.pi * (200**2 - 100**2) / (1.5 * np.sqrt(3) * 250**2 - np.pi * 100**2)
    assert np.mean(nearest < 200) == pytest.approx(ring, abs=0.03)


@pytest.mark.parametrize("base", [mcad.Scenario(500, shadowing_db=8), mcad.CellFree()])
def test_inversion_lowers_each_devices_power_to_a_common_level(base):
    peak = np.asarray(base.layout(KEY).gains)
    for target, level in ((None, peak.max(0).min()), (20, 100)):
        gains = dataclasses.replace(base, power_control="inversion", target_snr_db=target).layout(KEY).gains
        np.testing.assert_allclose(gains, peak * np.minimum(level / peak.max(0), 1))
    assert 0 < np.mean(peak.max(0) < 100) < 1


def test_cell_free_wraps_its_square():
    stations, devices, gains = map(np.asarray, mcad.CellFree().layout(KEY))
    offsets = (devices - stations[:, None] + 500) % 1000 - 500
    np.testing.assert_allclose(metres(gains), np.linalg.norm(offsets, axis=-1))
    assert stats.kstest(devices.ravel(), stats.uniform(-500, 1000).cdf).pvalue > 0.01


def test_covariances_follow_the_wishart_law_for_each_stations_antennas():
    counts = np.array([1, 2, 3, 4, 8, 64, 512])
    scenario, keys = mcad.Scenario(5, 2, 4, counts), jax.random.split(KEY, 3000)
    problems, truths = jax.vmap(scenario.sample, (0, None))(keys, KEY)
    assert (np.sum(truths.reshape(-1, 7, 5), axis=2) == 2).all() and abs(truths.mean(0) - 0.4).max() < 0.04
    assert (problems.signatures == problems.signatures[0]).all() and (problems.antennas == counts).all()
    np.testing.assert_allclose(problems.gains[7], scenario.layout(KEY).gains)
    S, G = np.asarray(problems.signatures[0]), np.asarray(problems.gains[0])
    whitener = np.linalg.inv(np.linalg.cholesky([plain.sigma(S, G, a) for a in np.asarray(truths)]))
    white = whitener @ np.asarray(problems.covariance) @ whitener.conj().mT
    error = (white - np.eye(4)) * np.sqrt(counts)[:, None, None]
    assert abs(error.mean(0)).max() < 0.08 and abs(np.mean(abs(error) ** 2, axis=0) - 1).max() < 0.2
    assert np.linalg.matrix_rank(white[0], tol=1e-6).tolist() == [1, 2, 3, 4, 4, 4, 4]


@pytest.mark.slow
def test_independent_activity_and_kinds_of_signature():
    def sample(signatures):
        problem, truth = mcad.CellFree(4000, 0, 4, stations=2, activity_rate=0.3, signatures=signatures).sample(KEY)
        assert truth.mean() == pytest.approx(0.3, abs=0.025)
        return np.asarray(problem.signatures)

    gaussian, qpsk = sample("gaussian"), sample("qpsk")
    assert stats.kstest(abs(gaussian.ravel()) ** 2, "expon").pvalue > 0.01 and abs(np.mean(gaussian**2)) < 0.03
    np.testing.assert_allclose(qpsk**4, -1, atol=1e-6)
    assert abs(qpsk.mean()) < 0.03
    np.testing.assert_allclose(np.sum(abs(sample("sphere")) ** 2, axis=0), 4)
    np.testing.assert_array_equal(sample(2 * qpsk), 2 * qpsk)


def test_sample_received_has_the_right_covariance_and_derivatives():
    rng = np.random.default_rng(0)
    given = (plain.normal(rng, 3, 6), rng.uniform(0, 4, (2, 6)), np.array([1.0, 0, 1, 0, 0, 1]), np.array([1.0, 2]))

    @jax.jit
    def draw(S, G, a, noise):
        return mcad.sample_received(KEY, S, G, a, 20_000, noise)

    np.testing.assert_allclose(plain.covariance(np.asarray(draw(*given))), plain.sigma(*given), atol=0.25)
    change = (plain.normal(rng, 3, 6), rng.normal(size=(2, 6)), rng.random(6), rng.normal(size=2))
    moved = draw(*(value + 1e-7 * step for value, step in zip(given, change, strict=True)))
    np.testing.assert_allclose(jax.jvp(draw, given, change)[1], (moved - draw(*given)) / 1e-7, atol=1e-4)


@pytest.mark.parametrize(
    "bad",
    [{"active_per_cell": 201}, {"cells": 3}, {"radius": -1}, {"antennas": 0}, {"antennas": (4, 4)}]
    + [{"signature_length": 2.5}, {"min_distance": 240}, {"activity_rate": 2}, {"signatures": "bpsk"}]
    + [{"signatures": np.ones((2, 2))}, {"transmit_power_dbm": np.nan}, {"shadowing_db": -1}]
    + [{"power_control": "full"}, {"target_snr_db": 3}],
)
def test_bad_settings(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}"):
        mcad.Scenario(**bad)
