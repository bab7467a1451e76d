"""From a scenario to a validated problem, sampling users where it lists none."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distroute import limits
from distroute.arrays import Flags, Floats, Ints, offsets
from distroute.assignment.reachability import reject_unreachable, unreachable
from distroute.assignment.route_sets import choose_routes
from distroute.errors import InputError
from distroute.executor import IN_PROCESS, Executor
from distroute.io.clock import read_clock, shortest_span
from distroute.io.diagnostics import Assumption
from distroute.io.network_reader import read_costs, read_demand, read_network, read_pairs
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.io.tables.column_names import key
from distroute.negotiation.baseline import logit_scale_of, replaced_by_choice_model
from distroute.negotiation.first_routes import anchor, for_pairs_of
from distroute.negotiation.own_cars import ARRIVALS, OwnDepartures, with_own_arrivals
from distroute.negotiation.peak.reading import queue_costs, read_peak, refuse_endless_queues
from distroute.negotiation.problem import ChoiceModel, Problem, Site
from distroute.negotiation.route_sets import with_choice_model
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import (
    Population,
    Runs,
    SampledUsers,
    Sampler,
    Users,
    draw_participants,
    spread_users,
)
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand, distinct_pairs
from distroute.network.graph import Network
from distroute.network.routes import RouteSet
from distroute.network.stored_routes import StoredRoutes, stored
from distroute.progress import Progress, silent

_LOG = logging.getLogger("distroute")
_SURVEY_WEIGHT = r"weight|wgh?t|^wt|wt$|^w$|expan|expfac|grossing|gewicht|hochrech|poids|pond|peso"
_LIKELY_MINUTES = (1, 300)  # of the mean trip on empty roads


@dataclass(frozen=True)
class DemandTally:
    """How much demand was read, and what became of it."""

    read: float
    used: float
    intrazonal: float
    notes: tuple[str, ...]
    departures: OwnDepartures | None = None  # where a SUMO scenario's cars gave a peak its arrivals


class ListedUsers(NamedTuple):
    """What a table of users holds."""

    name: str
    users: Population
    demand: Demand
    lost: float  # users who have no route
    notes: tuple[str, ...]
    arrivals: tuple[float, float] | None = None  # in a peak: the first and the last that the table gives


def read_users(scenario: Scenario, network: Network, settings: NegotiateSettings) -> ListedUsers | None:
    if (table := scenario.optional("users")) is None:
        return None
    notes: list[str] = []
    served = _served(network, *read_pairs(table, network), np.ones(len(table)), settings, notes)
    users, demand = _listed_users(table if served.all() else table.take(served), network, settings)
    if settings.users is not None:
        notes.append(f"The setting users is ignored, since {table.name} lists them.")
    if settings.participation < 1 and table.has("participates"):
        notes.append(f"The setting participation is ignored, since {table.name} says who takes part.")
    notes += _survey_weights(table)
    arrivals = None
    if settings.peak and users.arrival is not None and table.has("arrival_time"):
        arrivals = shortest_span(users.arrival)
    elif settings.peak:
        notes.append(Assumption(f"{table.name} has no arrival_time, so each is drawn from peak.arrivals."))
    return ListedUsers(table.name, users, demand, float((~served).sum()), tuple(notes), arrivals)


def _survey_weights(users: Table) -> Iterator[str]:
    ignored = set(map(key, users.reading.options.ignore))
    for column in users.columns:
        if re.search(_SURVEY_WEIGHT, key(column)) and key(column) not in ignored:
            weight = users.unwatched.floats(column)
            users.mark_harmless("a survey weight, which has its own warning", column)
            if np.nan_to_num(np.abs(weight - 1)).any():
                yield (
                    f"{users.name}: {users.header(column)!r} looks like a survey weight, but is not used: "
                    f"each of the {len(users):,} rows is one traveller, and the weights add up to "
                    f"{np.nansum(weight):,.6g}. Repeat each row in proportion to its weight, and set "
                    "demand_factor to the trips that a row then stands for."
                )


def read_problem(
    scenario: Scenario,
    settings: NegotiateSettings,
    route_store: Callable[[Network, Demand], Executor | None] = lambda network, demand: None,
    progress: Progress = silent,
    choice_model: ChoiceModel | None = None,
    listed: ListedUsers | None = None,
) -> tuple[Problem, DemandTally]:
    """`listed` stands for the table of users, if that has been read elsewhere.

    `route_store` is asked before any route is sought. It may give an executor to make and keep them in parts.
    """
    network = read_network(scenario)
    roads = read_costs(scenario)
    if settings.peak:
        roads = queue_costs(scenario.table("links"), roads)
    sites = _read_sites(scenario, network, settings)
    notes: list[str] = []
    if (unit := scenario.layout.units.time) and f"{unit}s" != settings.time_unit:
        notes.append(
            f"The network's times are in {unit}s, but time_unit is {settings.time_unit}; set it to match."
        )
    if listed := listed or read_users(scenario, network, settings):
        read = listed.demand
        lost = listed.lost
        notes += listed.notes
    else:
        read = read_demand(scenario, network)
        served = _served(network, read.origin, read.destination, read.volume, settings, notes)
        lost = float(read.volume[~served].sum())
        read = Demand(read.origin[served], read.destination[served], read.volume[served], read.intrazonal)
    demand = read.scaled(settings.demand_factor)
    lost *= settings.demand_factor

    def traffic(demand_factor: float, capacity_factor: float) -> tuple[Population, Demand, LinkCosts]:
        """The users, their pairs, and the costs under which they stand for all the trips."""
        trips = read.scaled(demand_factor)
        users, pairs = (listed.users, read) if listed else _sample_users(trips, settings)
        return users, pairs, roads.with_capacity(capacity_factor).scaled(len(users) / trips.total)

    users, travelling, costs = traffic(settings.demand_factor, settings.capacity_factor)
    with np.errstate(over="ignore", invalid="ignore"):
        overflows = ~np.isfinite(costs.time(float(len(users))) ** 2)
    if overflows.any():
        cause = "the link's time overflows under load; check its capacity and its cost parameters"
        raise scenario.table("links").error(int(overflows.argmax()), cause)

    scale, changes = (1.0, []) if choice_model else logit_scale_of(settings, users if listed else None)
    notes += changes
    store = route_store(network, travelling)
    find = partial(
        choose_routes,
        scenario,
        network,
        count=settings.routes,
        method=settings.route_method,
        executor=store or IN_PROCESS,
        progress=progress,
        in_parts=store is not None,
    )
    if settings.route_method == "closed" and scenario.optional("routes") is None:
        _, guide_pairs, guide_costs = traffic(
            anchor(settings.demand_factor), anchor(settings.capacity_factor)
        )
        routes = for_pairs_of(travelling, find(guide_costs, guide_pairs), partial(find, costs))
        routes = stored(routes, store) if store and not isinstance(routes, StoredRoutes) else routes
    else:
        routes = find(costs, travelling)
    if not (unit or listed or "time_unit" in settings.model_fields_set):
        notes += _unlikely_minutes(routes, costs, travelling)
    problem = Problem(
        network,
        costs,
        routes,
        users,
        sites,
        settings.value_of_time,
        settings.equity_weight,
        logit_scale=scale,
        least_loss=settings.least_loss,
        path_size=settings.path_size,
        budget=settings.budget,
        hedge=settings.hedge,
        route_utility=_read_utility(scenario, routes),
        link_length=_read_lengths(scenario.table("links"), notes) if settings.path_size else np.zeros(0),
    )
    if choice_model:
        # Where betas are to stay with their users, the middle of their public range stands for the mean.
        is_hidden = settings.privacy_epsilon is not None or (settings.user_tables == "none" and not listed)
        mean_beta = float(np.mean(settings.beta_range)) if is_hidden else users.mean_beta()
        problem, changes = with_choice_model(problem, choice_model, mean_beta)
        notes += changes + replaced_by_choice_model(settings, problem.logit_scale)
    departures = None
    if settings.peak:
        arrivals = listed.arrivals if listed else None
        if own := scenario.layout.own_traffic:
            if own.departures is not None and not listed and "arrivals" not in settings.peak.model_fields_set:
                problem, departures = with_own_arrivals(problem, own.departures, settings)
                assert problem.users.arrival is not None
                arrivals = shortest_span(problem.users.arrival)
                notes.append(Assumption(ARRIVALS))
            costs = costs.scaled(3600 / own.period)  # they were read for the period in which the cars leave
            problem = replace(problem, costs=costs)
        peak = read_peak(settings.peak, settings.minute, costs, problem.routes, arrivals)
        refuse_endless_queues(
            scenario.table("links"), costs, problem.routes, users.counts.astype(float), peak
        )
        problem = replace(problem, peak=peak)
    if not users.participation:
        notes.append("No user takes part, so all offers are zero.")
    elif settings.budget == 0:
        notes.append("The budget is 0, so all offers are zero.")
    unvisited = np.flatnonzero(problem.membership.sum(axis=1) == 0)
    notes += [f"No user heads for the site group {sites[index].name!r}." for index in unvisited]
    return problem, DemandTally(
        demand.total + demand.intrazonal + lost, demand.total, demand.intrazonal, tuple(notes), departures
    )


def _served(
    network: Network,
    origin: Ints,
    destination: Ints,
    trips: Floats,
    settings: NegotiateSettings,
    notes: list[str],
) -> Flags:
    """Which rows have a route. The others are an error, unless `drop_unreachable` leaves them out."""
    stranded = unreachable(network, origin, destination) & (origin != destination)
    if not stranded.any():
        return ~stranded
    if not settings.drop_unreachable or (stranded | (origin == destination)).all():
        first, last, _ = distinct_pairs(origin[stranded], destination[stranded])
        mend = (
            "check their direction"
            if settings.drop_unreachable
            else "leave these trips out with --drop-unreachable"
        )
        reject_unreachable(network, first, last, np.ones(len(first), bool), f"or {mend}")
    notes.append(f"{trips[stranded].sum():,.6g} trips have no route and were left out.")
    return ~stranded


def _sample_users(demand: Demand, settings: NegotiateSettings) -> tuple[Population, Demand]:
    limits.require_within(
        settings.users or demand.total, limits.SAMPLED_USERS, "users", "demand", "give --users"
    )
    count = settings.users or round(demand.total)
    if not count:
        raise InputError(f"the demand of {demand.total:g} trips rounds to no user; give --users")
    random = np.random.default_rng(settings.seed)
    counts = spread_users(demand.volume, count, random)
    some = counts > 0
    users = SampledUsers(offsets(counts[some]), _sampler(settings, count))
    return users, Demand(demand.origin[some], demand.destination[some], counts[some].astype(float))


def _sampler(settings: NegotiateSettings, count: int) -> Sampler:
    arrivals = settings.peak.arrival_minutes if settings.peak else None
    ranges = settings.alpha_range, settings.beta_range
    return Sampler(settings.seed, count, *ranges, settings.participation, arrivals)


def _listed_users(table: Table, network: Network, settings: NegotiateSettings) -> tuple[Users, Demand]:
    limits.require_within(len(table), limits.USERS, "users", table.name)
    ids = table.labels("user_id", unique=True)
    origin, destination = read_pairs(table, network)
    alpha = table.numbers("alpha", default=0.0, minimum=0)
    beta = table.numbers("beta", minimum=0)
    rows = np.flatnonzero(origin != destination)
    if not len(rows):
        raise InputError(f"{table.name}: there is no demand, as no user travels between different zones")
    origins, destinations, pair = distinct_pairs(origin[rows], destination[rows])
    rows = rows[np.argsort(pair, kind="stable")]
    counts = np.bincount(pair)
    if table.has("participates"):
        participates = table.flags("participates", default=True)[rows]
    else:
        participates = draw_participants(np.arange(len(rows)), settings.participation, settings.seed)
    arrival = None
    if settings.peak:
        table.reject(
            beta == 0, "beta", "must be above 0 in a peak, which counts a traveller's whole cost in time"
        )
        if table.has("arrival_time"):
            arrival = read_clock(table, "arrival_time")[rows]
        else:
            arrival = _sampler(settings, len(rows)).draw_arrivals(Runs(offsets(counts)[:-1], counts))
    users = Users(ids.gather(rows), offsets(counts), alpha[rows], beta[rows], participates, arrival)
    return users, Demand(origins, destinations, counts.astype(float), float(len(table) - len(rows)))


def _read_utility(scenario: Scenario, routes: RouteSet) -> Floats:
    table = scenario.optional("routes")
    if table is None or not table.has("utility"):
        return np.zeros(routes.route_count)
    utility = table.numbers("utility", default=0.0)
    table.reject(np.abs(utility) > 1e6, "utility", "is beyond 1e6 either way; check its unit")
    row = {name: index for index, name in enumerate(table.labels("route_id"))}
    return utility[[row[name] for name in routes.route_ids or ()]]


def _read_lengths(links: Table, notes: list[str]) -> Floats:
    """Empty if no link has a length."""
    length = links.numbers("length", default=np.nan, minimum=0)
    blank = np.isnan(length)
    if blank.all():
        return np.zeros(0)
    if blank.any():
        notes.append(f"{links.name}: path_size counts a blank length as 0, on {blank.sum():,} of the links.")
    return np.nan_to_num(length)


def _read_sites(scenario: Scenario, network: Network, settings: NegotiateSettings) -> tuple[Site, ...]:
    """Groups without a weight share a total of 1."""
    if settings.sites is not None:
        share = 1 / max(len(settings.sites), 1)
        return tuple(Site(name, share, _nodes(name, ids, network)) for name, ids in settings.sites.items())
    table = scenario.optional("sites")
    if table is None or not len(table):
        return ()
    groups = table.labels("group")
    names = groups.unique(maintain_order=True).to_list()
    group = table.positions("group", names, "site group")
    node = table.positions("node_id", network.node_ids, "node")
    given = table.numbers("weight", default=np.nan, minimum=0)
    weight = np.full(len(names), np.nan)
    np.fmax.at(weight, group, given)
    table.reject(given < weight[group], "weight", "differs within its group; give a group one weight")
    weight = np.nan_to_num(weight, nan=1 / len(names))
    return tuple(Site(name, float(weight[g]), np.unique(node[group == g])) for g, name in enumerate(names))


def _nodes(group: str, ids: list[str], network: Network) -> Ints:
    for node in ids:
        if node not in network.node_index:
            raise InputError(f"site group {group!r}: {node!r} is not a node of the network")
    return np.unique([network.node_index[node] for node in ids])


def _unlikely_minutes(routes: RouteSet, costs: LinkCosts, demand: Demand) -> list[str]:
    """The default values of time are per minute, so another unit makes travellers 60 times off."""
    quickest = np.minimum.reduceat(routes.along(costs.time(0.0)), routes.pair_start[:-1])
    mean = float(np.average(quickest, weights=demand.volume))
    least, most = _LIKELY_MINUTES
    if not mean or least <= mean <= most:
        return []
    unit = "hours" if mean < least else "seconds"
    _LOG.info("times are taken as minutes, but may be %s", unit)  # now, since such a run can be slow
    return [
        f"The network's times were taken as minutes, so the mean trip takes {mean:,.3g} minutes on empty "
        f"roads. If they are {unit}, the result is wrong: give --time-unit {unit}. To confirm minutes, give "
        "--time-unit minutes."
    ]
