"""Several loop-free routes for each pair: the shortest, or a spread found by link penalty.

Routes keep out of closed zones, and routes over parallel links are different routes. A pair gets fewer
routes than asked if no more exist, and none if it is unreachable. Routes make no banned turn, and pass a
junction twice only where a ban forbids the turn that would cut the loop out.

Ties: of routes that cost the same, the one found first ranks first. That order follows from the links'
order in the file and from the end at which the search begins, and not from the number of routes or of
workers.
"""

from dataclasses import replace

import numpy as np

from distroute.arrays import Floats, Ints, offsets
from distroute.executor import IN_PROCESS, Executor
from distroute.network.detours import Output, new_ranking, new_search, penalised_of_fan, shortest_of_fan
from distroute.network.graph import Network
from distroute.network.paths import RootedPairs, TreeSearch, root_blocks
from distroute.network.routes import RouteSet
from distroute.numerics.kernels import Index
from distroute.progress import Progress, silent

_WORTH_REVERSING = 2_000_000  # links that searches from the origins spare, against those from destinations


def shortest_routes(
    network: Network,
    cost: Floats,
    origin: Ints,
    destination: Ints,
    count: int,
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
) -> RouteSet:
    """The `count` shortest routes of each pair, cheapest first."""
    return _generate(network, cost, origin, destination, count, None, executor, progress)


def penalty_routes(
    network: Network,
    cost: Floats,
    origin: Ints,
    destination: Ints,
    count: int,
    executor: Executor = IN_PROCESS,
    progress: Progress = silent,
    *,
    penalty: float = 0.2,
) -> RouteSet:
    """The shortest route, then the shortest each time the last one's links cost `penalty` more."""
    return _generate(network, cost, origin, destination, count, penalty, executor, progress)


def _generate(
    network: Network,
    cost: Floats,
    origin: Ints,
    destination: Ints,
    count: int,
    penalty: float | None,
    executor: Executor,
    progress: Progress,
) -> RouteSet:
    destinations = len(np.unique(destination))
    origins = len(np.unique(origin))
    if destinations > 2 * origins and (destinations - origins) * network.link_count > _WORTH_REVERSING:
        found = _generate(network.reversed, cost, destination, origin, count, penalty, executor, progress)
        return _read_backwards(found)
    blocks, place = root_blocks(destination, origin, network.link_count)
    lengths: list[Ints] = [np.empty((0, count), np.int32)]
    links: list[Ints] = [np.empty(0, np.int32)]
    done = 0
    for part in executor.map(_route_block, blocks, executor.share(network), cost, count, penalty):
        lengths.append(part[0])
        links.append(part[1])
        done += len(part[0])
        progress("finding routes", pairs=done, of=len(place))
    length, order = np.vstack(lengths), np.argsort(place)
    starts = offsets((length >= 0).sum(axis=1)), offsets(length[length >= 0])
    by_destination = RouteSet(
        np.asarray(origin)[order],
        np.asarray(destination)[order],
        *starts,
        np.hstack(links),
        network.expanded.link_count,
    )
    return by_destination.without_turn_arcs(network.link_count).take(place)


def _read_backwards(routes: RouteSet) -> RouteSet:
    start = routes.route_start
    mirrored = np.repeat(start[:-1] + start[1:] - 1, np.diff(start)) - np.arange(start[-1])
    return replace(routes, origin=routes.destination, destination=routes.origin, links=routes.links[mirrored])


def _route_block(
    rooted: RootedPairs, network: Network, cost: Floats, count: int, penalty: float | None
) -> tuple[Ints, Ints]:
    search = new_search(network, cost)
    trees = TreeSearch(network.expanded, search.cost, reverse=True)
    ranking, origins = new_ranking(count, network.expanded.node_count), rooted.ends.astype(Index)
    length = np.full((len(origins), count), -1, np.int32)
    out = Output(length, np.empty(16 * len(origins), np.int32), np.zeros(2, np.int64))
    find, extra = (shortest_of_fan, ()) if penalty is None else (penalised_of_fan, (float(penalty),))
    for destination, pairs in rooted.each():
        tree = trees.grow(destination)
        while not find(search, tree, origins[out.used[0] : pairs.stop], ranking, out, *extra):
            out = out._replace(links=np.resize(out.links, 2 * len(out.links)))
    return length, out.links[: out.used[1]]
