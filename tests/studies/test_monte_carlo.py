import contextlib
import csv
import errno
import itertools
import os
import time
from pathlib import Path

import jax
import numpy as np
import plain
import pytest
from scipy import io

import jaxmcad as mcad
from jaxmcad.studies import batches
from jaxmcad.studies.workers import threads

SCENARIO = mcad.Scenario(**plain.SMALL, antennas=16)


def counts(study):
    return [(c.trials, c.statuses, [np.asarray(part).tolist() for part in c.tally]) for c in study.curves]


def unbroken(trials):
    return counts(mcad.monte_carlo(SCENARIO, trials=trials))


def test_trials_are_the_documented_instances_for_every_solver_and_point():
    solvers = [mcad.FisherScoring(), mcad.Gibbs(sweeps=10)]
    study = mcad.monte_carlo(SCENARIO, solvers, trials=5, seed=3, network_seed=4, sweep={"antennas": [8, 16]})
    samples = [SCENARIO.sample(jax.random.fold_in(jax.random.key(3), i), jax.random.key(4)) for i in range(5)]
    scores = [mcad.solve(problem).activity for problem, _ in samples]
    expected = mcad.ErrorCurve.from_scores(scores, [truth for _, truth in samples])
    assert study.curve("FisherScoring", antennas=16).at(0.2) == expected.at(0.2)
    assert study.curve("Gibbs", antennas=16).at()[0].estimate < study.curve("Gibbs", antennas=8).at()[0].estimate
    with pytest.raises(ValueError, match="match 2 curves"):
        study.curve("Gibbs")


@pytest.mark.usefixtures("cpu")
def test_the_batch_size_changes_no_count_and_not_where_a_target_stops():
    assert counts(mcad.monte_carlo(SCENARIO, trials=21, batch_size=1)) == unbroken(21)
    one, many = (mcad.monte_carlo(SCENARIO, trials=999, target_errors=40, batch_size=size) for size in (1, None))
    trials = one.curve().trials
    assert counts(one) == counts(many) == unbroken(trials)
    curves = [mcad.monte_carlo(SCENARIO, trials=n).curve() for n in (trials - 1, trials)]
    errors = [(curve.metric("missed_detection"), curve.metric("false_alarm")) for curve in curves]
    made = [round(n * (21 * md.estimate + 189 * fa.estimate)) for n, (md, fa) in enumerate(errors, trials - 1)]
    assert made[0] < 40 <= made[1]


@pytest.mark.slow
def test_unconverged_trials_are_counted_and_shown():
    study = mcad.monte_carlo(SCENARIO, trials=3, tol=1e-300)
    assert study.curve().trials == study.curve().unconverged == 3 and "3 max_iterations" in str(study)


@pytest.mark.usefixtures("cpu")
def test_extending_refusing_and_exporting(tmp_path):
    path, solver = tmp_path / "study.npz", {"=1+1": mcad.FisherScoring()}
    mcad.monte_carlo(SCENARIO, solver, trials=5, output=path)
    study = mcad.monte_carlo(SCENARIO, solver, trials=21, output=path)
    assert counts(study) == counts(mcad.load_study(path)) == unbroken(21)
    assert mcad.monte_carlo(SCENARIO, solver, trials=2, output=path).curve().trials == 21
    before = path.read_bytes()
    with pytest.raises(ValueError, match="antennas is 16 there and 8 here; seed is 0 there and 1 here"):
        mcad.monte_carlo(mcad.Scenario(**plain.SMALL, antennas=8), solver, trials=30, seed=1, output=path)
    assert path.read_bytes() == before

    mcad.save_study(tmp_path / "study.csv", study)
    mcad.save_study(tmp_path / "study.mat", study)
    rows, expected = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines())), study.curve().false_alarm
    assert rows[0]["detector"] == "'=1+1" and [float(row["false_alarm_high"]) for row in rows] == list(expected.high)
    np.testing.assert_array_equal(io.loadmat(tmp_path / "study.mat")["false_alarm"][0], expected.estimate)
    assert float(rows[0]["top_k_miss_high"]) == study.curve().top_k_miss.high
    assert io.loadmat(tmp_path / "study.mat")["exact_recovery"].item() == study.curve().exact_recovery.estimate


def test_a_foreign_or_newer_file_is_refused(tmp_path):
    np.savez(tmp_path / "mine.npz", data=1)
    with pytest.raises(ValueError, match="not a jaxmcad study"):
        mcad.monte_carlo(SCENARIO, trials=1, output=tmp_path / "mine.npz")
    np.savez(tmp_path / "new.npz", format_version=6)
    with pytest.raises(ValueError, match="newer jaxmcad"):
        mcad.load_study(tmp_path / "new.npz")


def test_a_study_in_format_1_opens_and_extends(tmp_path):
    path, source = tmp_path / "study.npz", Path(__file__).parent / "format_1.npz"
    path.write_bytes(source.read_bytes())
    old, stored = mcad.load_study(path), np.load(source)
    for kind, rate in enumerate((old.curve().missed_detection, old.curve().false_alarm)):
        np.testing.assert_array_equal(rate.estimate, stored["errors"][0, kind] / stored["devices"][0, kind])
    assert old.curve().at(0.5) == mcad.monte_carlo(SCENARIO, trials=4).curve().at(0.5)
    assert np.isnan(old.curve().top_k_miss.estimate) and "not recorded" in str(old)

    with pytest.raises(ValueError, match='resume="anyway"'):
        mcad.monte_carlo(SCENARIO, trials=9, output=path)
    mcad.monte_carlo(SCENARIO, trials=9, output=path, resume="anyway")
    longer, fresh = mcad.load_study(path), mcad.monte_carlo(SCENARIO, trials=9)
    assert longer.curve().at(0.5) == fresh.curve().at(0.5) and "from 5 trials only" in str(longer)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_study_in_a_later_format_opens_and_extends(version, tmp_path):
    path = tmp_path / "study.npz"
    path.write_bytes((Path(__file__).parent / f"format_{version}.npz").read_bytes())
    for trials in (4, 9):
        options = {"trials": trials, "output": path, "resume": "anyway" if version == 2 else "check"}
        stored = mcad.load_study(path) if trials == 4 else mcad.monte_carlo(SCENARIO, **options)
        found, fresh = stored.curve(), mcad.monte_carlo(SCENARIO, trials=trials).curve()
        assert (found.trials, found.at(0.5), found.top_k_miss) == (trials, fresh.at(0.5), fresh.top_k_miss)
        if trials == 4:
            assert found.metric("seconds") == (found.seconds / 4, 0, np.inf)
            with pytest.raises(ValueError, match="only the sums"):
                found.by_trial("top_k_miss")
    np.testing.assert_array_equal(found.by_trial("top_k_miss"), [*[np.nan] * 4, *fresh.by_trial("top_k_miss")[4:]])


@pytest.mark.parametrize("refusals", [1, 10, 999])
def test_refused_renames_lose_nothing(refusals, tmp_path, monkeypatch):
    """As on Windows, while another program has the file open."""
    path, replace, calls = tmp_path / "study.npz", os.replace, itertools.count()

    def refuse(source, target):
        if target.name == path.name and next(calls) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with pytest.raises(PermissionError, match="The study is in") if refusals == 999 else contextlib.nullcontext():
        mcad.monte_carlo(SCENARIO, trials=21, output=path)
    (kept,) = tmp_path.iterdir()
    assert counts(mcad.load_study(kept)) == unbroken(21) and (kept == path) == (refusals < 999)


@pytest.mark.parametrize("fault", ["full disk", "interrupt"])
@pytest.mark.usefixtures("cpu")
def test_resuming_after_a_fault(fault, tmp_path, monkeypatch):
    path = tmp_path / "study.npz"
    mcad.monte_carlo(SCENARIO, trials=4, output=path)

    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def interrupted(job, numbers, *rest):
        if numbers[0] > 20:
            raise KeyboardInterrupt
        return batches.Work(job, numbers, *rest)

    with monkeypatch.context() as patch, pytest.raises((OSError, KeyboardInterrupt)) as caught:
        patch.setattr(*((os, "fsync", full_disk) if fault == "full disk" else (threads, "Work", interrupted)))
        mcad.monte_carlo(SCENARIO, trials=60, output=path)
    kept = mcad.load_study(path).curve().trials
    assert kept == (4 if fault == "full disk" else caught.value.study.curve().trials) and os.listdir(tmp_path) == [
        path.name
    ]
    assert counts(mcad.monte_carlo(SCENARIO, trials=60, output=path)) == unbroken(60)
