"""Every experiment that the docs name runs in its quick mode, and gives a value that is known to be right."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmcad as mcad

pytestmark = [pytest.mark.slow, pytest.mark.extra]

ROOT = Path(__file__).parent.parent
NAMED = {
    name
    for page in ROOT.glob("docs/*.md")
    for name in re.findall(r"python -m experiments\.([\w.]+\w)", page.read_text("utf-8"))
}


def cells(output, start):
    """Those of the table's row that starts so."""
    return next(line for line in output.splitlines() if line.startswith(f"| {start}")).strip("| ").split(" | ")


def solvers_agree(made, _):
    curves = made.get("curves") or made["study"].curves
    assert all(len({curve.at(0.5) for curve in curves[at : at + 3]}) == 1 for at in range(0, len(curves), 3))
    assert not any(curve.unconverged for curve in curves)


def active_set_saves_checks(_, output):
    descent, active_set, _ = map(int, re.findall(r"(\d+) unnecessary", output))
    assert 3 * active_set < descent


def far_better_than_guessing(made, _):
    assert all(curve.top_k_miss.estimate < 0.5 for curve in made.get("curves") or made["study"].curves)


def posterior_is_near_the_sampler(made, _):
    assert abs(made["found"]["Expectation propagation"] - made["found"]["Gibbs"]).mean() < 0.02


def both_methods_expect_their_errors(made, _):
    for errors, expected, *_ in made["table"].reshape(-1, 4):
        assert errors > 20 and errors == pytest.approx(expected, rel=0.3)


def with_few_antennas_only_sites_on_the_channels_expect_their_errors(_, output):
    (made, expected, *_), (other_made, other_expected, *_) = (
        map(int, cell.split(", ")) for cell in cells(output, "2 ")[1:]
    )
    assert made == pytest.approx(expected, rel=0.3) and other_made > 1.3 * other_expected


def only_mistakes_are_warned_of(_, output):
    assert (cells(output, "none")[1], cells(output, "gains 60 dB")[1]) == ("0, 0", "100, 100")


def signatures_change_and_keep_their_energy(made, _):
    *_, start, learned = (design.signatures for design in made["designs"].values())
    np.testing.assert_allclose(np.sum(abs(learned) ** 2, axis=0), 6)
    assert 0.01 < abs(learned - start).max() < 1


def powers_change_and_stay_under_the_peak(made, _):
    powers = made["designs"]["Learned"].transmit_power_dbm
    assert powers.max() < 23 and np.ptp(powers) > 0.1


def both_forms_agree(made, _):
    model = made["model"](1, 500, 12)
    np.testing.assert_allclose(*(made["evaluations"](made[form], model) for form in ("Table", "Rows")), atol=1e-9)


def pursuit_matches_its_statement(_, output):
    assert float(cells(output, "`MatchingPursuit`")[-1]) < 1e-6


def peers_reach_our_objective(_, output):
    *_, excess, converged = cells(output, "unknown gains")
    assert abs(float(excess)) < 1e-4 and converged == "2"


def solve_converges_within_memory(_, output):
    _, megabytes, status = cells(output, "solve")
    assert 50 < float(megabytes) < 2000 and status.startswith("Converged")


def warm_start_gives_the_same_answer(made, _):
    assert len(made["answers"]) == 1 and b"Converged" in made["answers"].pop()


def script_misses_as_we_do(_, output):
    *_, ours, theirs = cells(output, "a quick look")
    assert float(ours) == pytest.approx(float(theirs), abs=0.12)


def python_is_timed_without_the_programs(made, _):
    scenario, real = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5)), jax.stages.Compiled.__call__
    with mock.patch.object(jax.stages.Compiled, "__call__", autospec=True, side_effect=real) as calls:
        made["without_programs"](scenario, 1)
    assert calls.call_count == 2  # One draw and one solve, in the study that records. The three timed ones run none.
    assert made["per_trial"](scenario, 4, iter([0, 9, 10, 12, 20, 25]).__next__) == 500  # The best run took 2 s.


def boundary_is_near_the_closed_form(_, output):
    _, closed_form, median, _ = cells(output, "4 ")
    assert float(median) == pytest.approx(float(closed_form), rel=0.3)


def genie_is_the_best(made, _):
    rates = {curve.detector: curve.equal_error_rate.estimate for curve in made["studies"][0].curves}
    assert min(rate for name, rate in rates.items() if "genie" in name.lower()) == min(rates.values()) < 0.2


def messages_are_decoded_at_a_high_power(_, output):
    assert float(cells(output, "2 | 10")[3].split()[0]) < 0.5


def ignoring_the_channel_costs_errors(made, _):
    ignoring, *others = (curve.equal_error_rate.estimate for curve in made["curves"])
    assert max(others) < ignoring / 2


def all_converge(_, output):
    assert cells(output, "Quick | 2 taps")[-1] == "True"


def the_likelihood_decides_better(_, output):
    _, at_half, decided, ratio = cells(output, "Few antennas")
    assert 3 * int(decided) < int(at_half) and float(ratio) < 1.4


def strong_devices_with_offsets_are_found(_, output):
    assert cells(output, "Strong devices")[1::3] == ["10", "0"]


def the_correlation_saves_a_third_of_the_errors(made, _):
    ignoring, right = (curve.equal_error_rate.estimate for curve in made["curves"])
    assert right < ignoring * 2 / 3


def the_estimated_noise_beats_a_wrong_one(_, output):
    _, true, high, estimated, *_, fails = cells(output, "(200")
    assert float(estimated) < 1.3 * float(true) < float(high) and fails == "0%, 100%"


def cores_give_a_speed(_, output):
    assert float(cells(output, "Tiny")[3]) > 0 and "on 2 of the cores" in output


def groups_save_most_errors(_, output):
    _, independent, coupled, *_ = cells(output, "Groups")
    assert 3 * int(coupled) < int(independent)


CHECKS = {
    "detectors.priors": groups_save_most_errors,
    "speed.accelerator": cores_give_a_speed,
    "channels.arrays": the_correlation_saves_a_third_of_the_errors,
    "channels.noise": the_estimated_noise_beats_a_wrong_one,
    "channels.offsets": strong_devices_with_offsets_are_found,
    "detectors.decisions": the_likelihood_decides_better,
    "channels.fading": ignoring_the_channel_costs_errors,
    "channels.unknown_phase": far_better_than_guessing,
    "speed.fading": all_converge,
    "theory.phase_transition": boundary_is_near_the_closed_form,
    "theory.predicted_errors": genie_is_the_best,
    "other_groups.unsourced": messages_are_decoded_at_a_high_power,
    "paper.figure1": solvers_agree,
    "paper.figure2": solvers_agree,
    "paper.figure3": active_set_saves_checks,
    "other_groups.exact_recovery": far_better_than_guessing,
    "detectors.comparison": far_better_than_guessing,
    "detectors.sequences": far_better_than_guessing,
    "detectors.propagation": posterior_is_near_the_sampler,
    "detectors.calibration": both_methods_expect_their_errors,
    "detectors.sites": with_few_antennas_only_sites_on_the_channels_expect_their_errors,
    "detectors.fit_check": only_mistakes_are_warned_of,
    "learning.signature_design": signatures_change_and_keep_their_energy,
    "learning.power_control": powers_change_and_stay_under_the_peak,
    "speed.forms": both_forms_agree,
    "speed.baseline_speed": pursuit_matches_its_statement,
    "speed.benchmark": peers_reach_our_objective,
    "speed.memory": solve_converges_within_memory,
    "speed.start_up": warm_start_gives_the_same_answer,
    "speed.trials": python_is_timed_without_the_programs,
    "speed.figures": script_misses_as_we_do,
}


@pytest.mark.parametrize("name", sorted(NAMED | set(CHECKS)))
def test_in_quick_mode(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    if name in ("speed.accelerator", "speed.benchmark", "speed.memory"):  # Their new processes must import them.
        made = subprocess.run([sys.executable, "-m", f"experiments.{name}", "--quick"], check=True)
    else:
        made = runpy.run_module(f"experiments.{name}", run_name="__main__")
    CHECKS[name](made, output := capfd.readouterr().out)
    assert all(Path(picture).exists() for picture in re.findall(r"Wrote (.*)", output))
