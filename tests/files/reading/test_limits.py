import numpy as np
import pytest
from workspace import CLEAN, G, S

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ACTIVE = CLEAN["truth"] > 0


@pytest.mark.parametrize("changes", [{"Beta": G * ACTIVE}, {"Beta": G * ~ACTIVE, "a": ~ACTIVE}])
def test_gains_that_hold_the_answer(changes, load):
    with pytest.warns(UserWarning, match="gains hold the answer"):
        np.testing.assert_array_equal(load(changes).gains, changes["Beta"])


def test_a_few_devices_out_of_range_are_no_answer(load):
    gains = G * (np.arange(12) > 1)
    np.testing.assert_array_equal(load({"Beta": gains, "a": ACTIVE}).gains, gains)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_shared_pilot_matters_only_if_the_stations_cannot_tell_the_devices_apart(dtype, load):
    signatures, gains = S.astype(dtype), G.copy()
    signatures[:, 9] = 1.7 * np.exp(2j) * S[:, 2]
    load({"S": signatures})
    gains[:, 9] = 3 * G[:, 2]
    load({"Beta": gains})
    with pytest.warns(UserWarning, match="cannot tell them apart"):
        load({"S": signatures, "Beta": gains})
