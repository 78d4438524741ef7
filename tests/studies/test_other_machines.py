"""What one machine stored opens and resumes on another, where the last bits of a computed number differ."""

from pathlib import Path

import numpy as np
import plain
import pytest

import jaxmcad as mcad
from jaxmcad.metrics.thresholds import STANDARD

SCENARIO = mcad.Scenario(**plain.SMALL, antennas=16)
COUNTS = ("errors", "errors_squared", "errors_by_devices")


def saved(path, curve):
    mcad.save_study(path, mcad.Study((curve,), {}))
    return dict(np.load(path))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("steps", [-4, -1, 1])
def test_every_format_opens_and_extends_with_other_powers_of_ten(version, steps, tmp_path):
    here, there = tmp_path / "here.npz", tmp_path / "there.npz"
    stored = dict(np.load(Path(__file__).parent / f"format_{version}.npz"))
    np.savez(here, **stored)
    powers = np.isin(stored["thresholds"], STANDARD[STANDARD * 200 % 1 > 1e-11])
    stored["thresholds"][powers] += steps * np.spacing(stored["thresholds"][powers])
    np.savez(there, **stored)
    assert powers.sum() >= 130
    for read in (mcad.load_study, lambda path: mcad.monte_carlo(SCENARIO, trials=9, output=path, resume="anyway")):
        np.testing.assert_equal(read(there).curve().tally, read(here).curve().tally)


def test_thresholds_beside_a_standard_one_keep_their_own_counts(tmp_path):
    path, scores = tmp_path / "study.npz", np.r_[STANDARD * (1 - 1e-7), STANDARD, STANDARD * (1 + 1e-11), 2]
    curve = mcad.ErrorCurve.from_scores([scores], [np.arange(scores.size) % 2])
    stored = saved(path, curve)
    place = np.searchsorted(stored["thresholds"], 1e-5)
    both = {name: np.insert(stored[name], place, stored[name][:, place - 1], axis=1) for name in COUNTS}
    both["thresholds"] = np.insert(stored["thresholds"], place, np.nextafter(1e-5, 0))
    np.savez(path, **stored | both | {"starts": stored["starts"] + [0, 1]})
    np.testing.assert_equal(mcad.load_study(path).curve().tally, curve.tally)

    stored["thresholds"][place] *= 1 + 1e-11
    np.savez(path, **stored)
    with pytest.raises(ValueError, match="damaged.*the thresholds"):
        mcad.load_study(path)


def test_counts_in_another_byte_order_and_width_open_and_grow(tmp_path):
    path, truth = tmp_path / "study.npz", np.arange(40_000)[None] < 5
    curve = mcad.ErrorCurve.from_scores(2.0 * ~truth, truth)
    kinds = {"i": ">i4", "u": "u1", "f": ">f8", "U": ">U"}
    np.savez(path, **{name: each.astype(kinds[each.dtype.kind]) for name, each in saved(path, curve).items()})
    loaded, original = (each.tally.add(2.0 * ~truth, truth, {}) for each in (mcad.load_study(path).curve(), curve))
    np.testing.assert_equal(loaded, original)
    assert loaded.errors_squared.max() == 2 * 39_995**2 > 2**31
