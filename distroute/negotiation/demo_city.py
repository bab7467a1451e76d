"""The city of `distroute demo`: a street grid with a ring road, cut by a river with three bridges."""

import numpy as np
import polars as pl

from distroute.io.scenario import Scenario

_SIDE = 9  # junctions along each edge
_RIVER = 4  # runs north of this row
_BRIDGES = (0, 4, 8)
_TRIPS = 6000
_PEAK_TRIPS = 7050  # over a whole peak, they meet the mean delay that `_TRIPS` do in an hour
# Moving trips in time can halve the inequity, so the usual weight would spend the whole saving on that.
PEAK_EQUITY_WEIGHT = 0.01
_SITES = {"jobs": [(4, 3), (5, 6)], "clinics": [(1, 7), (7, 1)]}
_OTHER_CENTRES = [(2, 2), (7, 7), (4, 5), (6, 4)]


def generate_city(*, is_peak: bool = False) -> Scenario:
    random = np.random.default_rng(0)
    cells = [(x, y) for y in range(_SIDE) for x in range(_SIDE)]
    place = {
        cell: np.array(cell) + random.uniform(-0.18, 0.18, 2) + (0, 0.5 * (cell[1] > _RIVER))
        for cell in cells
    }

    links = []
    for x, y in cells:
        for there in ((x + 1, y), (x, y + 1)):
            bridge = (y, there[1]) == (_RIVER, _RIVER + 1)
            if there not in place or (bridge and x not in _BRIDGES):
                continue
            ring = {x, there[0]} in ({0}, {_SIDE - 1}) or {y, there[1]} in ({0}, {_SIDE - 1})
            minutes = float(np.hypot(*(place[there] - place[x, y]))) * (1.3 if ring else 2.0)
            capacity = (520 if ring else 330 if bridge else 190) * random.uniform(0.85, 1.15)
            links += [(_name(a), _name(b), minutes, capacity) for a, b in (((x, y), there), (there, (x, y)))]

    centres = [cell for group in _SITES.values() for cell in group] + _OTHER_CENTRES
    pairs = [(home, centre) for home in cells for centre in centres if home != centre]
    pull = np.array(
        [np.exp(-0.1 * np.hypot(*(place[a] - place[b]))) * random.uniform(0.5, 1.5) for a, b in pairs]
    )
    city = Scenario(
        files={"coordinate_unit": "km", "time_unit": "minute"},
        nodes=pl.DataFrame(
            [(_name(c), *place[c]) for c in cells], ["node_id", "x_coord", "y_coord"], orient="row"
        ),
        links=pl.DataFrame(
            links, ["from_node_id", "to_node_id", "free_flow_time", "capacity"], orient="row"
        ).with_row_index("link_id", offset=1),
        demand=pl.DataFrame(
            [(_name(a), _name(b)) for a, b in pairs], ["origin", "destination"], orient="row"
        ).with_columns(volume=(_PEAK_TRIPS if is_peak else _TRIPS) * pull / pull.sum()),
        sites=pl.DataFrame(
            [(group, _name(cell), 0.5) for group, some in _SITES.items() for cell in some],
            ["group", "node_id", "weight"],
            orient="row",
        ),
    )
    city.name = "the demo city"
    return city


def _name(cell: tuple[int, int]) -> str:
    return f"{'ABCDEFGHI'[cell[0]]}{cell[1] + 1}"
