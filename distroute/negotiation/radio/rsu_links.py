"""Which roadside unit covers which links."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings, RadioSettings
from distroute.network.graph import Network

LINKS_PER_RSU = 20


def cover(problem: Problem, settings: NegotiateSettings) -> Ints:
    """The RSU of each link. RSUs are numbered from 0 here, and from 1 for the user."""
    network, radio = problem.network, settings.radio
    count = settings.rsus or math.ceil(network.link_count / LINKS_PER_RSU)
    if count > network.link_count:
        raise InputError(f"rsus = {count}: there are only {network.link_count} links to cover; give fewer")
    require_silent_rsu(radio, count)
    return cover_links(network, count)


def nearest_to_links(network: Network, nodes: Floats, rsus: Floats) -> Ints:
    """Under a technology: the RSU that is nearest to each link's middle."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(rsus).query((nodes[network.tail] + nodes[network.head]) / 2)[1]


def require_silent_rsu(radio: RadioSettings | None, count: int) -> None:
    if radio and radio.silent_rsu and radio.silent_rsu > count:
        raise InputError(f"radio.silent_rsu = {radio.silent_rsu}: there are {count} RSUs; name one of them")


def site_rsus(problem: Problem, link_rsu: Ints) -> Ints:
    """The RSU that hosts each site group: that of a link at its first node."""
    network = problem.network
    touching = [((network.head == s.nodes[0]) | (network.tail == s.nodes[0])).argmax() for s in problem.sites]
    return link_rsu[np.array(touching, dtype=int)]


def neighbouring_rsus(network: Network, links: Mapping[int, Ints]) -> dict[int, list[int]]:
    """For each RSU, given its links, the others whose links meet them at a node."""
    units, own = np.array(list(links)), np.concatenate(list(links.values()))
    row = np.tile(np.repeat(np.arange(len(units)), [len(its) for its in links.values()]), 2)
    at = csr_array((np.ones(len(row)), (row, np.r_[network.tail[own], network.head[own]])))
    meets = np.split((shared := (at @ at.T).sorted_indices()).indices, shared.indptr[1:-1])
    return {unit: [int(u) for u in units[its] if u != unit] for unit, its in zip(links, meets, strict=True)}


def cover_links(network: Network, count: int) -> Ints:
    """The RSU of each link, by cutting the links into `count` compact parts of equal size.

    Links are placed by their midpoints, or without coordinates by their distances in the graph.
    """
    places = network.coordinates
    if places is None or np.isnan(places[[network.tail, network.head]]).any():
        places = _hops_from_landmarks(network)
    middle = (places[network.tail] + places[network.head]) / 2
    rsu = np.zeros(network.link_count, dtype=np.int64)
    parts = [(np.arange(network.link_count), 0, count)]
    while parts:
        links, first, units = parts.pop()
        rsu[links] = first
        if units > 1:
            links = links[np.argsort(middle[links, np.ptp(middle[links], axis=0).argmax()], kind="stable")]
            half = units // 2
            cut = len(links) * half // units
            parts += [(links[:cut], first, half), (links[cut:], first + half, units - half)]
    return rsu


def _hops_from_landmarks(network: Network, landmarks: int = 4) -> Floats:
    """(nodes, landmarks); each landmark is the node farthest from those before."""
    shape = (network.node_count, network.node_count)
    graph = csr_array((np.ones(network.link_count), (network.tail, network.head)), shape=shape)
    columns: list[Floats] = []
    node = int(network.tail[0])
    for _ in range(landmarks + 1):
        hops = shortest_path(graph, directed=False, unweighted=True, indices=node)
        columns.append(np.where(np.isfinite(hops), hops, -1.0))
        node = int(np.min(columns, axis=0).argmax())
    return np.column_stack(columns[1:])
