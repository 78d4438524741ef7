import csv

import numpy as np
import pytest
from scipy.io import loadmat

import jaxmcad as mcad

L, N, Q, M = 20, 50, 3, 200
rng = np.random.default_rng(0)
S, GAINS = rng.normal(size=(L, N, Q, 2)) @ [1, 1j], rng.uniform(1, 2, (2, N))
ON, SENT, FACTORS = np.arange(N) < 20, rng.integers(0, Q, N), 10 ** (0.2 * rng.normal(size=N))
TRUTH = ON[:, None] & (SENT[:, None] == np.arange(Q))
COLUMNS = S.reshape(L, -1)


def signal(factors):
    fading, noise = (np.random.default_rng(rows).normal(size=(2, rows, M, 2)) @ [1, 1j] / 2**0.5 for rows in (N, L))
    return (S[:, np.arange(N), SENT] * np.sqrt(GAINS * ON * factors)[:, None]) @ fading + noise


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"S": COLUMNS, "Beta": GAINS.repeat(Q, 1), "truth": TRUTH.ravel()}, {"sequences": Q}),
        ({"S": COLUMNS, "Beta": GAINS.T, "truth": np.flatnonzero(TRUTH)}, {"sequences": Q}),
        ({"S": S.transpose(2, 0, 1), "Beta": GAINS, "truth": TRUTH}, {"sequences": Q}),
        ({"S": S, "Beta": GAINS.repeat(Q, 1), "truth": TRUTH.T}, {"signatures": "S:LDQ"}),
        ({"S": S, "Beta": GAINS.reshape(2, 2, -1), "truth": TRUTH}, {"sequences": Q, "gains": "Beta:BCN"}),
    ],
)
def test_sequences_are_read_as_columns_or_as_an_axis_and_are_saved(arrays, options):
    np.savez("data.npz", Y=signal(1), sigma_sqr=1, **arrays)
    problem, truth = mcad.load("data.npz", return_truth=True, **options)
    mcad.save("copy.mat", problem, truth=truth)
    for each, true in ((problem, truth), mcad.load("copy.mat", return_truth=True)):
        assert each.sequences == Q and true.tolist() == TRUTH.ravel().tolist()
        np.testing.assert_array_equal(each.signatures, COLUMNS)
        np.testing.assert_array_equal(each.gains, GAINS.repeat(Q, 1))


def test_the_command_says_which_sequence_each_device_sent_and_suggests_a_power_prior(run):
    for name, factors in (("exact.npz", 1), ("rough.npz", FACTORS)):
        np.savez(name, S=S, Beta=GAINS, Y=signal(factors), sigma_sqr=1, truth=TRUTH)
    status, output, errors = run("detect", "exact.npz", "--sequences", Q, "--output", "out.mat")
    assert status == 0 and "power prior" not in output + errors and f"device:sequence: 1:{SENT[0] + 1} 2:" in output
    assert "0 missed detections of 20 active devices, 0 false alarms of 30 idle" in output
    assert loadmat("out.mat")["sent"].ravel().tolist() == np.where(ON, SENT + 1, 0).tolist()

    assert "--power-error-db" in "".join(run("detect", "rough.npz", "--sequences", Q)[1:])
    flags = "--sequences", Q, "--solver", "expectation-propagation", "--power-error-db", 2, "--output", "out.csv"
    status, output, errors = run("detect", "rough.npz", *flags)
    with open("out.csv") as file:
        found = [
            (int(row["device_from_0"]), int(row["sequence_from_0"]))
            for row in csv.DictReader(file)
            if row["detected"] == "1"
        ]
    assert (status, errors) == (0, "") and found == list(enumerate(SENT[:20]))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sequences 7", "does not divide"),
        ("--sequences 0", "at least 1"),
        ("--power-range-db -5 0", "is for --solver"),
    ],
)
def test_bad_flags(run, flags, message):
    np.savez("data.npz", S=COLUMNS, Beta=GAINS.repeat(Q, 1), Y=signal(1), sigma_sqr=1)
    status, _, errors = run("detect", "data.npz", *flags.split())
    assert status == 2 and message in errors
