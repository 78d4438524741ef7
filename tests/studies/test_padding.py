"""The points of a sweep share their programs, and nobody can tell from the results."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmcad as mcad
from jaxmcad.detectors.names import command_names
from jaxmcad.programs.compiling import Programs
from jaxmcad.scenarios.facts import Sizes
from jaxmcad.scenarios.network import padded
from jaxmcad.studies import padding

pytestmark = pytest.mark.slow

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))
SWEEP = {"devices": [17, 24], "active": [2, 3], "signature_length": [4, 6], "antennas": [3, 8]}


def key(number):
    return jax.random.fold_in(jax.random.key(0), number)


def arrays(problem, *others):
    return problem.signatures, problem.gains, problem.covariance, *others


@pytest.mark.parametrize(
    "scenario",
    [
        mcad.Scenario(5, 2, 4, (3, 9, 4, 5, 6, 7, 8), min_distance=80, shadowing_db=3, power_control="inversion"),
        mcad.CellFree(9, 3, 4, 6, 3, activity_rate=0.3, signatures="sphere"),
    ],
    ids=["cellular", "cell-free"],
)
def test_a_padded_scenario_draws_the_same_instance(scenario):
    sizes = scenario.sizes
    larger = padded(scenario, sizes._replace(members=sizes.members + 3, active=sizes.active + 1, length=7))
    found = arrays(*larger.sample(key(0)), *larger.signals(key(0), None, most=11))
    for expected, each in zip(arrays(*scenario.trial(key(0))), found, strict=True):
        np.testing.assert_allclose(each[tuple(map(slice, expected.shape))], expected, atol=1e-6 * abs(expected).max())


def test_one_program_serves_a_sweep_and_gives_each_point_its_own_results(monkeypatch):
    programs, real, first = [], Programs._compile, {name: values[0] for name, values in SWEEP.items()}
    monkeypatch.setattr(Programs, "_compile", lambda self, *given: programs.append(1) or real(self, *given))
    seen = []
    detectors = {
        "ML": mcad.FisherScoring(),
        "AMP": mcad.MessagePassing(),
        "pursuit": mcad.MatchingPursuit(),
        "mine": lambda each: seen.append(arrays(each.problem, each.received)) or each.problem.gains[0],
    }
    study = mcad.monte_carlo(CELL, detectors, trials=6, sweep=SWEEP | {"snr_db": [3, 4.5]})
    assert len(programs) == 2 + 3  # Two draw, and three detect.

    small = dataclasses.replace(CELL, **first, snr_db=3)
    trials = [small.trial(key(number)) for number in range(6)]
    for trial, given in zip(trials, seen, strict=False):
        for expected, found in zip(arrays(trial.problem, trial.received), given, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5)
    for name, scores in {
        "ML": lambda trial: mcad.solve(trial.problem).activity,
        "AMP": lambda trial: mcad.detect(trial.problem, mcad.MessagePassing(2 / 17), received=trial.received).scores,
        "pursuit": lambda trial: mcad.detect(trial.problem, mcad.MatchingPursuit(2)).scores,
    }.items():
        curve = study.curve(name, **first, snr_db=3)
        expected = mcad.ErrorCurve.from_scores([scores(each) for each in trials], [each.truth for each in trials])
        assert [curve.at(level) for level in (0.1, 0.5, 0.9)] == [expected.at(level) for level in (0.1, 0.5, 0.9)]
        assert curve.padded_trials == 6
    assert study.curves[3].padded_trials == study.curves[-4].padded_trials == 0 and "timed=True" in str(study)


def test_padding_ends_where_it_stops_paying():
    def sizes(length, devices=1000, stations=1, antennas=40):
        return Sizes(stations, 1, devices, 40, length, antennas)

    def length(own, *others, trial=0, solves=1, signal=False):
        found, until = padding.shared_sizes(own, (own, *others), solves, signal)
        return found.length if trial < until else None

    assert length(sizes(50), sizes(60)) == length(sizes(60), sizes(50), trial=10**6) == 60
    assert length(sizes(50), sizes(60), trial=10**4) is length(sizes(50), sizes(60), solves=100) is None
    assert length(sizes(50), sizes(50, 10**5)) is length(sizes(50), sizes(60, stations=2)) is None
    assert length(sizes(50), sizes(50, antennas=50)) is None
    assert length(sizes(50), sizes(50, antennas=50), signal=True) == 50
    assert length(sizes(50), sizes(50, antennas=10**5), signal=True) is None


def test_another_random_stream_draws_its_own_instances():
    def noting(each):
        seen.append(each.problem.signatures)
        return each.problem.gains[0]

    seen = []
    jax.config.update("jax_threefry_partitionable", False)
    try:
        mcad.monte_carlo(CELL, noting, trials=1, sweep={"signature_length": [6, 7]})
        np.testing.assert_allclose(seen[0], CELL.sample(key(0))[0].signatures, atol=1e-6)
    finally:
        jax.config.update("jax_threefry_partitionable", True)


@pytest.mark.parametrize("name", command_names())
def test_every_detector_gives_a_padded_point_the_scores_that_it_gives_alone(name):
    def scores(**sweep):
        noted = []
        metrics = {"noted": lambda found, _: noted.append(found.scores) or 0}
        return mcad.monte_carlo(small, name, trials=6, metrics=metrics, sweep=sweep).curves[0], np.array(noted[:6])

    small = mcad.SingleCell(12, 3, 5, 8, snr_db=(-5, 5))
    (curve, found), (alone, expected) = scores(devices=[12, 24], signature_length=[5, 6]), scores()
    assert curve.statuses == alone.statuses
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_a_solver_that_is_stopped_early_is_not_given_more_devices():
    for limits in ({"max_iterations": 2}, {"tol": 0.5}):
        study = mcad.monte_carlo(CELL, trials=1, sweep={"devices": [24, 30]}, **limits)
        assert study.curve(devices=24).padded_trials == 0
