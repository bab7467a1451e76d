import numpy as np
import pyproj
import pytest

from distroute import InputError, Scenario
from distroute.io.coordinates import coordinate_system, coordinates_in_meters

DEGREES = np.array([[-84.1, 40.7], [-84.0, 40.75]])
METERS = pyproj.Geod(ellps="WGS84").inv(*DEGREES.ravel())[2]


def scenario_in(system, length=None, **files):
    x, y = pyproj.Transformer.from_crs(4326, system, always_xy=True).transform(*DEGREES.T)
    links = {"id": [1], "from": ["a"], "to": ["b"]} | ({"length": [length]} if length else {})
    return Scenario(links=links, nodes={"node_id": ["a", "b"], "x": x, "y": y}, files=files)


@pytest.mark.parametrize(
    ("scenario", "unit"),
    [
        (scenario_in(4326), "degree"),
        (scenario_in(4326, crs="4269"), "degree"),
        (scenario_in(3735, crs="EPSG:3735"), "foot"),
        (scenario_in(3735, coordinate_unit="foot"), "foot"),
        (scenario_in(3735, length=7, length_unit="mile"), "foot"),
        (scenario_in(32616, length=11, length_unit="km"), "meter"),
        (scenario_in(3857, crs="3857"), "meter"),
    ],
)
def test_distances_are_those_on_the_ellipsoid(scenario, unit):
    assert coordinate_system(scenario).unit == unit
    assert np.hypot(*np.diff(coordinates_in_meters(scenario), axis=0)[0]) == pytest.approx(METERS, rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (scenario_in(3735), "there is no crs"),
        (scenario_in(3735, crs="4326"), "too large"),
        (scenario_in(3735, crs="EPSG:1"), "no known reference system"),
        (scenario_in(4326, length=180), "there is no crs"),  # Berlin's small coordinates are miles
        (Scenario(links={"id": [1], "from": ["a"], "to": ["b"]}), "no coordinates"),
    ],
)
def test_an_unknown_unit_is_an_error_that_says_why(scenario, cause):
    with pytest.raises(InputError, match=cause):
        coordinates_in_meters(scenario)
