"""What the user is told of a SUMO scenario: facts, routine assumptions, and warnings."""

from collections import defaultdict

from distroute.io.diagnostics import Reading, counted, listing
from distroute.io.formats.sumo.link_costs import SATURATION_FLOW
from distroute.io.formats.sumo.planner import NO_EDGES, NO_ROUTE
from distroute.io.formats.sumo.trips import City
from distroute.io.formats.sumo.vehicle_types import Driver

_UNPLACED = (NO_ROUTE, NO_EDGES)
_HEADWAY_SLACK = 1.2  # the factor by which the cars' headway may differ from SUMO's default


def add_notes(city: City, reading: Reading) -> None:
    name = city.files.name
    paths = [path for paths in city.files.inputs.values() for path in paths]
    paths += dict.fromkeys(flow.path for flow in city.files.matrix_flows)
    reading.opened.update(city.files.outputs)
    reading.fact(f"{name}: a SUMO scenario of {listing((path.name for path in paths), 12)}")
    if closed := len(city.net.edges) - len(city.roads.edges):
        reading.fact(f"{city.net.name}: left out {counted(closed, 'edge')} closed to {city.car_class!r}")
    for text in (*_on_roads(city, reading.options.lane_capacity or SATURATION_FLOW), *_on_vehicles(city)):
        reading.assume(f"{name}: {text}")
    _find_lost_vehicles(city)
    _find_shared_lanes(city)
    if reading.options.lane_capacity is None:
        _find_unusual_headways(city)
    city.account.report(reading)


def why_no_demand(city: City) -> str:
    kept = _kept(city, placed=True) + _kept(city, placed=False)
    if not kept:
        return "none leaves between the configuration's begin and end"
    closed = f"; closures take lanes of {listing(city.closed)}" if city.closed else ""
    return f"all vehicles keep their routes: {'; '.join(kept)}{closed}"


def _on_roads(city: City, saturation_flow: float) -> list[str]:
    texts = [
        f"an edge's capacity is taken as its car lanes times a saturation flow of {saturation_flow:,.0f} "
        f"an hour times the green share of its signal ({counted(len(city.net.signals.running), 'program')}), "
        f"over the {city.period.seconds / 60:,.0f} minutes in which the cars leave; its time is length over "
        "the cars' mean speed plus a delay at the signal or for giving way"
    ]
    if gone := [name for name in city.closed if name not in city.roads.edges]:
        texts.append(f"rerouters or signs close {counted(len(gone), 'edge')} to the cars: {listing(gone)}")
    if narrowed := [name for name in city.closed if name in city.roads.edges]:
        texts.append(
            f"rerouters or signs close lanes of {counted(len(narrowed), 'edge')}: {listing(narrowed)}"
        )
    if signed := [name for name, signs in city.net.signs.items() if any(shown for _, shown in signs)]:
        texts.append(f"variable speed signs count with the speeds that the cars meet, on {listing(signed)}")
    idle = [own for own in city.traffic.triggers if own.tag == "rerouter" and own not in city.closed.values()]
    if idle:
        ids = listing(own.get("id") for own in idle)
        texts.append(
            f"no further lane is closed to most of the cars by {counted(len(idle), 'rerouter')}: {ids}"
        )
    return texts


def _on_vehicles(city: City) -> list[str]:
    texts = []
    period = city.period
    if period.strays >= 0.5:
        texts.append(f"the period leaves out the times of {counted(round(period.strays), 'stray car')}")
    if kept := _kept(city, placed=True):
        texts.append(
            f"some vehicles keep their routes, as background flow where these are known: {'; '.join(kept)}"
        )
    outside = (city.volume - city.volume_within(period.begin, period.end)).tolist()
    if others := round(sum(count for plan, count in zip(city.plans, outside, strict=True) if plan.reason)):
        texts.append(f"background flow is without {counted(others, 'vehicle')} from before or after the cars")
    if city.traffic.persons:
        texts.append("persons and containers are no demand; simulate keeps them as they are")
    return texts


def _kept(city: City, *, placed: bool) -> list[str]:
    counts: dict[str, float] = defaultdict(float)
    for plan, volume in zip(city.plans, city.volume.tolist(), strict=True):
        if plan.reason and volume and placed == (plan.reason not in _UNPLACED):
            counts[plan.reason] += volume
    return [f"{count:,.0f} that {reason}" for reason, count in counts.items()]


def _find_lost_vehicles(city: City) -> None:
    account = city.account
    plans = [
        (part, plan) for part, plan, count in zip(city.parts, city.plans, city.volume, strict=True) if count
    ]
    if lost := _kept(city, placed=False):
        first = next(
            city.traffic.examples[part.itinerary] for part, plan in plans if plan.reason in _UNPLACED
        )
        cause = (
            f"is among the vehicles that are no demand: {'; '.join(lost)}; give them edges that a route joins"
        )
        account.warn(first, cause, name="unrouted")
    for part, plan in plans:
        if plan.pairs and plan.vehicle_class:
            account.warn(
                city.traffic.examples[part.itinerary],
                f"mixes the class {plan.vehicle_class!r} with other cars, so it is kept off the quicker "
                "roads of its own; give that class separate trips",
                name="vTypeDistribution",
            )


def _find_shared_lanes(city: City) -> None:
    if shared := [name for name in city.roads.edges if city.net.edges[name].shared]:
        cause = f"both directions share the lanes of {listing(shared)}, but each has their whole capacity"
        city.account.add(
            "bidi", f"{city.net.name}: {cause}; give those edges the parameter distroute.capacity"
        )


def _find_unusual_headways(city: City) -> None:
    ratio = sum(share * driver.headway for (_, driver), share in city.drivers.items()) / Driver().headway
    if not 1 / _HEADWAY_SLACK < ratio < _HEADWAY_SLACK:
        city.account.add(
            "tau",
            f"{city.files.name}: by their tau, length and minGap, the cars keep {ratio:.2g} times the usual "
            f"headway, which the capacities do not know; a lane_capacity of about "
            f"{round(SATURATION_FLOW / max(ratio, 0.1), -2):.0f} under [files] would suit them",
        )
