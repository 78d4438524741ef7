"""Studies that version 0.4.0 wrote."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import jaxmcad as mcad

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parent / "release_0_4"
STUDIES = runpy.run_path(str(FOLDER / "make.py"))["STUDIES"]


@pytest.fixture
def go_on(tmp_path):
    def go_on(name, edit=lambda curves: None, **options):
        stored = dict(np.load(FOLDER / f"{name}.npz"))
        edit(curves := json.loads(str(stored["curves"])))
        np.savez(tmp_path / "study.npz", **stored | {"curves": json.dumps(curves)})
        return mcad.monte_carlo(**STUDIES[name] | {"trials": 9, "output": tmp_path / "study.npz"} | options)

    return go_on


@pytest.mark.parametrize(("name", "rule"), [("ours", "at_half"), ("function", "top_k")])
def test_it_opens_with_the_channel_error_that_it_had_and_says_what_that_is(name, rule):
    study, stored = mcad.load_study(FOLDER / f"{name}.npz"), np.load(FOLDER / f"{name}.npz")
    sums = json.loads(str(stored["metrics"]))[0][f"channel_error_{rule}"]
    assert study.table()["channel_error"][0] == sums["errors"] / sums["devices"] and "version 0.4" in str(study)


def test_our_detectors_go_on_in_their_precision_and_mix_no_numbers_that_have_changed(go_on):
    def another_path(curves):  # As the sampler may take on another processor.
        curves[1]["sketch"][0]["scores"][0][1] += 0.5

    study, fresh = go_on("ours", another_path), mcad.monte_carlo(**STUDIES["ours"], trials=9, precision="float32")
    curve, old = study.curves[0], mcad.load_study(FOLDER / "ours.npz").curves[0]
    assert study.settings["x64"] is False and curve.unchecked_trials == 0
    assert (curve.at(0.5), curve.top_k_miss) == (fresh.curves[0].at(0.5), fresh.curves[0].top_k_miss)
    assert (curve.channel_error.trials, curve.metric("false_alarm").trials) == (5, 5)
    assert curve.metric("channel_error_before_0_5").estimate == old.channel_error.estimate
    assert study.table()["missed_detection_trials"] == [5, 9]


def test_the_posterior_with_taps_goes_on(go_on):
    curve = go_on("taps").curve()
    assert (curve.trials, curve.unchecked_trials) == (9, 0)


def test_an_array_option_is_checked_by_the_answers(go_on):
    assert go_on("array_option").curve().trials == 9
    with pytest.raises(ValueError, match="other scores"):
        go_on("array_option", solver=mcad.Genie(np.full(24, 0.001)))


@pytest.mark.parametrize(
    ("name", "cause"), [("function", "no record of the code of"), ("offsets", "other answers in this version")]
)
def test_what_cannot_be_the_same_for_sure_goes_on_only_if_asked(go_on, name, cause):
    with pytest.raises(ValueError, match=f'{cause}.*resume="anyway"'):
        go_on(name)
    assert go_on(name, resume="anyway").curve().trials == 9
