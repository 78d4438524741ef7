"""A study that is resumed runs its first trials again, and so compares what the code does."""

import dataclasses
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmcad as mcad
from jaxmcad.studies import settings

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))


@pytest.fixture
def study(tmp_path):
    def study(detector=None, trials=5, scenario=CELL, **options):
        detectors = {"mine": detector or mcad.FisherScoring()}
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
    assert len(mcad.load_study(study.path).curve().sketch) == 4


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


def test_other_instances_are_refused(study):
    def scenario(factor):
        class Mine(mcad.SingleCell):
            def sample(self, key):
                problem, truth = super().sample(key)
                return problem.replace(gains=factor * problem.gains), truth

        return Mine(24, 3, 6, 8, snr_db=(-5, 5))

    study(energy, scenario=scenario(1))
    with pytest.raises(ValueError, match="other instances"):
        study(energy, 9, scenario(1.01))


def test_a_detector_that_differs_from_itself_goes_on_with_a_warning(study):
    rng = np.random.default_rng(0)
    study(lambda seen: rng.random(24))
    with pytest.warns(UserWarning, match="In each run, detector 'mine' gives other scores"):
        assert study(lambda seen: rng.random(24), 9).curve().trials == 9


def test_one_of_ours_may_differ_only_in_a_new_version(study):
    def spoil(text):
        curves = json.loads(str(text))
        curves[0]["sketch"][0]["scores"][0][1] += 0.5
        return json.dumps(curves)

    study()
    study.edit(curves=spoil)
    with pytest.raises(ValueError, match="other scores"):
        study(trials=6)
    study.edit(library_version=lambda _: "0.0.1")
    with pytest.warns(UserWarning, match="Since jaxmcad 0.0.1 wrote"):
        study(trials=6)
    assert study(trials=7).curve().trials == 7


def test_an_old_file_says_that_it_cannot_check_the_users_code_and_then_can(study):
    study(energy)
    study.edit(
        format_version=lambda _: 2,
        curves=lambda text: json.dumps([each | {"sketch": []} for each in json.loads(str(text))]),
        settings=lambda text: str(text).replace('"code"', '"code 0123456789ab"'),
    )
    with pytest.warns(UserWarning, match="too old for your code to be checked"):
        study(energy, 6)
    with pytest.raises(ValueError, match="other scores"):
        study(lambda seen: -energy(seen), 7)


@pytest.mark.parametrize(
    ("stored", "same", "other"),
    [
        ("Gibbs(activity_rate=None, sweeps=150, chains=4)", mcad.Gibbs(), mcad.Gibbs(sweeps=20)),
        ("Gibbs(activity_rate=0.123456789012, sweeps=20)", mcad.Gibbs(0.123456789012, 20), mcad.Gibbs(0.1, 20)),
        ("ActiveSet(schedule=paper)", mcad.ActiveSet(), mcad.ActiveSet(max)),
        ("ActiveSet(schedule=0123456789ab)", mcad.ActiveSet(max), mcad.ActiveSet()),
        ("NonCooperative(activity_rate=0.1)", mcad.NonCooperative(0.1), mcad.NonCooperative(0.2)),
        ("ProjectedOptax(optimizer=0123456789ab)", mcad.ProjectedOptax(optax.adam(0.1)), mcad.FisherScoring()),
        ("code 0123456789ab", energy, mcad.FisherScoring()),
        ("FisherScoring()", mcad.FisherScoring(), energy),
    ],
)
def test_descriptions_in_old_files_still_match(stored, same, other):
    def differs(detector):
        old, new = ({"solver": [["d", text]]} for text in (stored, settings.describe(detector)))
        return settings.differences(old, new, CELL, {"d": detector})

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
    ],
)
def test_a_file_whose_entries_disagree_is_refused(study, name, change):
    study(energy)
    study.edit(**{name: change})
    with pytest.raises(ValueError, match="damaged"):
        mcad.load_study(study.path)
