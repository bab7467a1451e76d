"""The user's own SUMO scenario, with nothing changed but the cars' routes."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

from distroute.errors import InputError
from distroute.io.diagnostics import counted
from distroute.io.formats.sumo.departures import RATES, flow_end, start_time
from distroute.io.formats.sumo.files import CONFIGURATION, SumoFiles, copy_of, find_files, write_files
from distroute.io.formats.sumo.trips import City, read_city
from distroute.io.formats.sumo.vehicles import (
    END_ATTRIBUTES,
    PERSON_TAGS,
    VEHICLE_TAGS,
    Vehicles,
    loaded_elements,
)
from distroute.io.formats.xml_elements import Element, attribute_text, document
from distroute.simulation.problem import FIXED_ROUTES, Cars, Experiment, StaticFlows, Verbatim
from distroute.simulation.settings import SimulateSettings

_WAY = {"route", *END_ATTRIBUTES}
_REPLACED = {"id", "depart", "begin", "end", "number", "reroute", *RATES, *_WAY}
# Without this the mesoscopic model ignores signals and rights of way.
_MESOSCOPIC = {"meso-junction-control": "true"}


def city_experiment(flows: StaticFlows, files: SumoFiles, settings: SimulateSettings) -> Experiment:
    """All traffic moves to one route file, in which the cars can be given their routes."""
    with tempfile.TemporaryDirectory(prefix="distroute-") as folder:
        write_files(copy := copy_of(files), Path(folder))
        return _experiment(flows, find_files(Path(folder) / CONFIGURATION), copy, settings)


def _experiment(
    flows: StaticFlows, files: SumoFiles, copy: dict[str, bytes], settings: SimulateSettings
) -> Experiment:
    city = read_city(files)
    collector = _Collector(city, flows)
    definitions: list[str] = []
    for option, path in files.loaded():
        before = collector.seen
        others = [element.xml() for element in loaded_elements(path) if not collector.take(element)]
        if option == "route-files":
            definitions += others
            copy.pop(path.name, None)
        elif collector.seen > before:
            copy[path.name] = document("additional", others)
    del copy[CONFIGURATION]
    if not any(isinstance(item, Cars) for item in collector.traffic):
        raise InputError(
            "no car of the SUMO files travels between a pair of this result; negotiate on those files"
        )

    options = {name: ",".join(path.name for path in paths) for name, paths in files.inputs.items()}
    options |= files.options
    if settings.meso or files.is_set("mesosim"):
        options = ({} if files.is_set("mesosim") else _MESOSCOPIC) | options | {"mesosim": "true"}
    if files.end == math.inf:
        options["end"] = f"{math.ceil(collector.last_departure + settings.overtime + 1)}"
    sumo_ids = {city.net.edges[name].given.get("id", name): name for name in city.roads.edges}
    return Experiment(
        flows=flows,
        edges=[sumo_ids.get(link) for link in flows.network.link_ids],
        files=copy,
        options=options,
        definitions=definitions,
        traffic=collector.traffic,
        stand_ins=0,
        generated=False,
        demand_share=1.0,
        assumptions=(
            FIXED_ROUTES,
            "The network, signals, vehicle types and departures are the scenario's own. At the baseline too, "
            "the cars take the static model's routes, not those of the scenario's files.",
        ),
        notes=tuple(collector.notes()),
    )


class _Collector:
    """Sorts the elements that have a time into cars and the rest."""

    def __init__(self, city: City, flows: StaticFlows):
        self.traffic: list[Cars | Verbatim] = []
        self.seen, self.last_departure = 0, city.files.begin
        self._city, self._vehicles, self._time = city, iter(city.traffic.vehicles), city.files.begin
        self._window, self._scale = (city.files.begin, city.files.end), city.files.number("scale", 1.0)
        self._copies = [self._scale * city.traffic.types[own.type].scale for own in city.traffic.itineraries]
        self._unmatched, self._demand = 0.0, float(flows.volume.sum())
        ids, routes, zoned = flows.network.node_ids, flows.routes, city.zoned
        known = {
            (ids[a], ids[b]): w
            for w, (a, b) in enumerate(zip(routes.origin, routes.destination, strict=True))
        }
        labels = zoned.network.node_ids
        self._pairs = {
            pair: known.get((labels[a], labels[b]))
            for pair, a, b in zip(city.demand, *zoned.nodes_of(city.demand), strict=True)
        }

    def take(self, element: Element) -> bool:
        """Whether the element is a vehicle, a person or a flow."""
        if element.tag not in VEHICLE_TAGS + PERSON_TAGS:
            return False
        self.seen += 1
        vehicles = next(self._vehicles) if element.tag in VEHICLE_TAGS else None
        if vehicles is not None and not vehicles.departures.number:  # outside the simulated time
            return True
        if not math.isnan(time := start_time(element, self._window[0])):
            self._time = time
        end = vehicles.departures.end if vehicles else self._time
        if element.tag.lower().endswith("flow") and not math.isnan(time):
            # A flow without an end stops with the simulation, whose end may be ours.
            if "end" not in element and (limit := flow_end(element, time, self._window[1])) < math.inf:
                element.attributes["end"] = f"{limit:.3f}"
            end = end if vehicles else element.number("end", time)
        self.last_departure = max(self.last_departure, self._time, end)
        self.traffic.append(
            (vehicles and self._cars(element, vehicles)) or Verbatim(self._time, element.xml())
        )
        return True

    def notes(self) -> Iterator[str]:
        if self._unmatched:
            count = counted(round(self._unmatched), "car")
            yield f"the result has no routes for the pairs of {count}, which keep their own in both cases"
        if abs((cars := sum(self._city.demand.values())) - self._demand) > 0.5 + 0.01 * cars:
            yield f"the result is for {self._demand:,.0f} trips, but SUMO runs its files' {cars:,.0f} cars"

    def _cars(self, element: Element, vehicles: Vehicles) -> Cars | None:
        wanted = self._city.plans[vehicles.itinerary].pairs
        pairs = tuple((w, share) for pair, share in wanted if (w := self._pairs.get(pair)) is not None)
        if not wanted or len(pairs) < len(wanted):
            self._unmatched += vehicles.departures.number * bool(wanted)
            return None
        attributes = {name: value for name, value in element.attributes.items() if name not in _REPLACED}
        kind = element.get("type", "DEFAULT_VEHTYPE")
        cars = self._city.car_members.get(kind, set())
        types = [
            (name, share, name in cars) for name, share in self._city.traffic.types[kind].members if cars
        ]
        if types:
            attributes.pop("type", None)
        way = {name: value for name, value in element.attributes.items() if name in _WAY}
        kept = [own.xml() for own in element.all("param") if own.get("key") != "has.rerouting.device"]
        return Cars(
            name=element["id"],
            numbered=element.tag == "flow",
            departures=vehicles.departures,
            pairs=pairs,
            attributes=attribute_text(attributes),
            children="".join(kept),
            way=(attribute_text(way), "".join(own.xml() for own in element.children if own.tag != "param")),
            types=tuple(types),
            copies=self._copies[vehicles.itinerary],
        )
