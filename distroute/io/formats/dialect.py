"""How a dialect is described: which columns mean what, in which units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from distroute.io.formats.layout import NetworkTables
from distroute.io.tables import Table
from distroute.io.tables.column_names import key

# Column names, each with its unit, or None for the network's. A link takes the first that it has filled in.
Columns = Mapping[str, str | None]


def _unchanged(tables: NetworkTables) -> NetworkTables:
    return tables


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The conventions of one tool's tables of links and nodes. `road_links` applies them."""

    name: str  # for the setting `dialect`
    title: str
    format: str
    recognises: Callable[[NetworkTables], bool]
    prepare: Callable[[NetworkTables], NetworkTables] = _unchanged  # what no list of columns can say
    names_links: bool = False  # whether `prepare` gives each link its id

    time: Columns = field(default_factory=lambda: {"free_flow_time": None})
    length: Columns = field(default_factory=lambda: {"length": None})
    speed: Columns = field(default_factory=lambda: {"free_speed": None})
    speed_unit: str | None = None  # by default that of the lengths, an hour
    link_capacity: tuple[str, ...] = ()  # of all lanes together; these win over `capacity`
    capacity_per_lane: bool = False  # whether `capacity` is one lane's
    alpha: tuple[str, ...] = ("bpr_alpha",)
    beta: tuple[str, ...] = ("bpr_beta",)
    toll: tuple[str, ...] = ("toll",)
    background: tuple[str, ...] = ("background_flow",)
    uses: tuple[str, ...] = ("allowed_uses",)
    mode_letters: bool = False  # whether uses are letters run together
    road_class: tuple[str, ...] = ()  # OpenStreetMap's, by which gaps are filled
    way_class: tuple[str, ...] = ("link_type", "type", "road_type")  # these too may mark a railway or a path
    osm_tags: bool = False  # whether OpenStreetMap's tags say who may use a link
    leading_zones_closed: bool = False  # whether the first nodes, if each is its own zone, are centroids
    harmless: Mapping[str, str] = field(
        default_factory=dict
    )  # the reason, and its columns with spaces between


def has_headers(table: Table | None, *names: str) -> bool:
    """Whether the file has all these columns under these very names, aliases aside."""
    headers = set() if table is None else {key(name) for name in (*table.columns, *table.renamed)}
    return headers.issuperset(map(key, names))


def has_any_header(table: Table | None, *names: str) -> bool:
    return any(has_headers(table, name) for name in names)
