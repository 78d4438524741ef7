"""A study resumes only if its settings, its source text and its first trials agree."""

import dataclasses
import inspect
import json
import pathlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmcad as mcad
from jaxmcad.studies import settings, sketch
from jaxmcad.studies.sources.source import defaults

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))


class Behind:
    """It hides which function it calls, so that only the answers can show a change."""

    def __init__(self, function):
        self.function = function

    def __call__(self, *arguments):
        return self.function(*arguments)


@pytest.fixture
def study(tmp_path):
    def study(detector=None, trials=5, scenario=CELL, **options):
        detectors = {"mine": Behind(detector) if inspect.isfunction(detector) else detector or mcad.FisherScoring()}
        options["metrics"] = {name: Behind(metric) for name, metric in options.get("metrics", {}).items()}
        return mcad.monte_carlo(scenario, detectors, trials=trials, output=study.path, **options)

    def edit(**changes):
        stored = dict(np.load(study.path))
        np.savez(study.path, **stored | {name: change(stored[name]) for name, change in changes.items()})

    study.path, study.edit = tmp_path / "study.npz", edit
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield study


def energy(seen):
    signatures = seen.problem.signatures
    return (signatures.conj() * (seen.problem.covariance[0] @ signatures)).sum(0).real


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (energy, lambda seen: 1.01 * energy(seen)),
        (energy, lambda seen: energy(seen) * (np.arange(24) != 5)),
        (lambda seen: 1e-30 * energy(seen), lambda seen: 1e-30 * energy(seen)[::-1]),
        (lambda seen: 1e5 + energy(seen), lambda seen: 1e5 - energy(seen)),
        (lambda seen: np.zeros(24), lambda seen: np.full(24, np.nan)),
    ],
)
def test_other_scores_are_refused_and_nothing_is_lost(study, before, after):
    study(before)
    stored = study.path.read_bytes()
    with pytest.raises(ValueError, match="another study: detector 'mine' gives other scores"):
        study(after, 9)
    assert study.path.read_bytes() == stored


def test_other_code_with_the_same_scores_to_rounding_goes_on(study):
    study(energy, 2)
    assert study(lambda seen: energy(seen).astype(np.float32), 9).curve().trials == 9
    assert len(mcad.load_study(study.path).curve().sketch) == 9


def masked(sign, mask, count):
    return lambda seen: np.where(np.arange(len(energy(seen))) < count, mask, sign * energy(seen))


@pytest.mark.parametrize(
    ("mask", "count"), [(-1e9, 1), (np.finfo(float).min, 5), (1e30, 1), (-1e30, 21), (-1e9 - np.arange(24), 18)]
)
def test_huge_scores_hide_no_change_in_the_others(study, mask, count):
    study(masked(1, mask, count))
    with pytest.raises(ValueError, match="detector 'mine' gives other scores"):
        study(masked(1.01, mask, count), 9)
    assert study(masked(1 + 1e-7, mask, count), 9).curve().trials == 9


def test_a_mask_in_every_one_of_the_sums_hides_no_change(study):
    many = dataclasses.replace(CELL, devices=300)
    study(masked(1, -1e9, 140), scenario=many)
    with pytest.raises(ValueError, match="other scores"):
        study(masked(-1, -1e9, 140), 9, many)


def estimator(change):
    return lambda seen: (energy(seen), change(seen.problem.signatures.conj().T @ seen.received))


@pytest.mark.parametrize("options", [{"channels": True}, {"metrics": {"m": lambda *_: 1}}])
@pytest.mark.parametrize("change", [np.conj, lambda h: 1j * h.conj(), lambda h: h[:, ::-1], lambda h: None])
def test_other_channel_estimates_are_refused_where_they_can_be_counted(study, options, change):
    study(estimator(np.copy), **options)
    assert study(estimator(change), 6).curve().trials == 6
    with pytest.raises(ValueError, match="detector 'mine' gives other channel estimates"):
        study(estimator(change), 9, **options)
    assert study(estimator(np.complex64), 9, **options).curve().trials == 9


def test_other_decisions_are_refused(study):
    study(lambda seen: mcad.Detection(energy(seen), decisions=energy(seen) > 50))
    with pytest.raises(ValueError, match="detector 'mine' gives other decisions"):
        study(lambda seen: mcad.Detection(energy(seen), decisions=energy(seen) > 80), 9)


def test_another_stopping_rule_is_refused(study):
    study(lambda seen: mcad.Detection(energy(seen), converged=False))
    with pytest.raises(ValueError, match="detector 'mine' gives other statuses"):
        study(energy, 9)


@dataclasses.dataclass(frozen=True)
class Small:
    """The last device is not heard. The detectors see nothing of `table` and of the true channels."""

    table: np.ndarray
    hidden = np.ones(2)  # Factors on the gains and on the true channels, which are no settings.

    def trial(self, key):
        received, gains = jax.random.normal(key, (1, 4, 3), complex), self.hidden[0] * jnp.array([[1, 2, 3, 0]])
        problem = mcad.Problem.from_received(jnp.eye(4), gains, received)
        return mcad.Trial(problem, jnp.arange(4) == 0, received, self.hidden[1] * received)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [(1.01, 1.0), (1.0, -1.0)])
def test_other_gains_beside_a_gain_of_0_and_other_true_channels_are_refused(study, monkeypatch, hidden):
    study(estimator(np.copy), scenario=Small(np.ones(2)), channels=True)
    monkeypatch.setattr(Small, "hidden", np.array(hidden))  # An array, so that the text is the same.
    with pytest.raises(ValueError, match="other instances"):
        study(estimator(np.copy), 9, Small(np.ones(2)), channels=True)


def test_an_array_that_the_first_trials_do_not_show_is_compared_too(study):
    table = np.logspace(0, 1, 50)
    study(energy, scenario=Small(table))
    with pytest.raises(ValueError, match="table has other values"):
        study(energy, 6, Small(table + 0.01 * (np.arange(50) == 7)))
    assert study(energy, 6, Small(np.nextafter(table, 0))).curve().trials == 6


DFT = np.exp(-2j * np.pi * np.outer([1, 3, 5, 7, 9, 11], np.arange(32)) / 32)  # Its sums cancel.
ROUNDED_DFT = DFT + 1e-16 * np.random.default_rng(0).normal(size=DFT.shape)


def with_signatures(signatures):
    return mcad.SingleCell(32, 3, 6, 8, snr_db=0, signatures=signatures)


def test_signatures_may_differ_by_rounding_and_by_no_more(study):
    study(energy, scenario=with_signatures(DFT))
    with pytest.raises(ValueError, match="signatures has other values"):
        study(energy, 9, with_signatures(DFT[::-1]))
    assert study(energy, 9, with_signatures(ROUNDED_DFT)).curve().trials == 9


def test_a_curve_is_found_by_an_array_that_was_rounded_otherwise(study):
    study(energy, scenario=with_signatures(DFT), sweep={"signatures": [DFT.conj(), DFT]})
    loaded = mcad.load_study(study.path)
    assert loaded.curve(signatures=ROUNDED_DFT) is loaded.curves[1]
    with pytest.raises(ValueError, match="match 0 curves"):
        loaded.curve(signatures=-DFT)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_swept_values_may_differ_in_their_last_bits(study, kind):
    there = np.geomspace(2, 7, 3).astype(kind)
    here = np.nextafter(there, kind(9))
    study(energy, sweep={"snr_db": there})
    loaded = mcad.load_study(study.path)
    assert [loaded.curve(snr_db=each) for each in here] == list(loaded.curves)
    other = there * kind(1 + 1e5 * np.finfo(kind).eps)
    with pytest.raises(ValueError, match="match 0 curves"):
        loaded.curve(snr_db=other[1])
    with pytest.raises(ValueError, match="sweep is"):
        study(energy, 6, sweep={"snr_db": other})
    assert [curve.trials for curve in study(energy, 6, sweep={"snr_db": here}).curves] == [6, 6, 6]


def test_an_exact_value_is_preferred_to_its_neighbour():
    curve, values = mcad.ErrorCurve.from_scores([[1, 0]], [[1, 0]]), [0.3, 0.1 + 0.2]
    study = mcad.Study(tuple(dataclasses.replace(curve, point={"x": each}) for each in values), {})
    assert [study.curve(x=each) for each in values] == list(study.curves)


@pytest.mark.parametrize(
    ("stored", "same", "other"),
    [
        (1e-5, 9.999999999999999e-06, 1.000000001e-5),
        (10**9, 999999999.9999999, 10**9 + 1),
        ({"a": [np.nan, 0.3]}, {"a": [np.nan, 0.1 + 0.2]}, {"a": [0.0, 0.3]}),
        ("WindowsPath 0123456789ab", pathlib.Path("gains.npy"), energy),
        (np.arange(40, dtype=">i4"), np.arange(40), np.arange(41)),
    ],
)
def test_settings_from_another_machine_still_match(stored, same, other):
    def differs(value):
        old, new = (settings.as_plain({"solver": [], "x": each}) for each in (stored, value))
        return settings.differences(old, new, defaults(CELL))

    assert not differs(same) and differs(other)


def test_a_functions_label_is_the_same_in_another_process(monkeypatch):
    before, copy = settings.as_plain(energy), type(energy)(energy.__code__, globals())
    assert settings.as_plain(copy) != before
    monkeypatch.setattr(sys.modules[__name__], "energy", copy)
    assert settings.as_plain(copy) == before


def test_on_another_machine_a_small_change_to_steady_code_is_refused(study, monkeypatch):
    study(energy, metrics={"m": lambda found, _: found.scores.sum()})
    monkeypatch.setattr(sketch, "_platform", lambda: 0)
    with pytest.raises(ValueError, match="other scores"):
        study(lambda seen: 1.002 * energy(seen), 9)
    with pytest.raises(ValueError, match="metric 'm' gives other values"):
        study(energy, 9, metrics={"m": lambda found, _: 1.002 * found.scores.sum()})


@pytest.mark.slow
def test_on_another_machine_one_of_ours_may_differ_if_its_options_are_known(study, monkeypatch):
    study()
    monkeypatch.setattr(sketch, "_platform", lambda: 0)
    study.edit(curves=spoil)
    assert study(trials=6).curve().trials == 6


@pytest.mark.parametrize(
    ("same", "other"),
    [
        (lambda: mcad.Genie(np.full(24, 0.125)), mcad.Genie(np.r_[0.126, np.full(23, 0.125)])),
        (lambda: mcad.Genie(power=mcad.PowerPrior([1, 2])), mcad.Genie(power=mcad.PowerPrior([1, 2], [1, 1.001]))),
        (lambda: mcad.ProjectedOptax(optax.adam(0.05)), mcad.ProjectedOptax(optax.adam(0.051))),
    ],
)
def test_an_array_or_an_optimiser_among_the_options_is_compared(study, same, other):
    study(same())
    with pytest.raises(ValueError, match="the options of detector 'mine' have other values"):
        study(other, 6)
    assert study(same(), 6).curve().trials == 6


def test_a_jitted_function_is_traced_anew_even_where_it_is_nested(study):
    weights = [jnp.ones(24)]
    layer = jax.jit(lambda scores: weights[0] * scores)
    network = jax.jit(lambda seen: layer(energy(seen)))
    good = study(network).curve().top_k_miss.estimate
    weights[0] = -weights[0]
    assert mcad.monte_carlo(CELL, network, trials=5).curve().top_k_miss.estimate == 1 > good
    with pytest.raises(ValueError, match="other scores"):
        study(network, 9)


def test_a_changed_metric_is_refused_even_after_a_run_without_it(study):
    study(metrics={"m": lambda found, trial: found.scores.sum()})
    assert "from 5 trials only" in str(study(trials=6).curve().metric("m"))
    with pytest.raises(ValueError, match="metric 'm' gives other values"):
        study(trials=7, metrics={"m": lambda found, trial: found.scores.max()})


@pytest.mark.slow
def test_other_instances_are_refused(study):
    def scenario(factor):
        class Mine(mcad.SingleCell):
            def sample(self, key):
                problem, truth = super().sample(key)
                return problem.replace(gains=factor[0] * problem.gains), truth

        return Mine(24, 3, 6, 8, snr_db=(-5, 5))

    study(energy, scenario=scenario(np.ones(1)))
    with pytest.raises(ValueError, match="other instances"):
        study(energy, 9, scenario(np.full(1, 1.01)))


def test_a_detector_that_differs_from_itself_goes_on_only_if_asked_and_the_table_says_so(study):
    rng = np.random.default_rng(0)
    assert "anyway" not in str(study(lambda seen: rng.random(24)))
    with pytest.raises(ValueError, match='other scores.*resume="anyway"'):
        study(lambda seen: rng.random(24), 9)
    study(lambda seen: rng.random(24), 9, resume="anyway")
    stored = mcad.load_study(study.path)
    assert (stored.curve().trials, stored.curve().unchecked_trials) == (9, 5) and "anyway" in str(stored)


def test_anyway_passes_over_settings_but_never_gives_counts_to_other_curves(study):
    study(sweep={"antennas": [8, 16]})
    assert study(trials=6, sweep={"antennas": [8, 16]}, seed=1, resume="anyway").curves[0].trials == 6
    with pytest.raises(ValueError, match="holds another study: sweep is"):
        study(trials=7, sweep={"antennas": [8, 32]}, seed=1, resume="anyway")
    with pytest.raises(ValueError, match="resume must be"):
        study(resume=True)


def test_a_change_that_shows_only_after_the_fourth_trial_is_refused(study):
    late = CELL.sample(jax.random.fold_in(jax.random.key(0), 25))[0].gains[0, 0]
    study(energy, 40)
    with pytest.raises(ValueError, match="other scores"):
        study(lambda seen: energy(seen) * (1 + np.isclose(seen.problem.gains[0, 0], late)), 50)


def spoil(text):
    curves = json.loads(str(text))
    curves[0]["sketch"][0]["scores"][0][1] += 0.5
    return json.dumps(curves)


def test_on_the_same_machine_one_of_ours_may_not_differ(study):
    study()
    study.edit(curves=spoil)
    with pytest.raises(ValueError, match="other scores"):
        study(trials=6)


@pytest.mark.parametrize(
    ("stored", "same", "other"),
    [
        ("Gibbs(activity_rate=0.123456789012, sweeps=20)", mcad.Gibbs(0.123456789012, 20), mcad.Gibbs(0.1, 20)),
        ("Gibbs(activity_rate=9.999999999999999e-06)", mcad.Gibbs(1e-5), mcad.Gibbs(1.000000001e-5)),
        ("BanditDescent(greed=0.7000000000000001)", mcad.BanditDescent(0.7), mcad.BanditDescent(0.71)),
        ("NonCooperative(activity_rate=0.1)", mcad.NonCooperative(0.1), mcad.NonCooperative(0.2)),
        ("FisherScoring()", mcad.FisherScoring(), energy),
    ],
)
def test_descriptions_from_another_machine_still_match(stored, same, other):
    def differs(detector):
        old, new = ({"solver": [["d", text]]} for text in (stored, settings.describe(detector)))
        return settings.differences(old, new, defaults(CELL))

    assert not differs(same) and differs(other)


def test_an_option_that_the_file_lacks_counts_as_its_default(study):
    study()
    study.edit(settings=lambda text: str(text).replace('"signatures": "gaussian", ', ""))
    assert "signatures" not in mcad.load_study(study.path).settings
    with pytest.raises(ValueError, match="signatures is gaussian there and qpsk here"):
        study(scenario=dataclasses.replace(CELL, signatures="qpsk"))
    assert study(trials=6).curve().trials == 6


def test_a_finished_study_says_why_it_has_no_new_metric(study):
    study()
    with pytest.raises(ValueError, match="finished without m. Ask for more trials"):
        study(metrics={"m": lambda *_: 1})


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("format_version", lambda _: np.inf),
        ("format_version", lambda _: 0),
        ("trials", lambda _: [np.inf]),
        ("trials", lambda _: [2]),
        ("errors", lambda errors: errors[:, :5]),
        ("errors", lambda errors: errors[:, ::-1]),
        ("errors_squared", lambda errors: errors[0]),
        ("devices", lambda devices: devices // 9),
        ("thresholds", lambda thresholds: thresholds[::-1]),
        ("starts", lambda starts: starts // 2),
        ("bits", lambda bits: bits + 99),
        ("curves", lambda _: "[]"),
        ("metrics", lambda text: str(text).replace('"errors": ', '"errors": "a", "negative": ', 1)),
        ("settings", lambda _: "3"),
        ("blocks", lambda _: "[{}]"),
        ("block_starts", lambda starts: starts // 2),
        ("by_trial", lambda data: data[::-1]),
    ],
)
def test_a_file_whose_entries_disagree_is_refused(study, name, change):
    study(energy)
    study.edit(**{name: change})
    with pytest.raises(ValueError, match="damaged"):
        mcad.load_study(study.path)
