import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxmcad as mcad

pytestmark = pytest.mark.slow

CELL = shlex.split("simulate --network single-cell --devices 24 --active 3 --signature-length 6 --antennas 8")
CELL += ["--trials", "5"]
MINE = """
import numpy as np

def matched(seen):
    return np.sum(abs(seen.problem.signatures.conj().T @ seen.received[0]) ** 2, axis=1)

def broken(seen):
    return {}["oops"]

number = 3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "unfinished.py").write_text("def matched(:")


def test_a_function_from_a_file_is_swept_plotted_and_resumed_until_it_changes(run, tmp_path):
    flags = [*CELL, "--solver", "mine.py:matched", "--sweep", "snr-db", "-10,-5", "20", "--output", "study.npz"]
    status, text, _ = run(*flags, "--plot", "sweep.svg", "--metric", "top-k-miss")
    assert status == 0 and "mine.py:matched, snr_db=[-10.0, -5.0]" in text
    assert all(label in (tmp_path / "sweep.svg").read_text() for label in ("Top-K miss", "SNR (dB)"))
    (tmp_path / "mine.py").write_text(MINE, "utf-8-sig", newline="\r\n")  # Saved again on Windows.
    assert run(*flags, "--trials", 7)[0] == 0 and mcad.load_study("study.npz").curve(snr_db=20).trials == 7
    (tmp_path / "mine.py").write_text(MINE.replace("** 2", "** 4"))
    status, _, errors = run(*flags, "--trials", 9)
    assert status == 2 and "another study" in errors


def test_a_failing_function_shows_the_users_traceback(run):
    status, _, errors = run(*CELL, "--solver", "mine.py:broken")
    assert status == 2 and 'mine.py", line 8, in broken' in errors and "batches.py" not in errors
    assert errors.endswith("Detector 'mine.py:broken' failed on trial 0: KeyError: 'oops'\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--solver absent.py:f", "no file"),
        ("--solver mine.py", "name a function"),
        ("--solver mine.py:absent", "defines no 'absent'"),
        ("--solver mine.py:number", "must be a function"),
        ("--solver unfinished.py:matched", "SyntaxError"),
        ("--metric exact-recovery", "needs both"),
        ("--power-control inversion", "does not apply"),
        ("--sweep known-gains maybe", "true_or_false"),
        ("--snr-db 0 -15", "from low to high"),
    ],
)
def test_bad_flags(run, flags, message):
    status, _, errors = run(*CELL, *flags.split())
    assert status == 2 and message in errors.splitlines()[-1]


def test_the_summary_names_what_was_used(run):
    options = shlex.split("--activity-rate 0.2 --no-known-gains --snr-db -15 0 --seed 4 --solver mine.py:matched")
    summary = run(*(word for word in CELL if word not in ("--active", "3")), *options)[1].splitlines()[0]
    assert "active=" not in summary
    assert all(part in summary for part in ("activity_rate=0.2", "known_gains=False", "(-15.0, 0.0)", "seed=4"))


def test_a_single_cell_has_no_map(run, tmp_path):
    status, _, errors = run("sample", "one.npz", "--network", "single-cell", "--plot", "map.png")
    assert status == 2 and "no geometry" in errors and not (tmp_path / "one.npz").exists()


def test_kill_and_ctrl_c_on_three_devices_then_resume(run, tmp_path):
    flags, path, trials = [*CELL, "--solver", "mine.py:matched", "--trials"], tmp_path / "study.npz", 0
    environment = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"}
    for stop, status, options in ((signal.SIGKILL, -9, {}), (signal.SIGINT, 130, {"env": environment})):
        with subprocess.Popen(
            [sys.executable, "-m", "jaxmcad", *flags, "1000000", "--output", path],
            stdout=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            **options,
        ) as process:
            try:
                deadline = time.monotonic() + 200
                while not (path.exists() and mcad.load_study(path).curve().trials > trials + 48):
                    assert time.monotonic() < deadline and process.poll() is None
                    time.sleep(0.02)
            finally:
                process.send_signal(stop)
            assert (b"mine.py:matched" in process.stdout.read()) == (stop == signal.SIGINT) and process.wait() == status
        trials = mcad.load_study(path).curve().trials
    for name in ("study.npz", "unbroken.npz"):
        assert run(*flags, trials + 5, "--output", name)[0] == 0
    np.testing.assert_equal(*(mcad.load_study(name).curve().tally for name in ("study.npz", "unbroken.npz")))


def test_the_baselines_that_are_not_solvers_take_the_rate_and_the_count_from_the_trial(run):
    names = "message-passing", "matching-pursuit"
    flags = shlex.split("--devices 100 --active 4 --signature-length 16 --snr-db 10 --channels --output study.npz")
    assert run(*CELL, *flags, "--solver", *names)[0] == 0
    for curve in mcad.load_study("study.npz").curves:
        assert curve.exact_recovery.estimate == 1 and curve.unconverged == 0
        assert 0.003 < curve.channel_error.estimate < 0.015  # About 1 / (L snr).


def test_a_sweep_may_name_a_limit_and_a_parameter_of_the_users_detector(run, tmp_path):
    (tmp_path / "mine.py").write_text("def mine(seen, sign, tol):\n    return sign * tol * seen.problem.gains[0]\n")
    sizes = "--network", "single-cell", "--devices", 24, "--active", 3, "--signature-length", 6, "--snr-db", -5, 5
    options = "--solver", f"{tmp_path / 'mine.py'}:mine", "--trials", 2, "--output", tmp_path / "study.npz"
    assert run("simulate", *sizes, *options, "--sweep", "sign", 1, -0.5, "--sweep", "tol", "1e-2")[0] == 0
    points = [curve.point for curve in mcad.load_study(tmp_path / "study.npz").curves]
    assert points == [{"sign": 1, "tol": 0.01}, {"sign": -0.5, "tol": 0.01}]
