"""A run of SUMO counts only if it is whole, and no vehicle may vanish from it or come back."""

import os
import sys
from pathlib import Path

import pytest

import distroute
from coordinator.jobs import simulate as job
from distroute import DistrouteError, InputError
from distroute.simulation import sumo
from tests.simulation.test_simulate import two_roads

pytestmark = pytest.mark.usefixtures("sumo_program")

QUICK = {"seeds": 1, "workers": 0, "own_routes": False, "overtime": 900}
RUSH = '<flow id="f" from="side" to="out[1]" begin="54000" end="54060" number="60"/>'
CARS = '<flow id="f" from="in#0" to="out[1]" begin="54000" end="54200" number="40"/>'


@pytest.fixture(scope="module")
def assigned():
    return distroute.assign(two_roads(60), workers=0)


@pytest.fixture
def own_sumo(tmp_path, monkeypatch):
    """Puts a `sumo` first on the path. It is a shell script, in which $REAL is the real one."""
    real = Path(pytest.importorskip("sumo").SUMO_HOME, "bin/sumo")

    def install(script):
        program = tmp_path / "bin/sumo"
        program.parent.mkdir(exist_ok=True)
        program.write_text(f"#!/bin/sh\nREAL={real}\n{script}\n")
        program.chmod(0o755)
        monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
        for name in ("SUMO_HOME", "SUMO_BINARY"):
            monkeypatch.delenv(name, raising=False)

    return install


@pytest.mark.skipif(sys.platform != "linux", reason="uses GNU's tools")
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        # Writes beyond the limit fail as they do on a full disk, and SUMO exits with 0.
        ("trap '' XFSZ; ulimit -f 16; $REAL \"$@\"", "tripinfo output is cut short.*TMPDIR"),
        ('$REAL "$@"; truncate -cs -200 .edges.xml', "edgedata output is cut short"),
        ('$REAL "$@"; truncate -cs 0 .statistics.xml', "statistic output is cut short"),
        ('$REAL "$@"; sed -i /id=.1.7\\"/d .trips.xml; true', "lists the trips of 109 vehicles, but had 110"),
        ('sed -i /id=.1.7\\"/d *.rou.xml; $REAL "$@"', "no trace of 1 of the cars"),
        ('$REAL "$@" --end 1800', "stopped at 1,800 s"),
    ],
)
def test_a_run_that_is_not_whole_is_refused(script, cause, own_sumo, assigned):
    own_sumo(script)
    with pytest.raises(DistrouteError, match=cause):
        distroute.simulate(assigned, **QUICK)


def test_an_old_sumo_gives_way_to_the_extra_or_is_refused(own_sumo, assigned, monkeypatch):
    own_sumo('[ "$1" = --version ] && echo "Eclipse SUMO sumo Version 1.15.0"')
    result = distroute.simulate(assigned, **QUICK)
    assert result.vehicles == 60 and result.sumo_version != "1.15.0"
    assert "is SUMO 1.15.0, older than 1.22" in result.warnings[0]
    monkeypatch.setattr(sumo, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"older than 1\.22; run pip install"):
        distroute.simulate(assigned, **QUICK)


def test_workers_must_have_one_version_and_the_result_names_theirs(own_sumo, assigned, monkeypatch):
    def on_a_worker(task, experiment):
        with monkeypatch.context() as worker:
            worker.setenv("RELEASE", f"1.3{task[0]}.0")
            return sumo.try_case(task, experiment)

    own_sumo('if [ "$1" = --version ]; then echo "sumo ${RELEASE:-1.29.0}"; else $REAL "$@"; fi')
    monkeypatch.setattr(job, "try_case", on_a_worker)
    assert distroute.simulate(assigned, **QUICK).sumo_version == "1.30.0"
    with pytest.raises(InputError, match=r"SUMO 1\.30\.0, and one on .* has 1\.31\.0"):
        distroute.simulate(assigned, seeds=2, workers=0)


def simulated(folder, **settings):
    return distroute.simulate(distroute.assign(folder, workers=0), **QUICK | settings)


@pytest.mark.parametrize(
    "dropping",
    [
        {"options": '<max-depart-delay value="10"/>'},
        {"options": '<time-to-teleport.remove value="true"/>'},
        {"additional": '<vaporizer id="side" begin="54020" end="54050"/>'},
        {"additional": '<vaporizer id="short" begin="54000" end="54100"/>'},
    ],
    ids=str,
)
def test_dropping_cars_never_looks_quicker(dropping, town):
    impatient = '<time-to-teleport value="20"/>'
    whole = simulated(town(RUSH, options=impatient))
    result = simulated(town(RUSH, dropping.get("additional"), impatient + dropping.get("options", "")))
    assert result.vehicles == whole.vehicles == 60
    if "options" in dropping:
        assert result.travel_time == whole.travel_time
        assert any("set aside" in warning for warning in result.warnings)
    else:
        assert result.unfinished > 0 and result.travel_time > whole.travel_time


def test_overtime_runs_past_the_scenarios_end_and_lets_nobody_else_leave(town):
    others = """<vType id="bus" vClass="bus"/>
    <flow id="a" type="bus" from="side" to="out[1]" begin="54000" end="54400" number="8"/>
    <flow id="b" type="bus" from="side" to="out[1]" begin="54001" period="50" number="8"/>
    <flow id="c" type="bus" from="side" to="out[1]" begin="54002" end="54400" period="50"/>
    <flow id="d" type="bus" from="side" to="out[1]" begin="54003" period="50" number="2"/>
    <personFlow id="p" begin="54004" personsPerHour="72" number="8"><walk edges="north1"/></personFlow>
    <person id="late" depart="54300"><walk edges="north1"/></person>"""
    folder = town(CARS + others, options='<end value="54120"/>')
    cut, longer = (
        distroute.simulate(distroute.assign(folder, workers=0), seeds=1, workers=0),
        simulated(folder),
    )
    assert cut.vehicles == longer.vehicles == 24 + 3 * 3 + 2
    assert cut.unfinished > 0 and longer.unfinished == 0 and longer.travel_time > cut.travel_time
    assert b"late" not in longer.sumo_files["offers.rou.xml"]


def test_cars_that_a_rerouter_takes_off_their_routes_are_not_said_to_keep_them(town, tmp_path):
    """The result was made before the road was closed."""
    deal = distroute.negotiate(town(CARS), workers=0).save(tmp_path / "deal", report=False)
    before = distroute.simulate(deal, **QUICK)
    assert before.runs["rerouted"].sum() == 0 and "keep the routes" in before.assumptions[0]
    configuration = deal / "scenario/sumo/scenario.sumocfg"
    (configuration.parent / "works.xml").write_text(
        '<additional><rerouter id="works" edges="in#0"><interval begin="0" end="100000">'
        '<closingReroute id="north2"/></interval></rerouter></additional>'
    )
    added = '<additional-files value="works.xml"/></configuration>'
    configuration.write_text(configuration.read_text().replace("</configuration>", added))
    result = distroute.simulate(deal, **QUICK)
    assert (
        result.runs["rerouted"][0] == before.link_flows.filter(link_id="north2")["baseline_flow"].item() > 0
    )
    assert any("off their routes" in warning for warning in result.warnings)
    assert "keep the routes" not in " ".join(result.assumptions)


@pytest.mark.parametrize("users", [None, 100])
def test_users_who_left_do_not_come_back(users):
    deal = distroute.negotiate(
        two_roads(400), workers=0, users=users, radio={"leave": 0.3, "churn_rounds": 2}
    )
    result = distroute.simulate(deal, **QUICK)
    assert result.vehicles == 280
    assert result.static_share_saved == pytest.approx(1 - deal.travel_time / deal.baseline_travel_time)
    assert result.link_flows["static_time"].to_list() == pytest.approx(deal.link_flows["time"].to_list())


@pytest.mark.parametrize("users", [None, 20])
def test_users_who_left_a_sumo_scenario_do_not_come_back(users, town):
    ends = [("side", "north2"), ("side", "short"), ("north1", "north2"), ("south1", "south2")]
    singles = (f'<trip id="{a}{b}" depart="54001" from="{a}" to="{b}"/>' for a, b in ends)
    radio = {"leave": 0.5, "churn_rounds": 2}
    deal = distroute.negotiate(town(CARS + "".join(singles)), workers=0, users=users, radio=radio)
    result = distroute.simulate(deal, **QUICK)
    assert result.runs["arrived"].to_list() == [22, 22]
    assert users or result.link_flows["flow"].to_list() == pytest.approx(
        result.link_flows["static_flow"], abs=1
    )
    assert not any("the result is for" in warning for warning in result.warnings)
