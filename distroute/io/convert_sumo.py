"""`convert --to sumo`: any scenario for SUMO's mesoscopic model, with our times and capacities."""

from collections.abc import Mapping

import numpy as np

from distroute.errors import InputError
from distroute.io.formats.sumo import mesoscopic
from distroute.io.formats.sumo.files import CONFIGURATION, configuration, copy_of, find_files
from distroute.io.formats.sumo.mesoscopic import MesoscopicNetwork, sumo_id, whole_vehicles
from distroute.io.formats.xml_elements import document, tag_text
from distroute.io.network_reader import read_costs, read_demand, read_network, read_pairs
from distroute.io.provenance import seconds_in_time_unit
from distroute.io.scenario import Scenario
from distroute.network.demand import Demand
from distroute.network.graph import Network

_PERIOD = 3600.0
_ROUTE_FILE, _ZONE_FILE = "demand.rou.xml", "zones.add.xml"


def sumo_files(
    scenario: Scenario, kinds: Mapping[str, str | None]
) -> tuple[dict[str, bytes], dict[str, int]]:
    """The files by name, and how many edges and vehicles they hold. Demand leaves over an hour.

    SUMO routes the trips itself. A scenario that is SUMO's already is copied as it is.
    """
    network = read_network(scenario)
    if scenario.layout.format == "SUMO" and scenario.layout.file:
        return copy_of(find_files(scenario.layout.file, scenario.reading)), {"links": network.link_count}
    roads = MesoscopicNetwork(network, read_costs(scenario), seconds_in_time_unit(scenario), _PERIOD)
    demand = _demand(scenario, network, kinds)
    counts, labels = whole_vehicles(demand.volume), list(map(sumo_id, network.node_ids))
    flows = [(begin, xml) for begin, xml, _ in roads.background_flows()]
    for pair in np.flatnonzero(counts).tolist():
        ends = {"fromTaz": labels[demand.origin[pair]], "toTaz": labels[demand.destination[pair]]}
        flows.append(
            roads.flow(int(counts[pair]), pair, {"id": str(pair + 1), "type": mesoscopic.CAR, **ends})
        )
    zones = [
        _zone(roads, node, labels[node]) for node in np.union1d(demand.origin, demand.destination).tolist()
    ]
    left_out = [name for name, kind in kinds.items() if kind in ("routes", "sites", "trips", "turns")]
    for note in roads.notes() + [
        f"left out the table {name}, which SUMO has no form for" for name in left_out
    ]:
        scenario.reading.note(note)
    files = {
        **roads.files(),
        _ZONE_FILE: document("additional", zones),
        _ROUTE_FILE: document("routes", mesoscopic.VEHICLE_TYPES + [xml for _, xml in sorted(flows)]),
        CONFIGURATION: configuration(
            mesoscopic.OPTIONS
            | {"route-files": _ROUTE_FILE, "additional-files": f"{mesoscopic.TYPE_FILE},{_ZONE_FILE}"}
        ),
    }
    return files, {"edges": network.link_count, "zones": len(zones), "vehicles": int(counts.sum())}


def _demand(scenario: Scenario, network: Network, kinds: Mapping[str, str | None]) -> Demand:
    """The table `demand`, or else the listed users, or else the other tables of demand together."""
    names = [name for name, kind in kinds.items() if kind == "demand"]
    if scenario.optional("demand") is not None:
        for name in set(names) - {"demand", "demand.csv"}:
            scenario.reading.note(f"left out the table {name}, since the table demand gives the trips")
        names = ["demand"]
    elif (users := scenario.optional("users")) is not None:
        return _reachable(network, Demand.from_rows(*read_pairs(users, network), np.ones(len(users))))
    parts = [read_demand(scenario, network, name) for name in names]
    if not parts:
        return Demand(np.empty(0, int), np.empty(0, int), np.empty(0))
    columns = (
        np.concatenate([getattr(p, column) for p in parts]) for column in ("origin", "destination", "volume")
    )
    return _reachable(network, Demand.from_rows(*columns))


def _reachable(network: Network, demand: Demand) -> Demand:
    from distroute.network.paths import pair_costs

    stranded = np.isinf(pair_costs(network, np.zeros(network.link_count), demand.origin, demand.destination))
    if stranded.any():
        ends = (network.node_ids[nodes[stranded.argmax()]] for nodes in (demand.origin, demand.destination))
        raise InputError(
            f"no route leads from {' to '.join(map(repr, ends))}, so SUMO would stop; add links or "
            "remove that demand (`distroute check` lists all such pairs)"
        )
    return demand


def _zone(roads: MesoscopicNetwork, node: int, label: str) -> str:
    inside = ""
    for tag, star in (("tazSource", roads.network.leaving), ("tazSink", roads.network.entering)):
        for link in star.links[star.start[node] : star.start[node + 1]].tolist():
            inside += tag_text(tag, {"id": roads.edge_ids[link], "weight": 1})
    return tag_text("taz", {"id": label}, inside)
