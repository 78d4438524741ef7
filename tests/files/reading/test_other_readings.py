"""A list of choices holds the right one, and following it gives the right problem."""

import re

import numpy as np
import plain
import pytest
from workspace import EXPECTED, NOISE, G, S, Y, assert_same

import jaxmcad as mcad

CODEBOOK = S.reshape(5, 6, 2).swapaxes(1, 2)  # Six devices have two sequences each.
BY_DEVICE = G[:, ::2]


def refusal(load, changes, **options):
    with pytest.raises(ValueError) as caught:
        load(changes, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("changes", "letters"),
    [
        ({"S": CODEBOOK, "Beta": BY_DEVICE}, "LQD"),
        ({"S": CODEBOOK, "Beta": BY_DEVICE.repeat(2, 1)}, "LQD"),
        ({"Beta": BY_DEVICE}, "LD"),
        ({"Beta": BY_DEVICE.repeat(2, 1).reshape(3, 6, 2)}, "LD"),
    ],
)
def test_sequences_are_offered(changes, letters, load):
    assert f"--sequences 2 --signatures S:{letters} for" in refusal(load, changes)
    problem = load(changes, sequences=2, signatures=f"S:{letters}")
    assert_same(problem, EXPECTED.replace(gains=BY_DEVICE.repeat(2, 1)))
    assert f"--sequences 2 --signatures S:{letters} for" in refusal(load, changes, sequences=5)


def test_sequences_are_offered_beside_readings_as_slots(load):
    one_station = {"S": CODEBOOK, "Beta": BY_DEVICE[0]}
    for antennas, as_slots in ((2, "Y:LT for"), (8, "Y:L(TM) for")):
        text = refusal(load, one_station | {"Y": Y[0, :, :antennas]})
        assert as_slots in text and "S:LQD for 5 symbols × 2 sequences × 6 devices" in text


def test_the_letter_q_gives_the_count_beside_an_axis_of_size_1(load):
    assert load({"S": CODEBOOK[:, None], "Beta": BY_DEVICE}, signatures="S:LQD").sequences == 2


@pytest.mark.parametrize(
    ("signal", "letters"),
    [(Y, "BLM"), (np.hstack(Y), "L(BM)"), (Y[..., :5], "BLM")],
    ids=["plain", "stacked", "square"],
)
def test_a_signal_under_the_name_of_a_covariance(signal, letters, load):
    text = refusal(load, {"Y": None, "R": signal})
    assert f"--received R:{letters} for" in text and "--covariance R:" not in text
    expected = mcad.Problem.from_received(S, G, Y[..., : signal.size // 15], NOISE)
    assert_same(load({"Y": None, "R": signal}, received=f"R:{letters}"), expected)


def test_a_covariance_under_the_name_of_a_signal(load):
    assert "--covariance Y:BLL for" in refusal(load, {"Y": plain.covariance(Y)})
    assert "--covariance" not in refusal(load, {"Y": Y[..., :5]})


def test_stacked_covariances_are_offered_only_in_the_order_that_is_hermitian(load):
    stacked = {"Y": None, "C": np.hstack(plain.covariance(Y)), "M": 9}
    assert re.findall(r"--covariance C:(\S+)", refusal(load, stacked)) == ["L(BL)"]
    assert_same(load(stacked, covariance="C:L(BL)"))


def test_less_usual_readings_are_listed_too(load):
    square = {"Y": Y[..., :5]}  # The gains' three rows could be those of three slots.
    assert re.search("less usual.* Y:TLM", refusal(load, square))
    assert load(square, received="Y:TLM").gains.shape == (3, 1, 12)
    assert re.search(r"less usual.* Y:L\(TM\)", refusal(load, {"Y": np.hstack(Y)}))


def test_vectorised_signatures_are_offered(load):
    assert "--signatures S:(DL) for" in refusal(load, {"S": S.ravel("F")})
    assert_same(load({"S": S.ravel("F")}, signatures="S:(DL)"))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"S": None, "CB": CODEBOOK, "Beta": BY_DEVICE}, r"no signatures.*suitable shape: CB "),
        ({"Beta": None, "ls": BY_DEVICE}, r"no gains.*suitable shape: ls "),
        ({"Y": None, "z": Y[0, :, 0], "Beta": G[0]}, r"no received.*suitable shape: z "),
        ({"Y": None, "C": np.eye(4), "Z": Y}, r"--received or --covariance, these would agree: Z "),
        ({"G": 2 * G, "ls": 3 * G}, r"could each be the gains.*suitable shape too: ls "),
    ],
)
def test_a_list_of_variables_holds_the_right_one(changes, expected, load):
    assert re.search(expected, refusal(load, changes))
