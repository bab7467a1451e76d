"""One seed's vehicles and their routes. Both cases have the same departures and the same random numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints, offsets, owners
from distroute.io.formats.sumo.files import configuration
from distroute.io.formats.xml_elements import document, escaped, tag_text
from distroute.network.routes import RouteSet
from distroute.simulation.peak import Trips, draw_trips
from distroute.simulation.problem import CASES, OWN_ROUTES, Cars, Experiment, Verbatim

_NO_REROUTING = tag_text("param", {"key": "has.rerouting.device", "value": "false"})


class CaseFiles(NamedTuple):
    files: dict[str, bytes]  # CASE.sumocfg and CASE.rou.xml
    payments: float
    steered: dict[str, float]  # the id and the time of departure of each car that is given a route
    copies: Floats  # that SUMO makes of each of those
    trips: Trips | None  # theirs, in a peak


class _Vehicle(NamedTuple):
    cars: Cars
    number: int
    time: float
    type: str  # as XML, if it was drawn here
    pair: int  # negative if it is no car or has no routes, and so keeps its own way

    @property
    def id(self) -> str:
        return f"{self.cars.name}.{self.number}" if self.cars.numbered else self.cars.name


def case_files(experiment: Experiment, seed: int, case: int) -> CaseFiles:
    """The configuration and the routes of one run, and what the offers pay to its vehicles."""
    random, flows, name = np.random.default_rng(seed), experiment.flows, CASES[case]
    drawn = [_vehicles(item, random) if isinstance(item, Cars) else [] for item in experiment.traffic]
    if experiment.staying:
        drawn = _without_leavers(drawn, experiment.staying, random)
    cars = [vehicle for vehicles in drawn for vehicle in vehicles if vehicle.pair >= 0]
    pair = np.array([car.pair for car in cars], dtype=np.int64)
    depart = np.array([car.time for car in cars], dtype=float)
    trips = None
    if flows.peak and case != OWN_ROUTES:
        trips = draw_trips(flows.peak, flows.routes, case, pair, depart, random)
        route = trips.route
        depart = trips.depart
        paid = trips.paid
    else:
        route = systematic_routes(flows.routes, flows.flow[min(case, 1)], pair, random)
        paid = flows.incentive[route]
    copies = np.array([car.cars.copies for car in cars])

    texts = {r: _route_text(experiment, r) for r in np.unique(route).tolist()}
    timed = []
    plans = zip(depart.tolist(), route.tolist(), strict=True)
    for item, vehicles in zip(experiment.traffic, drawn, strict=True):
        if isinstance(item, Verbatim):
            timed.append((item.time, item.xml))
        for vehicle in vehicles:
            time, own = next(plans) if vehicle.pair >= 0 and case != OWN_ROUTES else (vehicle.time, None)
            timed.append((time, _vehicle_text(vehicle, time, texts.get(own))))
    timed.sort(key=lambda entry: entry[0])  # SUMO drops what comes out of order

    options = {**experiment.options, "route-files": f"{name}.rou.xml", "seed": seed}
    files = {
        f"{name}.sumocfg": configuration(options),
        f"{name}.rou.xml": document("routes", [*experiment.definitions, *(xml for _, xml in timed)]),
    }
    return CaseFiles(
        files=files,
        payments=float(copies @ paid) if case == 1 else 0.0,
        steered={}
        if case == OWN_ROUTES
        else {car.id: time for car, time in zip(cars, depart.tolist(), strict=True)},
        copies=copies,
        trips=trips,
    )


def _without_leavers(
    drawn: list[list[_Vehicle]], staying: Mapping[int, float], random: np.random.Generator
) -> list[list[_Vehicle]]:
    """Each pair keeps its share of its cars, rounded up or down, and which they are is drawn."""
    pair = np.array([vehicle.pair for vehicles in drawn for vehicle in vehicles], dtype=np.int64)
    order = np.lexsort((random.random(len(pair)), pair))
    reached = np.cumsum([random.random(), *(staying.get(own, 1.0) for own in pair[order].tolist())])
    stays = np.empty(len(pair), dtype=bool)
    stays[order] = np.diff(np.floor(reached)) > 0
    flags = iter(stays.tolist())
    return [[vehicle for vehicle in vehicles if next(flags)] for vehicles in drawn]


def systematic_routes(routes: RouteSet, flow: Floats, pair: Ints, random: np.random.Generator) -> Ints:
    """A route for each vehicle of the given pairs, so that each route gets its share, rounded up or down.

    The random numbers do not depend on `flow`, so a small change in it moves few vehicles.
    """
    counts = np.bincount(pair, minlength=routes.pair_count)
    order, start = np.lexsort((random.random(len(pair)), pair)), offsets(counts)
    owner = owners(start)
    point = np.empty(len(pair))
    point[order] = (
        owner + (np.arange(len(pair)) - start[owner] + random.random(len(counts))[owner]) / counts[owner]
    )
    reached = np.cumsum(flow / np.bincount(routes.pair, flow)[routes.pair])
    chosen = np.searchsorted(reached, point, side="right")
    return np.clip(chosen, routes.pair_start[pair], routes.pair_start[pair + 1] - 1)


def _vehicles(cars: Cars, random: np.random.Generator) -> list[_Vehicle]:
    times = cars.departures.draw(random).tolist()
    pairs, types = (
        _draw(options, len(times), random) for options in (cars.pairs, cars.types or [("", 1, True)])
    )
    return [
        _Vehicle(cars, index, time, kind and f' type="{escaped(kind)}"', pair if is_car else -1)
        for index, (time, (pair, _), (kind, _, is_car)) in enumerate(zip(times, pairs, types, strict=True))
    ]


def _draw(options: Sequence[Any], count: int, random: np.random.Generator) -> list[Any]:
    """Each option is a tuple whose second item is its probability."""
    if len(options) == 1:
        return [options[0]] * count
    return [options[k] for k in random.choice(len(options), count, p=[option[1] for option in options])]


def _vehicle_text(vehicle: _Vehicle, time: float, route: str | None) -> str:
    cars = vehicle.cars
    ends, way = cars.way if route is None else ("", route)
    tag = "vehicle" if way or ' route="' in ends else "trip"
    head = f'id="{escaped(vehicle.id)}" depart="{time:.3f}"{vehicle.type}{cars.attributes}{ends}'
    return f"<{tag} {head}>{way}{cars.children}</{tag}>"


def _route_text(experiment: Experiment, route: int) -> str:
    edges = (experiment.edges[link] for link in experiment.flows.routes.links_of(route).tolist())
    return tag_text("route", {"edges": " ".join(filter(None, edges))}) + _NO_REROUTING * (
        not experiment.generated
    )
