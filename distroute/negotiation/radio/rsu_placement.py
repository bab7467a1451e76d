"""Places RSUs, one after another, where each reaches most of the users whom none reaches yet."""

import heapq

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.negotiation.radio.plane import Plane
from distroute.network.graph import Network

_SAMPLE = 100_000  # users who stand for all
_PARTS = 8  # of a road, with a site between each two


def place_rsus(network: Network, plane: Plane, users: Floats, count: int, reach: float) -> Floats:
    """Their coordinates. `users` and `reach` are in meters.

    They stand at nodes for as long as a node reaches anyone new, and then along roads. The first of a larger
    number are the same as a smaller number.
    """
    from scipy.spatial import KDTree

    ends = np.unique(np.sort(np.column_stack([network.tail, network.head]), axis=1), axis=0)
    used, part = np.unique(ends), (np.arange(1, _PARTS) / _PARTS)[:, None, None]
    nodes = plane.coordinates
    coordinates = np.vstack([nodes[used], *((1 - part) * nodes[ends[:, 0]] + part * nodes[ends[:, 1]])])
    sites = plane.meters(coordinates)
    if count > len(sites):
        raise InputError(f"rsus = {count}: the network has only {len(sites)} sites for them; give fewer")
    tree = KDTree(users[:: -(-len(users) // _SAMPLE)])
    is_reached, chosen = np.zeros(tree.n, dtype=bool), list[int]()
    for first, end in ((0, len(used)), (len(used), len(sites))):
        if len(chosen) == count:
            break
        # A site's gain can only fall, so it is counted again only when it comes to the top.
        gains = tree.query_ball_point(sites[first:end], reach, return_length=True).tolist()
        heap = sorted((-gain, site) for site, gain in enumerate(gains, first) if gain)
        while heap and len(chosen) < count:
            counted, site = heapq.heappop(heap)
            near = np.array(tree.query_ball_point(sites[site], reach), dtype=int)
            gain = int((~is_reached[near]).sum())
            if gain == -counted:
                chosen.append(site)
                is_reached[near] = True
            elif gain:
                heapq.heappush(heap, (-gain, site))
    spare = np.setdiff1d(np.arange(len(sites)), chosen)[: count - len(chosen)]
    return coordinates[[*chosen, *spare]]
