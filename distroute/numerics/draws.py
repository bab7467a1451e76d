"""Random numbers that depend on a name and an agent's number alone, so not on where the agent lives."""

import hashlib

import numpy as np

from distroute.arrays import Floats, Ints


def key_of(name: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]))


def uniform_by_number(name: str, numbers: Ints) -> Floats:
    """A draw from [0, 1) for each number: the output function of SplitMix64, keyed by the name's hash."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key_of(name)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
