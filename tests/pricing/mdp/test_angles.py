import numpy as np
import pytest

from distroute.pricing.mdp.transitions.angles import grid_positions
from distroute.pricing.problem import Pair


@pytest.mark.parametrize("spread", [1, 8, 90])
def test_places_are_the_angles_of_the_tilted_shares(spread):
    random, pairs, steps = np.random.default_rng(spread), (Pair(9, (0, 2, 4)), Pair(5, (3, 1))), (60, 64, 45)
    shares, tilts = np.exp(-6 * spread * random.random((5, 300))), np.exp(-spread * random.random((5, 7)))
    weight = (tilts[:, :, None] * shares[:, None]).reshape(5, -1)
    angles = np.arctan2(np.sqrt(weight[[0, 2, 3]]), np.sqrt([weight[2] + weight[4], weight[4], weight[1]]))
    positions, ends = grid_positions(pairs, steps, shares, tilts), np.array(steps)[:, None]
    np.testing.assert_allclose(positions, angles * ends * 2 / np.pi, rtol=4e-15)
    assert (positions < ends).all()
