"""One seed's vehicles and their routes. Both cases have the same departures and the same random numbers."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints, offsets, owners
from distroute.io.formats.sumo.files import configuration
from distroute.io.formats.sumo.xml_elements import document, escaped, tag_text
from distroute.network.routes import RouteSet
from distroute.simulation.problem import CASES, OWN_ROUTES, Cars, Experiment

_NO_REROUTING = tag_text("param", {"key": "has.rerouting.device", "value": "false"})


class CaseFiles(NamedTuple):
    files: dict[str, bytes]  # CASE.sumocfg and CASE.rou.xml
    payments: float


def case_files(experiment: Experiment, seed: int, case: int) -> CaseFiles:
    """The configuration and the routes of one run, and what the offers pay to its vehicles."""
    random, flows, name = np.random.default_rng(seed), experiment.flows, CASES[case]
    cars = [item for item in experiment.traffic if isinstance(item, Cars)]
    times = [own.departures.draw(random) for own in cars]
    pair = np.concatenate([_pairs(own, len(due), random) for own, due in zip(cars, times, strict=True)])
    route = systematic_routes(flows.routes, flows.flow[min(case, 1)], pair, random)
    copies = np.repeat([own.copies for own in cars], [len(due) for due in times])

    texts = {r: _route_text(experiment, r) for r in np.unique(route).tolist()}
    timed, routes, departures = [], iter(route.tolist()), iter(times)
    for item in experiment.traffic:
        if not isinstance(item, Cars):
            timed.append((item.time, item.xml))
            continue
        label = escaped(item.name)
        tag = (
            "trip" if case == OWN_ROUTES and ' route="' not in item.way[0] and not item.way[1] else "vehicle"
        )
        for index, time in enumerate(next(departures).tolist()):
            ends, way = item.way if case == OWN_ROUTES else ("", texts[next(routes)])
            head = f'id="{label}{f".{index}" * item.numbered}" depart="{time:.3f}"{item.attributes}{ends}'
            timed.append((time, f"<{tag} {head}>{way}{item.children}</{tag}>"))
    timed.sort(key=lambda entry: entry[0])  # SUMO drops what comes out of order

    options = {**experiment.options, "route-files": f"{name}.rou.xml", "seed": seed}
    files = {
        f"{name}.sumocfg": configuration(options),
        f"{name}.rou.xml": document("routes", [*experiment.definitions, *(xml for _, xml in timed)]),
    }
    return CaseFiles(files, float(copies @ flows.incentive[route]) if case == 1 else 0.0)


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


def _pairs(cars: Cars, count: int, random: np.random.Generator) -> Ints:
    pairs, shares = zip(*cars.pairs, strict=True)
    return np.full(count, pairs[0]) if len(pairs) == 1 else random.choice(pairs, count, p=shares)


def _route_text(experiment: Experiment, route: int) -> str:
    edges = (experiment.edges[link] for link in experiment.flows.routes.links_of(route).tolist())
    return tag_text("route", {"edges": " ".join(filter(None, edges))}) + _NO_REROUTING * (
        not experiment.generated
    )
