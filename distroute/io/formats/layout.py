"""A network's tables, before and after their dialect has had its say."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from distroute.io.formats.access import Access
from distroute.io.formats.gmns_zones import Zones
from distroute.io.formats.own_traffic import OwnTraffic
from distroute.io.tables import Table
from distroute.io.units import Units


@dataclass(frozen=True)
class NetworkTables:
    """Links and nodes as their files have them."""

    links: Table
    nodes: Table | None
    format: str | None = None  # of the file; by default the dialect's
    dialect: str | None = None  # if the file's format settles it
    crs: str | None = None
    beside: Callable[[str], Table | None] = lambda name: None  # the scenario's other tables, by name
    length_unit: str | None = None  # where the cells themselves carried it
    speed_unit: str | None = None


@dataclass(frozen=True)
class Layout:
    """Links and nodes in the plain layout, and what their format said about them."""

    format: str
    links: Table
    nodes: Table | None
    units: Units = field(default_factory=Units)
    zones: Zones = field(default_factory=Zones)
    tables: Mapping[str, Table] = field(default_factory=dict)  # further tables that the network's file holds
    dialect: str | None = None  # its title, if it says more than the format
    file: Path | None = None  # of a SUMO scenario, which a result keeps in order to simulate it
    access: Access = field(default_factory=Access)  # says which of the links a class of users may take
    own_traffic: OwnTraffic | None = None
