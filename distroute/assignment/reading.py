"""From a scenario and its settings to a validated assignment problem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distroute import limits
from distroute.arrays import Flags, Floats, Ints
from distroute.assignment.class_access import barred_links
from distroute.assignment.problem import Problem, UserClass
from distroute.assignment.reachability import reject_unreachable, unreachable
from distroute.assignment.settings import AssignSettings, ClassSettings
from distroute.errors import InputError
from distroute.io.network_reader import note_odd_demand, read_costs, read_network, read_pairs, read_volume
from distroute.io.scenario import Scenario
from distroute.network.demand import Demand, distinct_pairs
from distroute.network.graph import Network
from distroute.network.paths import pair_costs


@dataclass(frozen=True, eq=False)
class Study:
    """A problem, and what its outputs need beside it."""

    problem: Problem
    length: Floats | None  # None where the links have no such column
    toll: Floats | None
    zones: Ints  # the nodes that the demand names, and the closed ones
    selected: Ints  # the links whose trips are traced
    intrazonal: float
    dropped: tuple[tuple[str, Demand], ...]  # the unreachable demand of each class
    warnings: tuple[str, ...]


def read_study(scenario: Scenario, settings: AssignSettings) -> Study:
    network, costs, links = read_network(scenario), read_costs(scenario), scenario.table("links")
    costs = costs.with_capacity(settings.capacity_factor)
    length, toll = (
        links.numbers(name, default=0.0, minimum=0) if links.has(name) else None
        for name in ("length", "toll")
    )
    zones, demands, charges = ~network.through, {}, {}
    for name, own, origin, destination, volume in _class_rows(scenario, network, settings):
        zones[origin] = zones[destination] = True
        demands[name] = Demand.from_rows(origin, destination, volume * (own.share or 1.0)).scaled(
            settings.demand_factor
        )
        charges[name] = _charge(links.name, network, length, toll, own, settings)
    if not any(len(demand.volume) for demand in demands.values()):
        raise InputError(f"{scenario.name}: there is no demand between different zones")

    barred = barred_links(scenario, settings, demands)
    served, dropped = _split_by_reach(network, demands, barred, settings.drop_unreachable)
    classes = tuple(UserClass(name, served[name], charges[name], barred.get(name)) for name in demands)
    problem = Problem(network, costs, classes)
    if settings.uses_route_set and scenario.optional("routes") is None:
        limits.require_within(len(problem.volume) * settings.routes, limits.ROUTES, "routes", "routes")
    intrazonal = sum(demand.intrazonal for demand in demands.values())
    selected, warnings = _selected(network, settings), tuple(_warnings(scenario, settings, toll, dropped))
    return Study(problem, length, toll, np.flatnonzero(zones), selected, intrazonal, dropped, warnings)


def _class_rows(
    scenario: Scenario, network: Network, settings: AssignSettings
) -> Iterator[tuple[str, ClassSettings, Ints, Ints, Floats]]:
    """Each class with its rows of demand: those of its table, and there those of its name."""
    classes = settings.classes
    if not classes or any(own.demand is None for own in classes.values()):
        table = scenario.table("demand")
        if table.has("class"):
            labels = table.labels("class")
            classes = classes or dict.fromkeys(labels.unique(maintain_order=True), ClassSettings())
            mend = f"is not among the classes of the settings ({', '.join(classes)}); add it there"
            table.reject(~labels.is_in(list(classes)).to_numpy(), "class", mend)
        elif len(bare := [n for n, own in classes.items() if own.demand is None and own.share is None]) > 1:
            raise InputError(
                f"classes {bare[0]!r} and {bare[1]!r} would each take all of {table.name}; give each a "
                "share or a demand table of its own, or give that table a column 'class'"
            )
    for name, own in (classes or {"all": ClassSettings()}).items():
        table = scenario.table(own.demand or "demand", "demand")
        rows = (table.labels("class") == name).to_numpy() if table.has("class") else np.ones(len(table), bool)
        if len(table) and not rows.any():
            raise InputError(f"{table.name}: no row has class {name!r}; add its trips, or drop the class")
        origin, destination = read_pairs(table, network)
        volume = read_volume(table)
        note_odd_demand(scenario, table, network, origin, destination, volume)
        yield name, own, origin[rows], destination[rows], volume[rows]


def _charge(
    place: str,
    network: Network,
    length: Floats | None,
    toll: Floats | None,
    own: ClassSettings,
    settings: AssignSettings,
) -> Floats:
    toll_weight = settings.toll_weight if own.value_of_time is None else 1 / own.value_of_time
    distance_weight = settings.distance_weight if own.distance_weight is None else own.distance_weight
    if distance_weight and length is None:
        raise InputError(f"{place}: distance_weight needs a column 'length'; add it, or drop the setting")
    charge = np.zeros(network.link_count)
    for weight, values in ((toll_weight, toll), (distance_weight, length)):
        if values is not None:
            charge += weight * values
    return charge


def _split_by_reach(
    network: Network, demands: dict[str, Demand], barred: dict[str, Flags], drop: bool
) -> tuple[dict[str, Demand], tuple[tuple[str, Demand], ...]]:
    ends = (np.concatenate([getattr(d, end) for d in demands.values()]) for end in ("origin", "destination"))
    origin, destination, pair = distinct_pairs(*ends)
    stranded = unreachable(network, origin, destination)
    if not drop or stranded.all():
        mend = "or check their direction" if drop else "or leave these trips out with --drop-unreachable"
        reject_unreachable(network, origin, destination, stranded, mend)
    served, dropped, first = {}, [], 0
    for name, demand in demands.items():
        lost = stranded[pair[first : first + len(demand.volume)]]
        first += len(lost)
        if name in barred and len(lost):
            cost = np.where(barred[name], np.inf, 0.0)
            lost = np.isinf(pair_costs(network, cost, demand.origin, demand.destination))
            if not drop or lost.all():
                mend = f"or, as the class {name!r} keeps off the links closed to it, give it another use"
                reject_unreachable(network, demand.origin, demand.destination, lost, mend)
        served[name] = Demand(demand.origin[~lost], demand.destination[~lost], demand.volume[~lost])
        if lost.any():
            dropped.append((name, Demand(demand.origin[lost], demand.destination[lost], demand.volume[lost])))
    return served, tuple(dropped)


def _selected(network: Network, settings: AssignSettings) -> Ints:
    for label in settings.select_links:
        if label not in network.link_index:
            raise InputError(f"select_links: {label!r} is not a link of the network; give a link_id")
    return np.array([network.link_index[label] for label in dict.fromkeys(settings.select_links)], dtype=int)


def _warnings(
    scenario: Scenario, settings: AssignSettings, toll: Floats | None, dropped: tuple[tuple[str, Demand], ...]
) -> Iterator[str]:
    valued = [own.value_of_time is not None for own in settings.classes.values()]
    if toll is None and (settings.toll_weight or any(valued)):
        yield "the links have no column 'toll', so toll_weight and value_of_time have no effect"
    if toll is not None and toll.any() and not settings.toll_weight and not (valued and all(valued)):
        yield "some links have a toll, which travellers ignore until toll_weight or a value_of_time is set"
    shares = [own.share or 1.0 for own in settings.classes.values() if own.demand is None]
    if shares and abs(sum(shares) - 1) > 1e-3 and not scenario.table("demand").has("class"):
        yield f"the classes' shares add up to {sum(shares):g}, so the demand table is scaled by that"
    if dropped:
        trips = sum(demand.total for _, demand in dropped)
        yield f"{trips:,.6g} trips have no route and were left out; the table dropped_demand lists them"
    if not settings.uses_route_set and scenario.optional("routes") is not None:
        yield f"{settings.model} searches the whole network; set restrict_routes to keep to the routes table"
