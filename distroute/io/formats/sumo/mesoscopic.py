"""Any network as a SUMO network whose links, in the mesoscopic model, have our times and capacities.

There a link is two queues in a row, and each lets a vehicle go every (tau + 7.5 m / speed) / lanes seconds.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distroute.arrays import Flags, Floats, Ints
from distroute.io.formats.sumo.roads import OWN_PARAMETER
from distroute.io.formats.xml_elements import document, tag_text
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network

NETWORK_FILE, TYPE_FILE = "network.net.xml", "capacities.add.xml"
# One queue for all lanes, so that a link's capacity does not depend on where its vehicles turn.
OPTIONS = {
    "net-file": NETWORK_FILE,
    "additional-files": TYPE_FILE,
    "mesosim": "true",
    "meso-multi-queue": "false",
}
CAR, BACKGROUND = "car", "background"
_VEHICLE = {"length": 5, "minGap": 2.5, "maxSpeed": 1e9, "desiredMaxSpeed": 1e9, "speedDev": 0}
VEHICLE_TYPES = [
    tag_text("vType", {"id": CAR} | _VEHICLE),
    tag_text("vType", {"id": BACKGROUND, "vClass": "delivery"} | _VEHICLE),  # so it reads back as background
]

_SPACING = 7.5  # meters that a queued vehicle takes
_SPEED = 50 / 3.6
_LANE_CAPACITY = 1800.0
_MOST_LANES = 32
_LEAST_SECONDS, _LEAST_METERS = 0.25, 30.0
_UNLIMITED = 100_000.0  # vehicles an hour
_GOLDEN_RATIO = 0.6180339887
_USUAL_ALPHA = 0.15
_FOLDED_ALPHA = 1e-3  # below this, a file has put the capacity into the coefficient
_UNSAFE = re.compile(r"""[\s%|\\'";,<>&\x00-\x1f]|^:""")


def sumo_id(label: str) -> str:
    """The label, with each character that SUMO does not allow in an id written as in a URL."""
    return _UNSAFE.sub(lambda hit: "".join(f"%{byte:02X}" for byte in hit[0].encode()), label)


def whole_vehicles(volume: Floats) -> Ints:
    """Each volume rounded up or down so that their total is kept; a total above zero gives at least one."""
    reached = np.cumsum(volume)
    total = reached[-1] if len(reached) else 0.0
    return np.diff(np.floor(reached / (min(total, 1.0) or 1.0) + 0.5), prepend=0).astype(np.int64)


@dataclass(frozen=True, eq=False)
class MesoscopicNetwork:
    network: Network
    costs: LinkCosts
    unit_seconds: float  # in the costs' unit of time
    period: float  # the seconds to which flows and capacities refer
    begin: float = 0.0  # of the period

    @cached_property
    def edge_ids(self) -> list[str]:
        return list(map(sumo_id, self.network.link_ids))

    @cached_property
    def seconds(self) -> Floats:
        return self.costs.time(-self.costs.background) * self.unit_seconds

    @cached_property
    def stated_capacity(self) -> Flags:
        """Whether a link's capacity column means what it says."""
        return (self.costs.alpha >= _FOLDED_ALPHA) & (self.costs.free_flow_time > 0) & (self.costs.beta > 0)

    @cached_property
    def capacity(self) -> Floats:
        """Vehicles an hour. If none is stated, the flow at which a link takes 15% longer than when empty."""
        most = _UNLIMITED * self.period / 3600
        low, high = np.zeros(len(self.seconds)), np.full(len(self.seconds), most)
        for _ in range(50 * (not self.stated_capacity.all())):
            middle = (low + high) / 2
            time = self.costs.time(middle - self.costs.background) * self.unit_seconds
            slow = time > (1 + _USUAL_ALPHA) * np.maximum(self.seconds, 1.0)
            low, high = np.where(slow, low, middle), np.where(slow, middle, high)
        flow = np.where(self.stated_capacity, self.costs.capacity, high) * 3600 / self.period
        return np.clip(flow, 1.0, _UNLIMITED)

    def notes(self) -> list[str]:
        derived = int((~self.stated_capacity & (self.capacity < _UNLIMITED)).sum())
        cause = "state no capacity, so SUMO gets the flow at which each takes 15% longer than when empty"
        return [f"{derived:,} links {cause}"] * bool(derived)

    def flow(self, count: int, place: int, attributes: dict[str, str], inside: str = "") -> tuple[float, str]:
        """When a flow of `count` vehicles over the period begins, and its XML. `place` staggers the flows."""
        begin = self.begin + float(np.floor(self.period / count * (place * _GOLDEN_RATIO % 1)))
        times = {"begin": f"{begin:.0f}", "end": f"{begin + self.period:.3f}", "number": count}
        return begin, tag_text("flow", attributes | times, inside)

    def background_flows(self) -> list[tuple[float, str, int]]:
        """For each link with background flow, a flow that drives that link alone, and its vehicles."""
        flows = []
        for link, count in enumerate(whole_vehicles(self.costs.background).tolist()):
            if count:
                attributes = {"id": f"{BACKGROUND}{link + 1}", "type": BACKGROUND}
                route = tag_text("route", {"edges": self.edge_ids[link]})
                flows.append((*self.flow(count, link, attributes, route), count))
        return flows

    def files(self, queue: Floats | float = 0.0) -> dict[str, bytes]:
        """Those that `OPTIONS` names. Junctions delay nobody, and only the legal turns are connected.

        Each half of a link has room for `queue` vehicles: if need be, the link is longer and faster.
        """
        network, lanes = self.network, np.clip(np.ceil(self.capacity / _LANE_CAPACITY), 1, _MOST_LANES)
        lanes[self.capacity == _UNLIMITED] = 4  # enough to draw; the headway sets the capacity
        seconds, headway = np.maximum(self.seconds, _LEAST_SECONDS), 3600 * lanes / self.capacity
        # Speed is free to choose. A link must hold a few vehicles, and half its headway must pass one.
        speed = np.maximum(np.maximum(_SPEED, _LEAST_METERS / seconds), 2 * _SPACING / headway)
        speed = np.maximum(speed, 2 * queue * _SPACING / lanes / seconds)
        tau, length = headway - _SPACING / speed, speed * seconds
        places, counts = self._places(length), lanes.astype(int).tolist()
        box = ",".join(f"{value:.2f}" for value in (*places.min(axis=0), *places.max(axis=0)))
        frame = {"netOffset": "0,0", "convBoundary": box, "origBoundary": box, "projParameter": "!"}
        lines = [tag_text("location", frame)]
        lines += [
            self._edge(link, counts[link], speed[link], length[link], places) for link in range(len(counts))
        ]
        lines += self._junctions(places, counts)
        before, after = network.turns()
        allowed = ~network.is_banned(before, after)
        for a, b in zip(before[allowed].tolist(), after[allowed].tolist(), strict=True):
            ends = {"from": self.edge_ids[a], "to": self.edge_ids[b]}
            for lane in range(counts[a]):
                join = {"fromLane": lane, "toLane": min(lane, counts[b] - 1), "dir": "s", "state": "M"}
                lines.append(tag_text("connection", ends | join))
        # SUMO takes the headways of a type only from an additional file.
        types = document("additional", list(map(_edge_type, range(len(tau)), tau, length)))
        return {NETWORK_FILE: document("net", lines, {"version": "1.20"}), TYPE_FILE: types}

    def _edge(self, link: int, lanes: int, speed: float, length: float, places: Floats) -> str:
        network, name = self.network, self.edge_ids[link]
        nodes = network.tail[link], network.head[link]
        start, end = (complex(*places[node]) for node in nodes)
        right = -1j * (end - start) / abs(end - start) if end != start else 1.0
        inside = ""
        for index in range(lanes):
            shift = 3.2 * (lanes - index - 0.5) * right
            shape = " ".join(
                f"{p.real:.2f},{p.imag:.2f}" for p in (start + shift, end + shift + 0.1 * (end == start))
            )
            figures = {"speed": f"{speed:.4f}", "length": f"{length:.3f}", "shape": shape}
            inside += tag_text("lane", {"id": f"{name}_{index}", "index": index, **figures})
        given = {"capacity": float(self.capacity[link]), "free_flow_time": float(self.seconds[link])}
        if self.stated_capacity[link]:
            given |= {"bpr_alpha": float(self.costs.alpha[link]), "bpr_beta": float(self.costs.beta[link])}
        ends = {key: sumo_id(network.node_ids[node]) for key, node in zip(("from", "to"), nodes, strict=True)}
        inside += _parameters(network.link_ids[link], given)
        return tag_text("edge", {"id": name, **ends, "priority": -1, "type": f"link{link + 1}"}, inside)

    def _junctions(self, places: Floats, lanes: list[int]) -> list[str]:
        network = self.network
        entering: dict[int, list[str]] = defaultdict(list)
        for link, node in enumerate(network.head.tolist()):
            entering[node] += [f"{self.edge_ids[link]}_{index}" for index in range(lanes[link])]
        lines = []
        for node in np.union1d(network.tail, network.head).tolist():
            label, (x, y) = network.node_ids[node], places[node]
            attributes = {"id": sumo_id(label), "type": "unregulated", "x": f"{x:.2f}", "y": f"{y:.2f}"}
            attributes |= {"incLanes": " ".join(entering[node]), "intLanes": "", "shape": f"{x:.2f},{y:.2f}"}
            lines.append(tag_text("junction", attributes, _parameters(label, {})))
        return lines

    def _places(self, length: Floats) -> Floats:
        """Only for the picture: the coordinates at about the links' scale, or else a circle."""
        network = self.network
        angle = 2 * np.pi * np.arange(network.node_count) / network.node_count
        places = np.column_stack([np.cos(angle), np.sin(angle)])
        if network.coordinates is not None and np.isfinite(network.coordinates).all(axis=1).any():
            known = network.coordinates
            places = np.where(np.isfinite(known), known, np.nanmean(known, axis=0))
        apart = np.hypot(*(places[network.head] - places[network.tail]).T)
        scale = np.median(length[apart > 0] / apart[apart > 0]) if apart.any() else 1.0
        return (places - places.min(axis=0)) * scale


def _edge_type(link: int, tau: float, length: float) -> str:
    """No link counts as jammed, which would lower its capacity. Each has two queues, since the last
    queue of a trip holds nobody up.
    """
    queues = {"jamThreshold": 1, "edgeLength": f"{length / 2:.3f}"}
    headways = dict.fromkeys(("tauff", "taufj", "taujf", "taujj"), f"{tau:.3f}")
    return tag_text("type", {"id": f"link{link + 1}"}, tag_text("meso", headways | queues))


def _parameters(label: str, given: dict[str, float]) -> str:
    """What lets the reader give back our own id and costs."""
    own = ({"id": label} if sumo_id(label) != label else {}) | given
    return "".join(
        tag_text("param", {"key": OWN_PARAMETER + key, "value": value}) for key, value in own.items()
    )
