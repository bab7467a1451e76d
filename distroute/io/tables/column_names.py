"""The column names of the plain layout, and the other names that files give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import cache

NODE_COLUMNS = ("node_id", "from_node_id", "to_node_id", "origin", "destination")
LINK_COLUMNS = ("link_id", "from_link_id", "to_link_id", "capacity_link_id", "flow_link_id")
NUMBER_COLUMNS = (
    *("free_flow_time", "capacity", "bpr_alpha", "bpr_beta", "background_flow", "length", "toll", "lanes"),
    *(
        "free_speed",
        "x_coord",
        "y_coord",
        "volume",
        "alpha",
        "beta",
        "weight",
        "time",
        "cost",
        "fare",
        "flow",
    ),
    *("coefficient", "prior", "lower", "upper", "count", "incentive"),
)
_OTHER_LABELS = ("link_ids", "route_id", "user_id", "trip_id", "zone_id", "group", "class", "mode")
_OTHERS = ("polynomial", "through", "directed", "geometry", "allowed_uses", "node_type")
_PLAIN = (*NODE_COLUMNS, *LINK_COLUMNS, *NUMBER_COLUMNS, *_OTHER_LABELS, *_OTHERS)

_ID = re.compile(r"(?i:(^|[_ ]|osm)id)$|[a-z]I[dD]$")

# Aliases are written as `key` leaves them. `time`, `cost` and `length` have meanings of their own.
_PAIR = {
    "origin": "o orig from fromnode fromnodeid fromzone ozone ozoneid onodeid originid originzone "
    "originnode origtaz otaz source",
    "destination": "d dest to tonode tonodeid tozone dzone dzoneid dnodeid destinationid destinationzone "
    "destinationnode desttaz dtaz target",
}
_ALIASES = {
    "links": {
        "link_id": "link id linkno linknumber edge edgeid streckenr",
        "from_node_id": "from fromnode fromnodeno fromid initnode a anode tail tailnode source start "
        "startnode u origin fromjunction vonknotnr",
        "to_node_id": "to tonode tonodeno toid termnode b bnode head headnode target end endnode v "
        "destination tojunction nachknotnr",
        "free_flow_time": "fftt fft fftime ftime t0 freeflowtraveltime",
        "capacity": "cap totalcapacity",
        "bpr_alpha": "alpha b",
        "bpr_beta": "beta power",
        "background_flow": "background preload",
        "allowed_uses": "allowedus alloweduse",
    },
    "nodes": {
        "node_id": "node id nodeno n junction",
        "x_coord": "x xcoordinate lon lng long longitude easting",
        "y_coord": "y ycoordinate lat latitude northing",
        "through": "thru",
    },
    "demand": _PAIR | {"volume": "demand trips flow total vol ton count odflow"},
    "users": _PAIR | {"user_id": "user id"},
    "routes": _PAIR | {"route_id": "route id pathid", "link_ids": "links linksequence"},
    "sites": {"node_id": "node zone zoneid"},
    "trips": {"trip_id": "trip", "link_id": "link"},
    "turns": {"from_link_id": "fromlink iblinkid", "to_link_id": "tolink oblinkid"},
    "turn_bans": {"from_link_id": "fromlink iblinkid", "to_link_id": "tolink oblinkid"},
    "movement": {"ib_link_id": "fromlinkid", "ob_link_id": "tolinkid", "node_id": "node"},
    "interactions": {"capacity_link_id": "capacitylink", "flow_link_id": "flowlink"},
    "observed_capacities": {"link_id": "link"},
    "observed_links": {"link_id": "link"},
}
_POINT = {axis: _ALIASES["nodes"][axis] for axis in ("x_coord", "y_coord")}
_ALIASES |= {"rsus": {"rsu_id": "rsu id"} | _POINT, "positions": {"user_id": "user id"} | _POINT}
_ALIASES["delivery"] = {"load": "busyratio cbr", "distance": "meters metres", "delivered": "pdr"}
_ALIASES |= {"observed_routes": _ALIASES["routes"], "free_entries": _ALIASES["interactions"]}
_LINK = {"link_id": "link linkno edge edgeid"}
_ALIASES["counts"] = _LINK | {
    "from_node_id": "from fromnode a anode initnode",
    "to_node_id": "to tonode b bnode termnode",
    "count": "counts entered vehicles volume flow observed observedcount observedflow obsvolume trafficcount",
    "both_directions": "twoway bothways",
}
_ALIASES["observed_times"] = _PAIR | _LINK | {"time": "traveltime journeytime observedtime duration"}
KINDS = tuple(_ALIASES)


def key(name: str) -> str:
    """What is left of a name without case, spaces, punctuation and a unit in brackets."""
    folded = unicodedata.normalize("NFKC", name[:200]).casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", folded)) or folded


def holds_labels(column: str) -> bool:
    return column in _OTHER_LABELS or column in NODE_COLUMNS or _ID.search(column) is not None


@cache
def known_keys(kind: str) -> frozenset[str]:
    aliases = " ".join(_ALIASES.get(kind, {}).values()).split()
    return frozenset([*map(key, _PLAIN), *aliases])


def match_columns(header: Sequence[str], kind: str) -> dict[str, list[int]]:
    """The header cells that could be each plain column: its own name if there, else an alias."""
    places: dict[str, list[int]] = {}
    for index, name in enumerate(header):
        places.setdefault(key(name), []).append(index)
    aliases = {name: words.split() for name, words in _ALIASES.get(kind, {}).items()}
    if kind == "links":  # B is the end node beside an A, and otherwise TNTP's BPR coefficient
        aliases["bpr_alpha" if "a" in places else "to_node_id"].remove("b")
    found = {name: places.pop(key(name)) for name in aliases if key(name) in places}
    for name, words in aliases.items():
        if name not in found and (hits := [index for word in words for index in places.pop(word, [])]):
            found[name] = sorted(hits)
    found |= {name: places[key(name)] for name in _PLAIN if key(name) in places}
    return {name: [k for k in hits if header[k] == name] or hits for name, hits in found.items()}


def near_misses(unknown: Sequence[str], found: Mapping[str, object], kind: str) -> dict[str, str]:
    """Unknown columns that look like a misspelling of a missing one, whose default would hide the slip."""
    missing = {key(name): name for name in _ALIASES.get(kind, {}) if name not in found}
    unknown = [name for name in unknown if not re.search(r"(?i)^(ab|ba)[_ ]|[_ ](ab|ba)$", name)]  # one way's
    close = {name: get_close_matches(key(name), missing, n=1, cutoff=0.85) for name in unknown[:200]}
    return {name: missing[hits[0]] for name, hits in close.items() if hits}
