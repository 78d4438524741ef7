import os
import threading
import time

import jax
import numpy as np
import pytest

import jaxmcad as mcad
from jaxmcad.programs import clock
from jaxmcad.studies import batches
from jaxmcad.studies.workers import threads
from jaxmcad.studies.workers.cores import usable_cores

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 4)


def threads_used(monkeypatch, **options):
    names = set()

    def noted(*given):
        names.add(threading.current_thread().name)
        time.sleep(0.05)
        return batches.run_batch(*given)

    monkeypatch.setattr(threads, "run_batch", noted)
    return mcad.monte_carlo(CELL, trials=40, **options).curve().tally, len(names)


def test_all_cores_are_used_unless_workers_or_memory_limit_them_and_no_count_changes(monkeypatch):
    limits = {}, {"workers": 1}, {"workers": 3, "batch_size": 2}, {"workers": 99}, {"memory_limit": 5.5e4}
    tallies, counts = zip(*(threads_used(monkeypatch, **options) for options in limits), strict=True)
    assert counts == (4, 1, 3, 4, 2)
    np.testing.assert_equal(tallies[1:], tallies[:-1])
    with pytest.raises(ValueError, match="workers must be"):
        mcad.monte_carlo(CELL, trials=1, workers=0)


def test_a_plain_function_is_called_in_order_in_one_thread_unless_more_are_asked_for():
    def noting(seen):
        calls.append((threading.get_ident(), seen.problem.gains[0, 0]))
        time.sleep(0.003)
        return np.zeros(24)

    calls = []
    mcad.monte_carlo(CELL, [mcad.FisherScoring(), noting], trials=40)
    expected = [CELL.sample(jax.random.fold_in(jax.random.key(0), n))[0].gains[0, 0] for n in range(40)]
    np.testing.assert_allclose([gain for _, gain in calls], expected)
    assert len({thread for thread, _ in calls}) == 1
    calls = []
    mcad.monte_carlo(CELL, noting, trials=40, workers=4)
    assert len({thread for thread, _ in calls}) > 1


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({"cpu.max": "6400000 100000"}, 8),
    ],
)
def test_affinity_and_quotas(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for name, text in {"../../../proc/self/cgroup": "0::/job/step\n", **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert usable_cores(tmp_path) == cores


def test_the_clock_stands_still_while_it_is_paused(monkeypatch):
    seconds = [0]
    monkeypatch.setattr(time, "perf_counter", lambda: seconds[0])
    start = clock.now()
    with clock.paused():
        seconds[0] += 10
        with clock.paused():
            seconds[0] += 100
    seconds[0] += 1
    assert clock.now() - start == pytest.approx(1)
