"""What a frame costs under each technology, and how likely it is to arrive.

The delivered shares are those of Sepulcre et al. (doi:10.1109/TVT.2021.3124708) for 802.11p, and of
Gonzalez-Martín et al. (doi:10.1109/TVT.2018.2888704) for C-V2X. Airtime is in whole nanoseconds, so that
its sums do not depend on their order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distroute.arrays import Floats, Ints

HEADER_BYTES, PAYLOAD_BYTES = 82, 1398  # of a frame
NANOSECOND = 1e-9
SHORTEST_WINDOW, LONGEST_WINDOW = 0.02, 0.1  # seconds; the bounds of T2 in the sidelink's mode 4


@dataclass(frozen=True, eq=False)
class DeliveryTable:
    """The share of frames that arrive, by busy ratio and by distance in meters. Both rise."""

    loads: Floats
    distances: Floats
    shares: Floats  # (loads, distances)

    def at_loads(self, loads: Floats) -> Floats:
        """A row of shares for each load. One beyond the table gets the nearest row."""
        return np.column_stack([np.interp(loads, self.loads, column) for column in self.shares.T])

    def reaching(self, distance: float) -> Self:
        """The table up to this distance: each row goes on falling as it last did, down to 0."""
        last = self.distances[-1]
        if distance <= last:
            return self
        fall = np.zeros(len(self.loads))
        if len(self.distances) > 1:
            fall = np.maximum(self.shares[:, -2] - self.shares[:, -1], 0) / (last - self.distances[-2])
        ends = last + self.shares[fall > 0, -1] / fall[fall > 0]
        further = np.unique(np.r_[ends[(ends > last) & (ends < distance)], distance])
        shares = np.maximum(self.shares[:, -1:] - fall[:, None] * (further - last), 0)
        return type(self)(self.loads, np.r_[self.distances, further], np.hstack([self.shares, shares]))


@dataclass(frozen=True, eq=False)
class Technology:
    frame_airtime: Callable[[Ints, bool], Ints]  # given the bytes with headers, and whether they go up
    busy_target: float
    delivery: DeliveryTable
    duty_cycle: float = 1.0  # the share of the time for which one vehicle may send
    delay: tuple[float, float] = (0.0, 0.0)  # the least and the most seconds each way, beside airtime
    frame_gap: float = 0.0  # the least seconds from one frame of a vehicle to its next
    selection_window: float = 0.0  # seconds within which a sender picks the subframe for its frame
    header_bytes: int = HEADER_BYTES  # with any signature

    def airtime(self, payload: Any, uplink: bool) -> Ints:
        """Of messages with so many bytes, each cut into full frames and one for the rest."""
        full, rest = np.divmod(np.asarray(payload, dtype=np.int64), PAYLOAD_BYTES)
        whole = self.frame_airtime(np.array(self.header_bytes + PAYLOAD_BYTES), uplink)
        return full * whole + (rest > 0) * self.frame_airtime(self.header_bytes + rest, uplink)

    def frame_interval(self, airtime: Any) -> Floats:
        """The seconds for which a frame of so many nanoseconds keeps its vehicle from sending another."""
        return np.maximum(airtime * NANOSECOND / self.duty_cycle, self.frame_gap)

    def signed(self, signature_bytes: int) -> Self:
        return replace(self, header_bytes=HEADER_BYTES + signature_bytes)

    def bytes_within(self, airtime: int, uplink: bool) -> int:
        """The longest message that takes no more than this."""
        each = self.airtime(np.arange(1, PAYLOAD_BYTES + 1), uplink)
        full, rest = divmod(airtime, int(each[-1]))
        return full * PAYLOAD_BYTES + int(np.searchsorted(each, rest, side="right"))


def frame_count(payload: Any) -> Ints:
    return _ceiling(payload, PAYLOAD_BYTES)


def _ceiling(amount: Any, unit: int) -> Ints:
    return -(-amount // unit)


def _ofdm_airtime(size: Ints, uplink: bool) -> Ints:
    """A preamble, then symbols of 48 bits, with 22 bits for the service field and the tail."""
    return 40_000 + 8_000 * _ceiling(22 + 8 * size, 48)


def _sidelink_airtime(size: Ints, uplink: bool) -> Ints:
    """One of the four subchannels of a subframe of 1 ms for each 190 bytes."""
    return 250_000 * _ceiling(size, 190)


def _cellular_airtime(size: Ints, uplink: bool) -> Ints:
    return _ceiling(8 * size * 10**9, 28_000_000 if uplink else 42_200_000)


_DISTANCES = np.array([0.0, 100, 200, 250, 300, 400])
# At 23 dBm and 6 Mbit/s. The first three rows are for frames of 190 bytes, and the last for 500.
_SHARES_802_11P = [
    [0.983, 0.963, 0.852, 0.628, 0.297, 0.019],
    [0.960, 0.910, 0.702, 0.482, 0.215, 0.014],
    [0.919, 0.811, 0.481, 0.281, 0.114, 0.006],
    [0.809, 0.524, 0.130, 0.048, 0.014, 0.000],
]
# At 20 dBm, for 100 and 300 vehicles a km. The busy ratios that stand for these densities are an assumption.
_SHARES_C_V2X = [[0.991, 0.980, 0.968, 0.948, 0.916, 0.715], [0.986, 0.924, 0.844, 0.760, 0.673, 0.451]]

CELLULAR = Technology(
    _cellular_airtime,
    1.0,
    DeliveryTable(np.zeros(1), np.array([0.0, 1e9]), np.ones((1, 2))),
    delay=(0.1, 0.2),
)
TECHNOLOGIES = {
    "802.11p": Technology(
        _ofdm_airtime,
        0.68,
        DeliveryTable(np.array([0.10, 0.24, 0.44, 0.78]), _DISTANCES, np.array(_SHARES_802_11P)),
        duty_cycle=0.03,
        frame_gap=0.025,
    ),
    "c-v2x": Technology(
        _sidelink_airtime,
        0.68,
        DeliveryTable(np.array([0.23, 0.62]), _DISTANCES, np.array(_SHARES_C_V2X)),
        selection_window=LONGEST_WINDOW,
    ),
    "cellular": CELLULAR,
}
