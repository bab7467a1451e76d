"""The user's own SUMO scenario, with nothing changed but the cars' routes, and in a peak their departures."""

import copy
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from distroute.errors import InputError
from distroute.io.clock import clock_text
from distroute.io.diagnostics import counted
from distroute.io.formats.sumo.departures import RATES, flow_end, read_departures, start_time
from distroute.io.formats.sumo.files import CONFIGURATION, SumoFiles, copy_of, find_files, write_files
from distroute.io.formats.sumo.trips import City, read_city
from distroute.io.formats.sumo.vehicles import (
    END_ATTRIBUTES,
    PERSON_TAGS,
    VEHICLE_TAGS,
    Vehicles,
    loaded_elements,
)
from distroute.io.formats.xml_elements import Element, attribute_text, document, elements
from distroute.simulation.later import move_later
from distroute.simulation.problem import (
    FIXED_ROUTES,
    FIXED_TRIPS,
    UNROUTED,
    Cars,
    Experiment,
    StaticFlows,
    Verbatim,
)
from distroute.simulation.settings import SimulateSettings

_DAY = 86400.0
_WAY = {"route", *END_ATTRIBUTES}
_REPLACED = {"id", "depart", "begin", "end", "number", "reroute", *RATES, *_WAY}
# Without this the mesoscopic model ignores signals and rights of way.
_MESOSCOPIC = {"meso-junction-control": "true"}
# Options by which SUMO drops vehicles, which would make a jam look quick, and what becomes of them instead.
_DROPPING = {
    "max-depart-delay": "wait until they can enter",
    "time-to-teleport.remove": "are teleported",
    "collision.action": "are teleported",
    "intermodal-collision.action": "drive on",
}


def city_experiment(flows: StaticFlows, files: SumoFiles, settings: SimulateSettings) -> Experiment:
    """All traffic moves to one route file, in which the cars can be given their routes."""
    with tempfile.TemporaryDirectory(prefix="distroute-") as folder:
        write_files(contents := copy_of(files), Path(folder))
        return _experiment(flows, find_files(Path(folder) / CONFIGURATION), contents, settings)


def _experiment(
    flows: StaticFlows, files: SumoFiles, contents: dict[str, bytes], settings: SimulateSettings
) -> Experiment:
    city = read_city(files)
    shift = 0.0
    if peak := flows.peak:
        # The slots lie on the day on which the cars leave.
        middle = (city.period.begin + city.period.end - peak.seconds) / 2
        begin = peak.begin + _DAY * round((middle - peak.begin) / _DAY)
        shift = _DAY * (begin < 0)
        flows = replace(flows, peak=replace(peak, begin=begin + shift))
    collector = _Collector(city, flows, shift)
    definitions: list[str] = []
    for option, path in files.loaded():
        before = collector.seen
        others = [collector.text(element) for element in loaded_elements(path) if not collector.take(element)]
        if option == "route-files":
            definitions += others
            contents.pop(path.name, None)
        elif collector.seen > before:
            contents[path.name] = document("additional", others)
        elif shift:
            contents[path.name] = document("additional", list(map(collector.text, elements(path))))
    del contents[CONFIGURATION]
    if not any(isinstance(item, Cars) for item in collector.traffic):
        raise InputError(
            "no car of the SUMO files travels between a pair of this result; negotiate on those files"
        )

    options = {name: ",".join(path.name for path in paths) for name, paths in files.inputs.items()}
    options |= files.options
    if settings.meso or files.is_set("mesosim"):
        options = ({} if files.is_set("mesosim") else _MESOSCOPIC) | options | {"mesosim": "true"}
    set_aside = [name for name in _DROPPING if _drops_vehicles(files, name)]
    options = {name: value for name, value in options.items() if name not in set_aside}
    notes = [
        f"the scenario's option {name} is set aside, so that every vehicle counts: those that SUMO would "
        f"drop {_DROPPING[name]}"
        for name in set_aside
    ]
    last = collector.last_departure + shift
    if peak := flows.peak:
        if "load-state" in options and peak.begin < files.begin + shift:
            raise InputError(
                "the slots begin before the scenario's saved state, which no car can precede; negotiate with "
                f"--peak-first-slot {clock_text(files.begin % _DAY / 60)}"
            )
        options["begin"] = f"{min(peak.begin, files.begin + shift):.3f}"
        last = max(last, peak.begin + peak.seconds)
        if peak.begin > city.period.end + shift or peak.begin + peak.seconds < city.period.begin + shift:
            notes.append(
                "the slots miss the time in which the scenario's own cars leave, so the cars meet other "
                "traffic and signal programs than they do there"
            )
    if peak or files.end == math.inf or "overtime" in settings.model_fields_set:
        options["end"] = f"{math.ceil(last + settings.overtime + 1)}"
    sumo_ids = {edge.given.get("id", name): name for name, edge in city.net.edges.items()}
    return Experiment(
        flows=flows,
        edges=[sumo_ids.get(link) for link in flows.network.link_ids],
        files=contents,
        options=options,
        definitions=definitions,
        traffic=collector.traffic,
        stand_ins=0,
        generated=False,
        demand_share=1.0,
        assumptions=_assumptions(flows, shift),
        notes=(*notes, *collector.notes()),
        staying=collector.staying(),
    )


def _assumptions(flows: StaticFlows, shift: float) -> tuple[str, ...]:
    if not flows.peak:
        return (
            FIXED_ROUTES,
            "The network, signals, vehicle types and departures are the scenario's own. At the baseline too, "
            "the cars take the static model's routes, not those of the scenario's files.",
        )
    return (
        FIXED_TRIPS,
        "The network, signals, vehicle types and other traffic are the scenario's own. At the baseline too, "
        "the cars take the model's slots and routes, not those of the scenario's files."
        + " The scenario runs a day later, since the first slot is before its time 0."
        * bool(shift),
    )


def _drops_vehicles(files: SumoFiles, option: str) -> bool:
    if option == "max-depart-delay":
        return files.number(option, -1.0) >= 0
    return files.is_set(option) or files.options.get(option) == "remove"


def _end_with_the_scenario(flow: Element, begin: float, window: tuple[float, float]) -> None:
    """A flow stops when the scenario ends, or after a day if it does not. The run itself may end later."""
    if "number" not in flow:
        flow.attributes["end"] = f"{min(flow_end(flow, begin, window[1]), window[1]):.3f}"
        return
    for name in ("personsPerHour", "containersPerHour"):
        if name in flow:
            flow.attributes["perHour"] = flow.attributes.pop(name)
    as_vehicles = copy.copy(flow)
    as_vehicles.tag = "flow"
    departures = read_departures(as_vehicles, begin, window[1])
    if not departures.counted:
        del flow.attributes["number"]
        flow.attributes["end"] = f"{window[1]:.3f}"
        if not any(rate in flow for rate in RATES):
            flow.attributes["period"] = f"{departures.headway:.3f}"
    elif "end" not in flow and (end := flow_end(flow, begin, window[1])) < math.inf:
        flow.attributes["end"] = f"{end:.3f}"


class _Collector:
    """Sorts the elements that have a time into cars and the rest, and moves all `shift` seconds later."""

    def __init__(self, city: City, flows: StaticFlows, shift: float):
        self._shift = shift
        self.traffic: list[Cars | Verbatim] = []
        self.seen, self.last_departure = 0, city.files.begin
        self._city, self._vehicles, self._time = city, iter(city.traffic.vehicles), city.files.begin
        self._window, self._scale = (city.files.begin, city.files.end), city.files.number("scale", 1.0)
        self._copies = [self._scale * city.traffic.types[own.type].scale for own in city.traffic.itineraries]
        self._flows = flows
        self._unmatched = 0.0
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
            if time >= self._window[1]:
                return True
            self._time = time
        end = vehicles.departures.end if vehicles else self._time
        if element.tag.lower().endswith("flow") and not math.isnan(time):
            _end_with_the_scenario(element, time, self._window)
            end = end if vehicles else element.number("end", time)
        self.last_departure = max(self.last_departure, self._time, end)
        if self._flows.peak and not math.isnan(time):  # the run may begin earlier than the scenario does
            element.attributes["begin" if element.tag.lower().endswith("flow") else "depart"] = f"{time:.3f}"
        self.traffic.append(
            (vehicles and self._cars(element, vehicles))
            or Verbatim(self._time + self._shift, self.text(element))
        )
        return True

    def text(self, element: Element) -> str:
        if self._shift:
            move_later(element, self._shift)
        return element.xml()

    def staying(self) -> dict[int, float]:
        """The share of each pair's cars that are still in the result, if some users have left."""
        flows = self._flows
        if flows.staying == 1:
            return {}
        if flows.is_sample:
            return dict.fromkeys((UNROUTED, *range(flows.routes.pair_count)), flows.staying)
        cars: defaultdict[int, float] = defaultdict(float)
        for pair, count in self._city.demand.items():
            if (known := self._pairs[pair]) is not None:
                cars[known] += count
        return {UNROUTED: 0.0} | {w: min(flows.volume[w] / count, 1.0) for w, count in cars.items() if count}

    def notes(self) -> Iterator[str]:
        if self._unmatched:
            count = counted(round(self._unmatched), "car")
            yield f"the result has no routes for the pairs of {count}, which keep their own in both cases"
        demand = float(self._flows.volume.sum()) / self._flows.staying
        if abs((cars := sum(self._city.demand.values())) - demand) > 0.5 + 0.01 * cars:
            yield f"the result is for {demand:,.0f} trips, but SUMO runs its files' {cars:,.0f} cars"

    def _cars(self, element: Element, vehicles: Vehicles) -> Cars | None:
        wanted = self._city.plans[vehicles.itinerary].pairs
        pairs = tuple((w, share) for pair, share in wanted if (w := self._pairs.get(pair)) is not None)
        if self._flows.staying < 1 and len(pairs) < len(wanted):  # as when all of a pair's users have left
            missing = 1 - sum(share for _, share in pairs)
            pairs += ((UNROUTED, missing),)
            self._unmatched += vehicles.departures.number * missing * self._flows.is_sample
        elif not wanted or len(pairs) < len(wanted):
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
            departures=vehicles.departures._replace(begin=vehicles.departures.begin + self._shift),
            pairs=pairs,
            attributes=attribute_text(attributes),
            children="".join(kept),
            way=(attribute_text(way), "".join(own.xml() for own in element.children if own.tag != "param")),
            types=tuple(types),
            copies=self._copies[vehicles.itinerary],
        )
