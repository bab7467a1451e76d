"""Places RSUs, one after another, where each reaches most of the users whom none reaches yet."""

import heapq

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.network.graph import Network

_SAMPLE = 100_000  # users who stand for all
_PARTS = 8  # of a road, with a site between each two


def place_rsus(
    network: Network, nodes: Floats, users: Floats, count: int, reach: float
) -> tuple[Floats, ...]:
    """The RSUs in meters, as `nodes` and `users` are, and then in the system of the network's coordinates.

    They stand at nodes for as long as a node reaches anyone new, and then along roads. The first of a larger
    number are the same as a smaller number.
    """
    from scipy.spatial import KDTree

    assert network.coordinates is not None
    ends = np.unique(np.sort(np.column_stack([network.tail, network.head]), axis=1), axis=0)
    used, part = np.unique(ends), (np.arange(1, _PARTS) / _PARTS)[:, None, None]
    sites = [
        np.vstack([points[used], *((1 - part) * points[ends[:, 0]] + part * points[ends[:, 1]])])
        for points in (nodes, network.coordinates)
    ]
    if count > len(sites[0]):
        raise InputError(f"rsus = {count}: the network has only {len(sites[0])} sites for them; give fewer")
    tree = KDTree(users[:: -(-len(users) // _SAMPLE)])
    is_reached, chosen = np.zeros(tree.n, dtype=bool), list[int]()
    for first, end in ((0, len(used)), (len(used), len(sites[0]))):
        if len(chosen) == count:
            break
        # A site's gain can only fall, so it is counted again only when it comes to the top.
        gains = tree.query_ball_point(sites[0][first:end], reach, return_length=True).tolist()
        heap = sorted((-gain, site) for site, gain in enumerate(gains, first) if gain)
        while heap and len(chosen) < count:
            counted, site = heapq.heappop(heap)
            near = np.array(tree.query_ball_point(sites[0][site], reach), dtype=int)
            gain = int((~is_reached[near]).sum())
            if gain == -counted:
                chosen.append(site)
                is_reached[near] = True
            elif gain:
                heapq.heappush(heap, (-gain, site))
    spare = np.setdiff1d(np.arange(len(sites[0])), chosen)[: count - len(chosen)]
    return tuple(points[[*chosen, *spare]] for points in sites)
