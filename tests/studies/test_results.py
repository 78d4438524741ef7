"""What a paper's results need: each trial's values, times, hidden arrays, channels on symbols and calibration."""

import contextlib
import dataclasses
import itertools
import pickle

import jax
import numpy as np
import plain
import pytest
from distributed import Client

import jaxmcad as mcad
from jaxmcad.files.formats import values
from jaxmcad.metrics.curves import counted
from jaxmcad.programs import clock

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))


def with_bits(rng, gain=1.0):
    signatures, truth = plain.normal(rng, 6, 24), rng.permutation(24) < 3
    channels = truth[:, None] * plain.normal(rng, 1, 24, 8)
    received = signatures @ channels + plain.normal(rng, 1, 6, 8)
    problem = mcad.Problem.from_received(signatures, np.full((1, 24), gain), received)
    return mcad.Trial(problem, truth, received, channels, {"bits": rng.integers(2**40, size=24)})


def energy(seen):
    assert not hasattr(seen, "hidden") and seen.problem.extras is None
    scores = np.sum(abs(seen.problem.signatures.conj().T @ seen.received[0]) ** 2, axis=1)
    return scores / scores.max()


def heard_bits(detection, trial):
    return np.sum(trial.hidden["bits"] % 2 * detection.decisions), detection.decisions.sum()


def test_the_values_are_the_trials_own_and_the_same_after_a_resume_and_on_dask(tmp_path, cpu):
    def run(trials, **options):
        detectors = {"mine": energy, "ML": mcad.FisherScoring()}
        return mcad.monte_carlo(
            with_bits, detectors, trials=trials, channels=True, metrics={"bits": heard_bits}, **options
        )

    def numbers(study):
        names = "missed_detection", "false_alarm", "top_k_miss", "exact_recovery", "channel_error", "bits"
        table = {name: column for name, column in study.table().items() if "seconds" not in name}
        return table, [(study.compare("mine", "ML", n), [c.by_trial(n) for c in study.curves]) for n in names]

    whole, path = run(20), tmp_path / "study.npz"
    trials = [with_bits(np.random.default_rng([0, number])) for number in range(20)]
    found = [energy(mcad.Observation(trial.problem, trial.received)) > 0.5 for trial in trials]
    pairs = list(zip(trials, found, strict=True))
    np.testing.assert_allclose(whole.curves[0].by_trial("bits"), [np.mean(t.hidden["bits"][on] % 2) for t, on in pairs])
    np.testing.assert_allclose(whole.curves[0].by_trial("false_alarm"), [on[~t.truth].mean() for t, on in pairs])

    run(7, output=path, batch_size=3)
    run(20, output=path)
    np.testing.assert_equal(numbers(mcad.load_study(path)), numbers(whole))
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp://"}
    with Client(n_workers=1, local_directory=tmp_path, **loopback) as client:
        np.testing.assert_equal(numbers(run(20, client=client)), numbers(whole))


def test_the_file_grows_by_a_few_bytes_for_a_trial_and_opens_at_any_size(tmp_path, monkeypatch):
    missed = np.c_[np.random.default_rng(0).binomial(1, 0.1, 300_000), np.ones(300_000)]
    empty, sizes = mcad.ErrorCurve.from_scores(np.zeros((0, 2)), np.zeros((0, 2))), []
    for count in (100_000, 200_000, 300_000):
        truth = np.tile([True, False], (count, 1))
        curve = counted(empty, np.c_[1 - missed[:count, 0], np.zeros(count)], truth, {"m": missed[:count]})
        mcad.save_study(tmp_path / "study.npz", mcad.Study((curve,), {}))
        sizes.append((tmp_path / "study.npz").stat().st_size)
    assert (np.diff(sizes) < 3 * 100_000).all()
    monkeypatch.setattr(values, "SIZE_LIMIT", sizes[0])
    np.testing.assert_array_equal(mcad.load_study(tmp_path / "study.npz").curve().by_trial("m"), missed[:, 0])


def test_a_plain_functions_time_is_its_own_without_its_first_call(monkeypatch):
    now, calls = [0.0], itertools.count()
    monkeypatch.setattr(clock, "now", lambda: now[0])

    def taking(seconds):
        now[0] += seconds
        return np.zeros(24)

    durations = [64.0, *np.tile([2.0, 3.0], 10)]
    detectors = {"slow": lambda seen: taking(durations[next(calls)]), "fast": lambda seen: taking(1)}
    monkeypatch.setattr(clock, "paused", contextlib.nullcontext)
    study = mcad.monte_carlo(CELL, detectors, trials=21, sweep={"antennas": [8]})
    assert study.curve("slow").by_trial("seconds").tolist() == durations and "2500.00 ms" in str(study)
    assert study.table()["seconds_per_trial"] == [2.5, 1]
    assert [line.get_ydata()[0] for line in mcad.plot_sweep(study, "seconds").lines] == [2.5, 1]
    found = study.compare("fast", "slow", "seconds")
    assert (found.estimate, found.wins, found.losses) == (-1.5, 20, 0)


@pytest.mark.slow
def test_a_padded_trial_has_no_time_and_a_timed_study_pads_none():
    padded, timed = (
        mcad.monte_carlo(CELL, trials=6, sweep={"devices": [20, 24]}, timed=each) for each in (False, True)
    )
    assert padded.curves[0].padded_trials == 6 and np.isnan(padded.curves[0].by_trial("seconds")).all()
    assert np.isnan(padded.table()["seconds_per_trial"][0]) and "timed=True" in str(padded)
    with pytest.warns(UserWarning, match="timed=True"):
        assert np.isnan(mcad.plot_sweep(padded, "seconds").lines[0].get_ydata()[0])
    with pytest.raises(ValueError, match="timed=True"):
        padded.compare(None, None, "seconds", devices=20)
    for curve, other in zip(timed.curves, padded.curves, strict=True):
        assert curve.padded_trials == 0 and curve.by_trial("seconds").sum() == pytest.approx(curve.seconds)
        assert curve.top_k_miss == other.top_k_miss


def test_a_trial_keeps_its_four_entries_and_its_hidden_arrays():
    trial = with_bits(np.random.default_rng(0))
    problem, truth, received, channels = trial
    copies = pickle.loads(pickle.dumps(trial)), trial._replace(truth=truth), jax.tree.map(np.copy, trial)
    assert all(np.array_equal(copy.hidden["bits"], trial.hidden["bits"]) for copy in copies)
    assert mcad.Trial(problem, truth, received).hidden is None and trial._replace(hidden=None).channels is channels


@pytest.mark.parametrize(
    ("hidden", "message"),
    [
        (lambda rng: [1], "dict"),
        (lambda rng: {"a": "text"}, "numbers"),
        (lambda rng: {"a": np.ones(rng.integers(99))}, "same"),
    ],
)
def test_wrong_hidden_arrays_are_refused(hidden, message):
    with pytest.raises(ValueError, match=f"hidden.*{message}"):
        mcad.monte_carlo(lambda rng: with_bits(rng)._replace(hidden=hidden(rng)), energy, trials=3)


@dataclasses.dataclass(frozen=True)
class Compiled:
    def trial(self, key):
        received, truth = jax.random.normal(key, (1, 4, 2), complex), np.arange(4) == 0
        problem = mcad.Problem.from_received(np.eye(4), np.ones((1, 4)), received)
        on_symbols = truth[:, None, None] * received[:, None]
        return mcad.Trial(problem, truth, received, on_symbols, hidden={"first": received[0, 0, 0].real})


def test_a_compiled_scenario_may_give_both_too():
    def silent(seen):
        return np.zeros(4), np.zeros((1, 4, 2))

    metrics = {"first": jax.jit(lambda detection, trial: trial.hidden["first"] + trial.channels[0, 0, 0, 0].real)}
    curve = mcad.monte_carlo(Compiled(), silent, trials=5, channels=True, metrics=metrics).curve()
    drawn = [Compiled().trial(jax.random.fold_in(jax.random.key(0), number)) for number in range(5)]
    np.testing.assert_allclose(curve.by_trial("first"), [2 * trial.hidden["first"] for trial in drawn])
    assert curve.channel_error.estimate == 1


@pytest.mark.parametrize("shape", [None, (4, 2), (4, 4), (6, 4, 2), (2, 6, 4, 4)])
@pytest.mark.parametrize("on_symbols", [False, True])
def test_the_channel_error_is_the_same_for_taps_and_for_symbols(shape, on_symbols):
    """The first pilot draws have no active device, and so cannot tell the two apart."""
    rng, calls = np.random.default_rng(0), itertools.count()
    basis, signatures = plain.normal(rng, *shape or (4, 1)) ** (shape is not None), plain.normal(rng, 4, 6)
    taps, guess = plain.normal(rng, 2, 2, 6, basis.shape[-1], 3)
    given = (lambda each: each) if shape else (lambda each: each[:, :, 0])

    def scenario(rng):
        on = next(calls) > 1
        received = np.einsum("ld,bdlm->blm", signatures, on * basis @ taps) + 0.1 * plain.normal(rng, 2, 4, 3)
        problem = mcad.Problem.from_received(signatures, np.ones((2, 6)), received, 0.01, channel_basis=shape and basis)
        return mcad.Trial(problem, np.full(6, on), received, on * (basis @ taps if on_symbols else given(taps)))

    detectors = {"taps": lambda seen: (np.ones(6), given(guess))}
    if basis.shape[-1] != 4:
        detectors["symbols"] = lambda seen: (np.ones(6), basis @ guess)
    expected = np.sum(abs(basis @ (guess - taps)) ** 2) / np.sum(abs(basis @ taps) ** 2)
    for curve in mcad.monte_carlo(scenario, detectors, trials=2, channels=True).curves:
        assert curve.channel_error.estimate == pytest.approx(expected)


@pytest.mark.parametrize("sequences", [1, 3])
def test_a_study_says_which_probabilities_are_too_sure(sequences):
    """The truth is drawn from known probabilities, so those are exactly as sure as they should be."""

    def scenario(rng, activity_rate=0.5):
        chances = rng.dirichlet([0.3 * sequences, *[0.3] * sequences], 30)
        received, extras = plain.normal(rng, 1, 2, 2), {"p": chances}
        arrays = np.ones((2, 30 * sequences)), np.ones((1, 30 * sequences)), received
        problem = mcad.Problem.from_received(*arrays, sequences=sequences, extras=extras)
        return mcad.Trial(problem, rng.multinomial(1, chances)[:, 1:].ravel(), received)

    def sharpened(seen, power):
        chances = seen.problem.extras["p"] ** power
        return (chances / chances.sum(1, keepdims=True))[:, 1:].ravel()

    detectors = {
        "right": lambda seen: sharpened(seen, 1),
        "sharp": lambda seen: sharpened(seen, 3),
        "ranks": lambda seen: 9 * sharpened(seen, 1) - 1,
        "masks": lambda seen: sharpened(seen, 1) > 0.5,
    }
    study = mcad.monte_carlo(scenario, detectors, trials=100)
    made, expected = (study.table()[f"errors_{name}"] for name in ("made", "expected"))
    assert made[0] == sum(study.curves[0].tally.at(0.5).errors) == pytest.approx(expected[0], rel=0.1)
    assert made[1] > 1.5 * expected[1] and np.isnan(expected[2:]).all()
    assert [line.split()[0] for line in str(study).splitlines() if "too sure" in line] == ["sharp"]


@pytest.mark.slow
def test_our_posterior_is_too_sure_only_if_the_taps_are_left_out_of_its_model():
    def flat(seen):
        return mcad.detect(seen.problem.replace(channel_basis=None), "expectation-propagation", activity_rate=1 / 8)

    detectors = {"right": mcad.ExpectationPropagation(), "flat": flat}
    study = mcad.monte_carlo(dataclasses.replace(CELL, taps=2), detectors, trials=150)
    assert [line.split()[0] for line in str(study).splitlines() if "too sure" in line] == ["flat"]
