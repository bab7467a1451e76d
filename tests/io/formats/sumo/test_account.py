"""Whatever SUMO's schemas allow changes the result, or is listed as harmless, or is reported.

The scenario `every_kind` has each element that is used, where it matters. Each test changes one thing in it.
"""

import re
import shutil
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import pairwise, takewhile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import distroute
from distroute import InputError
from distroute.io.account import account, account_warnings
from distroute.io.diagnostics import HARMLESS, WARNED, Reading
from distroute.io.formats.sumo.account import Account
from distroute.io.formats.sumo.files import SumoFiles, find_files
from distroute.io.formats.sumo.link_costs import link_columns
from distroute.io.formats.sumo.notes import add_notes
from distroute.io.formats.sumo.options import option_verdict
from distroute.io.formats.sumo.trips import read_city
from distroute.io.formats.sumo.vocabulary import UNKNOWN
from distroute.io.formats.xml_elements import elements
from tests.io.formats.sumo.scenarios import FLOW, read, write
from tests.io.formats.sumo.schemas import Schema

FOLDER = Path(__file__).parent / "every_kind"
FILES = {
    "net_file.xsd": "town.net.xml",
    "routes_file.xsd": "town.rou.xml",
    "additional_file.xsd": "town.add.xml",
}
OPTIONS = ("net-file", "route-files", "additional-files")
KINDS = dict(zip(FILES.values(), ("net", *OPTIONS[1:]), strict=True))

# Valid values, by element.attribute or by attribute. Any other attribute gets a 7.
VALUES = {
    name: values.split("|")
    for names, values in {
        "allow": "bus|passenger",
        "disallow": "passenger|bus",
        "vClass": "bus",
        "from to via edge edges tazSource.id tazSink.id closingReroute.id": "b1|b2|a2",
        "lane lanes closingLaneReroute.id": "a2_0",
        "edge.from edge.to fromJunction toJunction viaJunctions": "U",
        "fromTaz toTaz": "north",
        "fromXY toXY fromLonLat toLonLat netOffset": "1,2",
        "type refId vTypes": "bus",
        "vType.refId": "idle",
        "edge.type": "slow",
        "tlLogic.type": "static",
        "function": "internal",
        "route routes route.refId": "b",
        "probability": "0.1",
        "number": "30",
        "begin depart end": "250|5000",
        "offset": "20",
        "minDur": "30",
        "shape": "0,0 5,5 9,0",
        "projParameter": "!",
        "state": "m",
        "phase.state": "rrGG",
        "fromLane toLane linkIndex next departEdge arrivalEdge": "1",
        "connection.via": ":B_0_0",
        "tl": "L",
        "startProg": "b",
        "wautSwitch.to": "a",
        "off optional ignore-route-errors tls.all-off device.rerouting.with-taz": "true",
        "modes": "car",
        "file": "steps.xml",
    }.items()
    for name in names.split()
}
# A new value of these leaves a reference without its target, so the scenario is refused.
REFERENCES = {"id", "index", "programID", "wautID", "junctionID", "phase.name", "edge.function"}
REFERENCES |= {"busStop", "trainStop", "containerStop", "chargingStation", "parkingArea"}

NEEDED = {"person": {"depart": "9"}, "container": {"depart": "9"}}


class Outcome:
    def __init__(self, files):
        self.result = None  # if the scenario is refused
        with suppress(InputError):
            city = self._city = read_city(files)
            costs = {name: column.round(9).tolist() for name, column in link_columns(city, 1800).items()}
            network = city.zoned.network
            edges = [(city.net.points(name), city.net.edges[name].street) for name in city.roads.edges]
            places = network.coordinates.tolist()
            self.result = (costs, city.demand, city.roads.turns, network.link_ids, places, edges)

    @cached_property
    def _reading(self):
        reading = Reading()
        add_notes(self._city, reading)
        return reading

    @property
    def entries(self):
        return {(entry.file, entry.column): entry for entry in account(self._reading)}

    @property
    def warnings(self):
        return [note for note in self._reading.notes if type(note) is str] + account_warnings(self._reading)


class Town:
    def __init__(self, folder):
        self.folder = shutil.copytree(FOLDER, folder / "town")
        (self.folder / "all").mkdir()
        (self.folder / "steps.xml").write_text('<steps><step time="0" speed="3"/></steps>')
        self.roots = {name: ElementTree.parse(FOLDER / name).getroot() for name in FILES.values()}
        self.files = SumoFiles(
            {own: (self.folder / name,) for own, name in zip(OPTIONS, self.roots, strict=True)}
        )
        self.plain = Outcome(self.files)

    def as_changed(self, file):
        """With the file as its tree now is."""
        (self.folder / file).write_bytes(ElementTree.tostring(self.roots[file]))
        outcome = Outcome(self.files)
        shutil.copy(FOLDER / file, self.folder)
        return outcome

    def with_attributes(self, file, element, attributes):
        before = element.attrib
        element.attrib = before | attributes
        outcome = self.as_changed(file)
        element.attrib = before
        return outcome

    def without(self, file, parent, child):
        place = list(parent).index(child)
        parent.remove(child)
        outcome = self.as_changed(file)
        parent.insert(place, child)
        return outcome

    @contextmanager
    def instances(self, file, path):
        """The elements that stand for a path of tags. If the town has none, one is there for a while."""
        root = self.roots[file]
        known = len(list(takewhile(lambda tag: tag != "param" and root.find(f".//{tag}") is not None, path)))
        found = root.findall(f".//{path[known - 1]}") if known else [root]
        element = parent = found[0]
        for tag in path[known:]:
            element = ElementTree.SubElement(element, tag, NEEDED.get(tag, {}))
        yield found if element is parent else [element]
        if element is not parent:
            parent.remove(parent[-1])

    def listed_harmless(self, file, element, attributes):
        """The names that the account lists so, when the element has all these attributes at once."""
        before = element.attrib
        element.attrib = before | attributes
        path = self.folder / "all" / file
        path.write_bytes(ElementTree.tostring(self.roots[file]))
        element.attrib = before
        seen = Account()
        seen.see_root(path)
        for own in elements(path):
            seen.see(own, KINDS[file])
        return {name for name, verdict in seen.verdicts[file].items() if verdict.status == HARMLESS}

    def accounts_for(self, outcome, file, names):
        """Whether the change to what has one of these names shows, is listed as harmless, or is reported."""
        if outcome.result != self.plain.result:
            return outcome.result is not None
        entries = [entry for (own, name), entry in outcome.entries.items() if own == file and name in names]
        assert not any(entry.reason.startswith(UNKNOWN.reason) for entry in entries), names
        return any(entry.status == HARMLESS for entry in entries) or bool(outcome.warnings)


@pytest.fixture
def town(tmp_path):
    return Town(tmp_path)


def allowed():
    """Each element once for each file and parent. What a route file may hold is tried there alone."""
    in_network = set()
    in_others = set()
    for schema, file in FILES.items():
        seen = in_network if KINDS[file] == "net" else in_others
        for path, attributes in Schema(schema).elements():
            if path[-2:] not in seen and "include" not in path:
                seen.add(path[-2:])
                yield file, path, attributes


def values(tag, attribute):
    return VALUES.get(f"{tag}.{attribute}") or VALUES.get(attribute) or ["7"]


def names_of(path, attribute):
    """Those under which the account may list an attribute: its own, or that of an element around it."""
    tags = ("net", *path)
    own = [f"{tags[-2]}.param", f"{tags[-2]}.7"] if tags[-1] == "param" else [f"{tags[-1]}.{attribute}"]
    return [*own, *path, *map("/".join, pairwise(path))]


def test_the_town_itself_gets_no_warning(town):
    assert town.plain.result and not town.plain.warnings


def test_every_attribute_is_accounted_for(town):
    """The harmless ones of an element are tried together, and must leave the result alone."""
    accounted = {}
    for file, path, attributes in allowed():
        tag = path[-1] if path else "net"
        with town.instances(file, path) as found:
            changes = {name: values(tag, name)[0] for name in attributes}
            listed = town.listed_harmless(file, found[0], changes)
            harmless = {name: own for name, own in changes.items() if listed & {*names_of(path, name)}}
            if harmless:
                assert town.with_attributes(file, found[0], harmless).result == town.plain.result, path
            for attribute in attributes:
                names = names_of(path, attribute)
                may_refuse = bool({attribute, names[0]} & REFERENCES)
                outcomes = (
                    town.with_attributes(file, element, {attribute: value})
                    for value in values(tag, attribute)
                    for element in found
                )
                accounted[names[0]] = accounted.get(names[0], attribute in harmless) or any(
                    town.accounts_for(own, file, names) or (may_refuse and own.result is None)
                    for own in outcomes
                )
    assert [name for name, found in accounted.items() if not found] == []
    assert len(accounted) > 1000


def test_every_element_is_accounted_for(town):
    """Adding one that the town lacks is listed or reported, and taking out one that it has shows."""
    accounted = {}
    for file, path, attributes in allowed():
        name = "/".join((file, *path)[-2:])
        if not path or accounted.get(name):
            continue
        root = town.roots[file]
        parents = root.findall(f".//{path[-2]}") if path[1:] else [root]
        pairs = [(parent, child) for parent in parents for child in parent.findall(path[-1])]
        if pairs:
            accounted[name] = any(town.without(file, *pair).result != town.plain.result for pair in pairs)
            continue
        with town.instances(file, path) as (element, *_):
            outcome = town.with_attributes(file, element, {attributes[0]: values(path[-1], attributes[0])[0]})
        accounted[name] = town.accounts_for(outcome, file, names_of(path, attributes[0]))
    assert [name for name, found in accounted.items() if not found] == []
    assert len(accounted) > 150


def test_every_option_is_accounted_for(town):
    def outcome(options):
        options = dict(zip(OPTIONS, FILES.values(), strict=True)) | options
        lines = "".join(f'<{name} value="{value}"/>' for name, value in options.items())
        (town.folder / "run.sumocfg").write_text(f"<configuration>{lines}</configuration>")
        return Outcome(find_files(town.folder / "run.sumocfg"))

    names = {path[1] for path, _ in Schema("sumoConfiguration.xsd").elements() if path[1:]} - {*OPTIONS}
    is_file = re.compile("files|-file|load-state$|distances").search
    changes = {name: "steps.xml" if is_file(name) else values("", name)[0] for name in names}
    harmless = {name: own for name, own in changes.items() if option_verdict(name, own).status == HARMLESS}
    together = outcome(harmless)
    assert together.result == town.plain.result and not together.warnings
    assert all(together.entries["run.sumocfg", name].status == HARMLESS for name in harmless)
    others = names - harmless.keys() - {"ignore-route-errors"}
    assert len(names) > 400
    assert not [
        own for own in others if not town.accounts_for(outcome({own: changes[own]}), "run.sumocfg", [own])
    ]


def test_the_option_to_ignore_route_errors_turns_a_refusal_into_a_warning(tmp_path):
    routes = FLOW + '<trip id="back" depart="9" from="exit" to="entry"/>'
    with pytest.raises(InputError, match="no route joins"):
        distroute.assign(write(tmp_path, routes), workers=0)
    assert "1 that have no route" in read(write(tmp_path, routes, ignore_route_errors="true")).warnings[0]


def test_an_additional_file_may_hold_all_that_a_route_file_may(town):
    both = town.files.inputs["additional-files"] + town.files.inputs["route-files"]
    moved = Outcome(SumoFiles({"net-file": town.files.inputs["net-file"], "additional-files": both}))
    assert moved.result == town.plain.result and not moved.warnings


def test_check_lists_the_account_and_ignore_accepts_what_is_reported(tmp_path):
    additional = '<poly id="lake" shape="0,0 1,1"/>\n<vaporizer id="short1"/><novelty/>'
    folder = write(tmp_path, additional=additional, time_to_teleport=60, max_num_vehicles=5, colour="red")
    statuses = dict(distroute.check(folder).columns.select("column", "status").iter_rows())
    assert statuses["lane.speed"] == statuses["net-file"] == "used"
    assert statuses["poly"] == statuses["time-to-teleport"] == HARMLESS
    reported = [name for name, status in statuses.items() if status == WARNED]
    assert sorted(reported) == ["colour", "max-num-vehicles", "novelty", "vaporizer"]
    warnings = distroute.assign(folder, workers=0).warnings
    assert len(warnings) == 4 and any("town.add.xml: 'vaporizer'" in w and "line 2" in w for w in warnings)
    assert not read(folder, ignore=reported).warnings


def test_the_files_that_sumo_writes_are_no_unread_tables(tmp_path):
    write(tmp_path, additional='<edgeData id="e" file="measured.csv"/>', log="log.txt")
    for name in ("measured.csv", "log.txt"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    assert not read(tmp_path).warnings
