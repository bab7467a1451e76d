import numpy as np
import pytest

from distroute.negotiation.radio.technologies import TECHNOLOGIES, DeliveryTable


@pytest.mark.parametrize(
    ("technology", "payload", "uplink", "microseconds"),
    [
        ("802.11p", 108, True, 304),  # 190 bytes and 22 bits are 1,542 bits, in 33 symbols
        ("802.11p", 21, True, 184),  # 846 bits, 18 symbols
        ("802.11p", 1398, False, 2024),  # 11,862 bits, 248 symbols
        ("802.11p", 1399, False, 2024 + 160),  # and a second frame of 686 bits, 15 symbols
        ("c-v2x", 108, True, 250),
        ("c-v2x", 109, True, 500),
        ("c-v2x", 1398, False, 2000),
        ("cellular", 93, True, 50),  # 1,400 bits at 28 Mbit/s
        ("cellular", 129, False, 40),  # 1,688 bits at 42.2 Mbit/s
        ("802.11p", 0, False, 0),
    ],
)
def test_airtime_equals_values_worked_by_hand(technology, payload, uplink, microseconds):
    assert TECHNOLOGIES[technology].airtime(payload, uplink) == 1000 * microseconds


@pytest.mark.parametrize("technology", TECHNOLOGIES.values(), ids=list(TECHNOLOGIES))
def test_the_longest_message_within_an_airtime_fits_and_one_more_byte_does_not(technology):
    for airtime in (100_000, 2_024_000, 7_777_777):
        size = technology.bytes_within(airtime, False)
        assert technology.airtime(size, False) <= airtime < technology.airtime(size + 1, False)


def test_a_table_is_interpolated_in_load_and_falls_to_zero_beyond_its_distances():
    table = DeliveryTable(np.array([0.2, 0.4]), np.array([0.0, 100]), np.array([[1, 0.8], [0.8, 0.4]]))
    assert table.at_loads(np.array([0, 0.3, 1])) == pytest.approx(
        np.array([[1, 0.8], [0.9, 0.6], [0.8, 0.4]])
    )
    far = table.reaching(400)
    shares = [np.interp([150, 300, 400], far.distances, row) for row in far.shares]
    assert np.array(shares) == pytest.approx(np.array([[0.7, 0.4, 0.2], [0.2, 0, 0]]))
