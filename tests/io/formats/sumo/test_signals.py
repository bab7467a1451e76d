"""Signal programs, against the lights that SUMO shows second by second."""

import random
from xml.etree import ElementTree

import pytest

from distroute import InputError
from tests.io.formats.sumo.scenarios import TOWN, read, run, write

NET = (
    TOWN.replace('id="C" type="priority"', 'id="C" type="traffic_light"')
    .replace(
        'dir="r" state="M"/>\n    <connection from="short1"',
        'tl="C" linkIndex="0" dir="r" state="O"/><connection from="short1"',
    )
    .replace('state="m"', 'tl="C" linkIndex="1" state="o"')
    .replace(
        '<junction id="A"',
        '<tlLogic id="C" type="static" programID="0" offset="0">'
        '<phase duration="9" state="GG"/></tlLogic><junction id="A"',
    )
)
SECONDS = 7200
CARS = f'<flow id="f" begin="0" end="{SECONDS}" number="2" from="entry" to="exit"/>'


def program(name, *phases, more=""):
    inside = "".join(f'<phase duration="{seconds}" state="{state}" {own}/>' for seconds, state, own in phases)
    return f'<tlLogic id="C" programID="{name}" type="static" {more}>{inside}</tlLogic>'


def timetable(*switches, reference=0):
    inside = "".join(f'<wautSwitch time="{time}" to="{name}"/>' for time, name in switches)
    junction = '<wautJunction wautID="w" junctionID="C"/>'
    return f'<WAUT id="w" startProg="a" refTime="{reference}">{inside}</WAUT>{junction}'


def nema(seed):
    """Eight phases of random lengths, of which two serve the town's roads."""
    draw = random.Random(seed)
    states = dict(zip(draw.sample(range(1, 9), 2), ("Gr", "rG"), strict=True))
    phases = "".join(
        f'<phase duration="99" name="{name}" minDur="5" maxDur="{draw.randint(8, 40)}" vehext="2" '
        f'yellow="3" red="2" state="{states.get(name, "rr")}"/>'
        for name in range(1, 9)
    )
    first = draw.choice(["1,2", "2,1"])
    given = {"ring1": f"{first},3,4", "ring2": "5,6,7,8", "barrierPhases": "4,8"}
    given |= {"barrier2Phases": f"{first[-1]},6", "maxRecall": "1,2,3,4,5,6,7,8"}
    parameters = "".join(f'<param key="{key}" value="{value}"/>' for key, value in given.items())
    return f'<tlLogic id="C" programID="n" type="NEMA">{phases}{parameters}</tlLogic>'


A = program("a", (10, "Gr", ""), (3, "yr", ""), (47, "rG", ""))
B = program("b", (60, "Gr", ""), (30, "rg", ""))
TWO_CYCLES = [(20, "Gr", ""), (10, "rG", 'next="0"'), (5, "Gr", ""), (40, "rG", 'next="2"')]


@pytest.mark.parametrize(
    ("additional", "options"),
    [
        (A + B, {}),
        (program("a", (40, "rG", ""), (20, "Gr", 'next="0"'), (200, "rr", "")), {}),
        (program("a", (9, "rr", ""), (40, "rG", 'next="3 2"'), (50, "rr", ""), (20, "Gr", 'next="1"')), {}),
        (program("a", *TWO_CYCLES), {}),
        (program("a", *TWO_CYCLES, more='offset="20"'), {}),
        (A + B + timetable((1800, "b")), {}),
        (A + B + timetable((0, "b"), (1800, "off"), reference=3600), {}),
        (A, {"tls__all_off": "true"}),
        (A.replace("static", "off"), {}),
        *((nema(seed), {}) for seed in range(4)),
    ],
    ids=lambda _: "",
)
def test_green_shares_and_waits_are_those_of_sumos_lights(tmp_path, additional, options):
    record = '<timedEvent type="SaveTLSStates" source="C" dest="lights.txt"/>'
    folder = write(tmp_path, CARS, additional + record, NET, end=SECONDS, **options)
    run("sumo", folder, "-c", "run.sumocfg")
    states = [own.get("state") for own in ElementTree.parse(folder / "lights.txt").getroot()]
    scenario = read(folder)
    for index, edge in enumerate(("long2", "short2")):
        waits = [0]
        for state in reversed(states):
            waits.append(0 if state[index] in "GgOo" else waits[-1] + 1)
        link = scenario.links[edge]
        assert link["capacity"] / 3600 == pytest.approx(waits.count(0) / SECONDS, abs=0.005)
        wait = sum(own - 0.5 for own in waits if own) / SECONDS
        assert 60 * link["free_flow_time"] - link["length"] / 20 == pytest.approx(wait, rel=0.03, abs=0.1)
    assert not scenario.warnings


def test_the_minor_road_gives_way_when_the_signal_is_off(tmp_path):
    links = read(write(tmp_path, CARS, A, NET, tls__all_off="true")).links
    assert links["long2"]["bpr_alpha"] == 0.15 < links["short2"]["bpr_alpha"]


def test_an_actuated_program_serves_every_phase_within_its_bounds(tmp_path):
    phases = [
        (5, "Gr", 'minDur="20" maxDur="50" next="2 1"'),
        (90, "rG", 'minDur="5" maxDur="50"'),
        (10, "rr", ""),
    ]
    links = read(write(tmp_path, CARS, program("a", *phases).replace("static", "actuated"), NET)).links
    assert [links[edge]["capacity"] / 3600 for edge in ("long2", "short2")] == pytest.approx([2 / 8, 5 / 8])


def test_a_file_may_be_just_one_program(tmp_path):
    expected = read(write(tmp_path, CARS, A, NET)).links
    (tmp_path / "town.add.xml").write_text(A)
    assert read(tmp_path).links == expected != read(write(tmp_path, CARS, "", NET)).links


@pytest.mark.parametrize(
    ("additional", "message"),
    [
        (program("a", (9, "GG", 'next="4"')), "next '4', which is no phase's index"),
        (A + timetable((9, "c")), "program 'c', which signal 'C' lacks"),
        (nema(0).replace("barrierPhases", "other"), "does not say where ring 1 meets its barriers"),
        (nema(0).replace('name="5"', 'name="9"'), "no phase named 5"),
    ],
    ids=lambda _: "",
)
def test_bad_programs_are_refused(tmp_path, additional, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, CARS, additional, NET))
