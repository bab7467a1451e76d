"""What consensus-admm refuses, decided before any party is made."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.executor import blocks_of
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.consensus_admm.copy_index import CopyIndexer

_SAMPLE = 1000  # pairs; counting the copies of all would itself take time that grows with their square
# Bytes, with what Ray and the snapshots hold beside the parties.
_COPY, _EMULATED_COPY, _ROUTE_LINK, _MATRIX_ENTRY = 60, 200, 60, 32


@dataclass(frozen=True, eq=False)
class LocalSizes:
    """By agent."""

    copies: Floats
    links: Floats
    route_links: Floats  # the links that it shares with each route, summed


def local_sizes(problem: Problem, indexer: CopyIndexer, start: Ints, pairs: Ints) -> LocalSizes:
    """Of agents that each speak for `pairs[start[i]:start[i + 1]]`."""
    route_users, sizes = problem.users.counts[problem.routes.pair], np.zeros((3, len(start) - 1))
    for some in blocks_of(len(start) - 1, 100):
        cuts = start[some.start : some.stop + 1]
        links, routes = indexer.footprint(cuts - cuts[0], pairs[cuts[0] : cuts[-1]])
        sizes[:, some] = (routes > 0) @ route_users, links.sum(axis=1), routes.sum(axis=1)
    return LocalSizes(*sizes)


def estimate_memory(problem: Problem, emulated: bool) -> tuple[float, float]:
    """The number of copies, and the bytes that they and the local problems take."""
    indexer, counts, sites = CopyIndexer(problem), problem.users.counts, problem.membership
    pairs, agents = np.arange(len(counts)), counts + 1.0
    if len(pairs) > _SAMPLE:
        drawn = np.searchsorted(agents.cumsum(), (np.arange(_SAMPLE) + 0.5) / _SAMPLE * agents.sum())
        pairs, agents = drawn, np.full(_SAMPLE, agents.sum() / _SAMPLE)
    by_pair = local_sizes(problem, indexer, np.arange(len(pairs) + 1), pairs)
    by_site, members = local_sizes(problem, indexer, sites.indptr, sites.indices), sites @ counts
    copies = agents @ by_pair.copies + by_site.copies.sum()
    route_links = agents @ by_pair.route_links + by_site.route_links.sum()
    # A site's Newton system, and the envy within a pair, have a row and a column for each member.
    entries = agents @ by_pair.links**2 + ((by_site.links + members) ** 2).sum() + float(counts.max()) ** 2
    size = (
        copies * (_EMULATED_COPY if emulated else _COPY) + route_links * _ROUTE_LINK + entries * _MATRIX_ENTRY
    )
    return float(copies), float(size)


def admit(problem: Problem, settings: NegotiateSettings, site_rsu: Ints) -> None:
    floor = settings.checked_options.floor
    most = np.diff(problem.routes.pair_start).max()
    if floor * most >= 1:
        raise InputError(
            f"floor = {floor:g}: that leaves no choice among {most} routes; give less than {1 / most:.3g}"
        )
    hosts = np.unique(site_rsu[problem.membership.sum(axis=1) > 0]) + 1
    radio = settings.radio
    if radio and not radio.has_cells and (silent := radio.silent_rsu) and silent not in hosts:
        mend = f"name one of {', '.join(map(str, hosts))}" if len(hosts) else "there are none, so drop it"
        raise InputError(
            f"radio.silent_rsu = {silent}: under consensus-admm an RSU speaks only for sites; {mend}"
        )
    copies, size = estimate_memory(problem, emulated=settings.radio is not None)
    if size > (limit := settings.checked_options.memory_limit) * 1e9:
        raise InputError(
            f"under consensus-admm, {len(problem.users):,} users need about {copies:,.0f} local copies of "
            f"preferences and {size / 1e9:,.3g} GB, but memory_limit = {limit:g} GB; "
            "give --protocol link-admm, which keeps no copies, or fewer users, or raise memory_limit"
        )
