"""A decision that the scores do not settle is reported. The detector here returns the scores that the test chose."""

from pathlib import Path

import numpy as np
import plain
import pytest

S, G, Y, _ = plain.draw(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("data.npz", S=S, Beta=G, Y=Y, sigma_sqr=1)


@pytest.fixture
def detect(run, tmp_path):
    def detect(scores, flags):
        code = f"import numpy as np\ndef scores(problem):\n    return np.pad({scores}, (0, {210 - len(scores)}))\n"
        Path("mine.py").write_text(code)
        status, output, errors = run("detect", "data.npz", "--solver", f"{tmp_path}/mine.py:scores", *flags.split())
        assert status == 0, errors
        return output

    return detect


@pytest.mark.parametrize(
    ("scores", "flags", "expected"),
    [
        ([0.9, 0.3, 0.3, 0.3], "--active-count 2", "tie: 1 of 3 devices with the same estimate"),
        ([0.9, 0.3], "--active-count 5", "3 of them have an estimate of 0"),
        ([0.7, 0.1, 0.2, 0.7, 0.0, 0.7], "--active-count 2 --sequences 2", "tie: 2 of 3 devices"),
        ([0.7, 0.7, 0.2, 0.9], "--active-count 2 --sequences 2", "1 detected device(s) have several sequences"),
        ([0.7, 0.7, 0.2, 0.9], "--sequences 2", "1 detected device(s) have several sequences"),
    ],
)
def test_a_tie_is_reported_once(scores, flags, expected, detect):
    output = detect(scores, flags)
    assert expected in output and output.count("arbitrary") == 1


@pytest.mark.parametrize(
    ("scores", "flags"),
    [
        ([0.9, 0.9, 0.3, 0.3], "--active-count 2"),
        ([0.9, 0.9], "--active-count 0"),
        ([0.9, 0.7, 0.7, 0.1], "--active-count 2 --sequences 2"),  # The other 0.7 is not its device's best.
    ],
)
def test_a_tie_on_one_side_of_the_count_does_not_matter(scores, flags, detect):
    assert "arbitrary" not in detect(scores, flags)


def test_a_tie_at_the_upper_bound_is_counted_in_the_solved_slots(run):
    np.savez("slots.npz", signatures=S, gains=G, received=np.stack([Y, Y * np.nan, Y]), noise_power=1)
    output = run("detect", "slots.npz", "--active-count", 2, "--output", "out.npz")[1]
    at_bound = (np.load("out.npz")["activity"] == 1).sum()
    assert f"tie in 2 slot(s): 4 of {at_bound} devices with the same estimate" in output


@pytest.mark.slow
def test_a_tie_of_probabilities(run):
    flags = "--solver", "expectation-propagation", "--active-count", 2, "--output", "out.npz"
    output = run("detect", "data.npz", *flags)[1]
    certain = (np.load("out.npz")["probability"] == 1).sum()
    assert f"tie: 2 of {certain} devices with the same probability" in output
