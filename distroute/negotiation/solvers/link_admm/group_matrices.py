"""A block of groups' part in the projection's two systems: as matrices, or as their diagonals and products.

With A the block's incidence, and G, k and u as in `group_variables`:

    flows:  A' (G / k) A
    times:  A' k G A + sum over pairs of c z z' + the ties among site groups

The unknowns of the second are the link times y and the site groups' mean times m. For a pair that heads for
a site, z = (A'u, -s) gives the gap u'A y - s'm between its mean time and that of its site groups, whose
shares are s, and c = level between / (level + between). The ties are the sum of between (diag(s) - s s').

G ignores the links that all of a pair's routes share. Rows and columns are, view after view, the block's
links and then the site groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, bsr_array, coo_array, csr_array, diags_array, hstack, triu

from distroute.arrays import Floats, Ints
from distroute.negotiation.equilibrium.blocks import PairBlock
from distroute.negotiation.solvers.link_admm.group_variables import Metric, weighted_mean
from distroute.numerics.kernels import kernel


class _SiteTerms(NamedTuple):
    """Of the pairs that head for a site."""

    pairs: Ints
    route_share: Floats  # u
    site_share: csr_array  # s
    stiffness: Floats  # c
    between: Floats


def matrices(block: PairBlock, metric: Metric, site_weight: Floats) -> tuple[coo_array, coo_array]:
    """The upper triangles."""
    flows, times = zip(*(_matrices(block, *view) for view in _views(metric, site_weight)), strict=True)
    if len(site_weight) == 1:
        return flows[0], times[0]
    return block_diag(flows, "coo"), block_diag(times, "coo")


def diagonals(block: PairBlock, metric: Metric, site_weight: Floats) -> tuple[coo_array, coo_array]:
    by_view = [_diagonals(block, *view) for view in _views(metric, site_weight)]
    flows, times = (diags_array(np.concatenate(parts), format="coo") for parts in zip(*by_view, strict=True))
    return flows, times


def products(
    block: PairBlock, metric: Metric, site_weight: Floats, links: Floats, sites: Floats
) -> tuple[Floats, Floats]:
    """With (2, views, own links) prices and times, and (views, site groups) mean times; in those shapes."""
    on_links = np.empty_like(links)
    for system, factor in enumerate((1 / metric.penalty, metric.time_penalty)):
        on_routes = block.differences_along_routes(links[system])
        _apply_metric(np.ascontiguousarray(metric.weight), np.ascontiguousarray(factor), on_routes)
        on_links[system] = block.differences_onto_links(on_routes)
    on_sites = np.zeros_like(sites)
    if not metric.between.any():
        return on_links, on_sites
    for view, (view_metric, weight) in enumerate(_views(metric, site_weight)):
        terms = _site_terms(block, view_metric, weight)
        site_mean = terms.site_share @ sites[view]
        pair_mean = (terms.route_share * block.entries.along(links[1, view])[terms.pairs]).sum(axis=1)
        pull = terms.stiffness * (pair_mean - site_mean)
        on_routes = np.zeros(block.routes.shape)
        on_routes[terms.pairs] = terms.route_share * pull[:, None]
        on_links[1, view] += block.onto_links(on_routes)
        on_sites[view] = (terms.site_share.T @ terms.between) * sites[view]
        on_sites[view] -= terms.site_share.T @ (pull + terms.between * site_mean)
    return on_links, on_sites


def _views(metric: Metric, site_weight: Floats) -> Iterator[tuple[Metric, Floats]]:
    views = len(site_weight)
    return ((Metric(*(rows[view::views] for rows in metric)), site_weight[view]) for view in range(views))


def _site_terms(block: PairBlock, metric: Metric, site_weight: Floats) -> _SiteTerms:
    pairs = np.flatnonzero(metric.between)
    weight = metric.weight[pairs]
    level = metric.level[pairs]
    between = metric.between[pairs]
    return _SiteTerms(
        pairs=pairs,
        route_share=weight / weight.sum(axis=1, keepdims=True),
        site_share=csr_array(block.membership[:, pairs].T * site_weight / metric.within[pairs, None]),
        stiffness=level * between / (level + between),
        between=between,
    )


def _gaps_and_ties(block: PairBlock, terms: _SiteTerms) -> tuple[csr_array, csr_array]:
    """Each z as a row, and the ties over links and site groups."""
    share = np.zeros(block.routes.shape)
    share[terms.pairs] = terms.route_share
    sites = terms.site_share
    gaps = hstack([block.by_pair_and_link(share)[terms.pairs], -sites], "csr")
    ties = diags_array(sites.T @ terms.between) - sites.T @ (sites * terms.between[:, None])
    return gaps, block_diag([csr_array((len(block.links),) * 2), ties], "csr")


def _matrices(block: PairBlock, metric: Metric, site_weight: Floats) -> tuple[coo_array, coo_array]:
    """G is applied to differences of routes, which keeps the matrices as sparse as the detours are short."""
    groups, routes = metric.weight.shape
    size = len(block.links) + len(site_weight)
    flow_matrix = csr_array((size, size))
    time_matrix = csr_array((size, size))
    if routes > 1:
        against_first = np.c_[-np.ones(routes - 1), np.eye(routes - 1)]
        detours = _by_group(np.broadcast_to(against_first, (groups, routes - 1, routes))) @ block.incidence
        detours.eliminate_zeros()
        detours.resize(detours.shape[0], size)
        share = metric.weight / metric.weight.sum(axis=1, keepdims=True)
        core = metric.weight[:, 1:, None] * (np.eye(routes - 1) - share[:, None, 1:])
        across = detours.T.tocsr()
        flow_matrix = across @ (_by_group(core / metric.penalty[:, None, None]) @ detours)
        time_matrix = across @ (_by_group(core * metric.time_penalty[:, None, None]) @ detours)
    if metric.between.any():
        terms = _site_terms(block, metric, site_weight)
        gaps, ties = _gaps_and_ties(block, terms)
        time_matrix = time_matrix + gaps.T @ (gaps * terms.stiffness[:, None]).tocsr() + ties
    return triu(flow_matrix), triu(time_matrix)


def _diagonals(block: PairBlock, metric: Metric, site_weight: Floats) -> tuple[Floats, Floats]:
    # G moves g_p g_q / sum(g) between the routes p and q.
    first, second = np.triu_indices(metric.weight.shape[1], 1)
    couples = metric.weight[:, first] * metric.weight[:, second] / metric.weight.sum(axis=1, keepdims=True)
    no_sites = np.zeros(len(site_weight))
    flows = np.r_[block.entries.diagonal(couples / metric.penalty[:, None]), no_sites]
    times = np.r_[block.entries.diagonal(couples * metric.time_penalty[:, None]), no_sites]
    if metric.between.any():
        terms = _site_terms(block, metric, site_weight)
        gaps, ties = _gaps_and_ties(block, terms)
        times += gaps.power(2).T @ terms.stiffness + ties.diagonal()
    return flows, times


def _by_group(blocks: Floats) -> csr_array:
    """The block-diagonal matrix of one small matrix a group."""
    return bsr_array(
        (np.ascontiguousarray(blocks), np.arange(len(blocks)), np.arange(len(blocks) + 1))
    ).tocsr()


@kernel
def _apply_metric(weight: Floats, factor: Floats, values: Floats) -> None:
    """values = factor G values, row by row."""
    for row in range(len(values)):
        mean, _ = weighted_mean(weight[row], values[row])
        for p in range(values.shape[1]):
            values[row, p] = factor[row] * weight[row, p] * (values[row, p] - mean)
