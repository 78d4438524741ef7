"""The numbers that stored counts rest on are the same on every machine, and with every NumPy."""

from fractions import Fraction
from pathlib import Path

import numpy as np

import jaxmcad as mcad
from jaxmcad.metrics.functions import lasting_uniforms
from jaxmcad.metrics.thresholds import STANDARD


def test_the_standard_thresholds_are_those_of_the_stored_files_to_the_last_bit():
    stored = np.load(Path(__file__).parents[1] / "studies" / "format_3.npz")["thresholds"]
    assert len(STANDARD) == 335 and np.isin(STANDARD, stored).all()
    assert all(float(Fraction(1, 10**digits)) in STANDARD for digits in range(1, 13))


def test_ties_are_broken_as_in_the_stored_files():
    assert lasting_uniforms(2, skip=1000).tolist() == [0.20654554667811098, 0.5253193677585101]
    blind = mcad.ErrorCurve.from_scores(np.zeros((500, 10)), np.tile(np.arange(10) < 3, (500, 1)))
    assert blind.top_k_miss.estimate == 1029 / 1500
