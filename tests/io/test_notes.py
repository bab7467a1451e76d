"""Every command voices the doubts of `check`, and sets what is routine apart from them."""

from pathlib import Path

import pytest

import distroute
from distroute import Scenario
from distroute.io.file_settings import FileSettings
from distroute.io.settings import load_settings
from distroute.negotiation.settings import NegotiateSettings
from distroute.simulation.settings import SimulateSettings

LINKS = [
    {"link_id": name, "from": tail, "to": head, "free_flow_time": time, "capacity": 2}
    for name, tail, head, time in [("a", 1, 2, 5), ("b", 1, 2, 6), ("loop", 3, 3, 1)]
]
TABLES = {"links": LINKS, "demand": [{"o": 1, "d": 2, "volume": 20}] * 2, "nodes": [{"id": 1}, {"id": 2}]}
PRICE = {"origin": "1", "destination": "2", "travellers": 4, "theta": 0.1, "toll_levels": [0, 1], "days": 0}
QUICK = {"workers": 0, "max_rounds": 2}
ASSUMED = "The files name no unit of time, so minutes were assumed"


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("assign", {"workers": 0}),
        ("negotiate", QUICK),
        ("compare", QUICK),
        ("price", PRICE | {"workers": 0}),
        ("choice_predict", {"beta": {"free_flow_time": -1}, "workers": 0}),
        ("convert", {}),
    ],
)
def test_every_command_gives_the_warnings_of_check(command, settings):
    doubts = distroute.check(Scenario(**TABLES)).warnings
    assert len(doubts) == 4  # a loop, a node that is not listed, a repeated pair, and an overloaded zone
    assert set(doubts) <= set(getattr(distroute, command)(Scenario(**TABLES), **settings).warnings)


@pytest.mark.parametrize("command", ["assign", "negotiate"])
def test_a_misspelt_node_is_named(command):
    settings = {"users": 20, **QUICK} if command == "negotiate" else {"workers": 0}
    result = getattr(distroute, command)(Path(__file__).parent / "faults" / "node-typo", **settings)
    assert "lacks 1 node that links.csv uses ('Markte')" in result.warnings[0]


def test_a_command_on_a_result_passes_on_its_doubts_and_its_unit_of_time(run, tmp_path):
    doubts = distroute.check(Scenario(**TABLES)).warnings
    saved = distroute.negotiate(Scenario(**TABLES), **QUICK).save(tmp_path / "run")
    assert distroute.load(saved).assumptions[0].startswith(ASSUMED)
    assert ASSUMED in (saved / "report.html").read_text().partition('class="lead"')[2].partition("</p>")[0]
    for command in (["verify"], ["stress", "--workers", 0]):
        done = run(*command, saved)
        assert ASSUMED in " ".join(done.stdout.partition("\n\n")[0].split())
        assert all(f"warning: {doubt}" in done.stderr for doubt in doubts)


def test_the_unit_of_time_is_called_assumed_only_where_it_was():
    def is_assumed(result):
        return any(text.startswith(ASSUMED) for text in result.assumptions)

    scenario = Scenario(**TABLES)
    assert is_assumed(distroute.negotiate(scenario, **QUICK))
    assert is_assumed(distroute.convert(scenario, to="sumo"))
    assert not is_assumed(distroute.assign(scenario, workers=0))
    assert not is_assumed(distroute.negotiate(scenario, time_unit="minutes", **QUICK))
    assert not is_assumed(distroute.negotiate(Scenario(**TABLES, files={"time_unit": "min"}), **QUICK))
    gmns = Scenario(**TABLES, files={"dialect": "gmns"})
    assert is_assumed(distroute.negotiate(gmns, **QUICK))
    in_hours = distroute.negotiate(gmns, time_unit="hour", **QUICK)
    assert not is_assumed(in_hours) and in_hours.settings.time_unit == "hours"


@pytest.mark.parametrize("word", ["hour", "hours", "Hours", "h"])
def test_a_unit_may_be_spelt_in_any_way(word):
    def unit(model):
        return load_settings(model, None, None, {"time_unit": word}).time_unit

    assert [*map(unit, (FileSettings, NegotiateSettings, SimulateSettings))] == ["hour", "hours", "hours"]
    given = {"length_unit": "feet", "speed_unit": "kph", "coordinate_unit": "metres"}
    read = load_settings(FileSettings, None, None, given)
    assert (read.length_unit, read.speed_unit, read.coordinate_unit) == ("foot", "km/h", "meter")


@pytest.mark.parametrize(
    "name",
    [
        *("gmns/anaheim_gmns_plus", "gmns/sioux_falls_path4gmns", "csv/SiouxFalls"),
        *("tntp/SiouxFalls", "tntp/Anaheim", "tntp/Berlin-Friedrichshain"),
    ],
)
def test_a_sound_public_network_gets_no_warning(data, name):
    assert distroute.check(data / "networks" / name).warnings == ()
