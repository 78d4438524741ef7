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


@pytest.mark.slow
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


def save(**arrays):
    np.savez("data.npz", **{"S": COLUMNS, "Beta": GAINS, "Y": signal(1), "sigma_sqr": 1} | arrays)
    return "data.npz"


@pytest.mark.parametrize("slots", [1, 2])
def test_a_mask_of_devices_counts_errors_of_devices(slots, run):
    claimed = np.isin(np.arange(N), range(3, 22))  # Devices 0 to 2 are false alarms, and 20 and 21 are missed.
    file = save(Y=np.stack([signal(1)] * slots), antennas=M, on=claimed)
    status, output, errors = run("detect", file, "--sequences", Q, "--received", "Y:TBLM", "--truth", "on")
    assert (status, errors) == (0, "") and "a wrong sequence is not counted" in output
    assert f"{2 * slots} missed detections of {19 * slots} active devices, {3 * slots} false alarms" in output
    with pytest.raises(ValueError, match="not which sequence each sent.* 150 columns"):
        mcad.load(file, sequences=Q, received="Y:TBLM", truth="on", return_truth=True)


def test_a_mask_of_devices_gives_way_only_to_a_list_that_agrees_with_it(run):
    found = mcad.load(save(a=ON, support=np.flatnonzero(TRUTH)), sequences=Q, return_truth=True)[1]
    assert found.tolist() == TRUTH.ravel().tolist()
    output = run("detect", save(a=ON, support=np.flatnonzero(ON)), "--sequences", Q)[1]
    assert "truth: a (50)" in output and "0 missed detections of 20 active devices, 0 false alarms" in output


def test_a_list_that_could_be_of_devices_is_read_as_columns_with_a_warning(run):
    _, output, errors = run("detect", save(support=[3, 4, 49]), "--sequences", Q)
    assert "active columns as a list" in output and "of 3 active columns" in output
    assert "could be that of the 50 devices too" in errors
    assert run("detect", save(support=[3, 50]), "--sequences", Q)[2] == ""


def test_as_many_slots_as_sequences_leave_a_mask_in_doubt(run):
    file = save(Y=np.stack([signal(1)] * Q), antennas=M, on=np.tile(ON, (Q, 1)))
    with pytest.warns(UserWarning, match="say --truth on:TD"):
        mcad.load(file, sequences=Q, truth="on")
    output = run("detect", file, "--sequences", Q, "--truth", "on:TD")[1]
    assert "0 missed detections of 60 active devices, 0 false alarms" in output


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        (ON[1:], "1 slot.s. and 150 columns"),
        (np.where(ON, SENT, -1), "not a mask of 150 columns"),  # Not a signal, which would be idle where it is 0.
        ([[2, 3], [4, 5]], "different column numbers"),
        (np.arange(N * Q), "150 column numbers once"),
    ],
)
def test_a_truth_is_refused_without_calling_columns_devices(truth, cause):
    with pytest.raises(ValueError, match=f"{cause}.*nor is it a mask of the 50 devices"):
        mcad.load(save(x=truth), sequences=Q, truth="x")


def test_choices_and_warnings_do_not_call_columns_devices():
    with pytest.raises(ValueError, match="S:DL for 150 columns × 150 symbols"):
        mcad.load(save(S=np.eye(N * Q), Y=np.ones((2, N * Q, 7), complex)), sequences=Q)
    with pytest.warns(UserWarning, match="Many columns have a gain of 0"):  # Under half of them, but just the idle.
        mcad.load(save(Beta=GAINS * ~ON, truth=~ON[:, None] & (np.arange(Q) == 0)), sequences=Q)
