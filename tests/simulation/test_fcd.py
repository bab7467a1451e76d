"""Vehicles that follow what SUMO's --fcd-output wrote."""

import gzip
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import distroute
from distroute import InputError, Scenario
from tests.negotiation.radio.samples import PERFECT, cells_over_time

OFFSET = np.array([500_000, 5_000_000])
RSUS = np.array([[100, 0], [400, 100], [600, -200], [900, 0]])
RADIO = {"technology": "c-v2x", "range": 180, "answers": "always", "fallback": "none", "mobility": "trace"}
RADIO |= {"fcd_begin": 54_100, "listen_seconds": 20}


@pytest.fixture
def traced(town, sumo_program):
    """Runs SUMO in the town, and gives the file that it wrote."""

    def run(name="fcd.xml", *options):
        folder = town()
        sumo_program("sumo", folder, "-c", "town.sumocfg", "--end", "54200", "--fcd-output", name, *options)
        return folder / name

    return run


def negotiate(path, radio=(), users=None, **settings):
    x, y = (RSUS + OFFSET).T
    rsus = {"rsu_id": list("abcd"), "x_coord": x, "y_coord": y}
    scenario = Scenario(path.parent, rsus=rsus, delivery=PERFECT, users=users)
    return distroute.negotiate(
        scenario, workers=0, max_rounds=12, unasked=False, radio=RADIO | dict(radio), **settings
    )


def test_the_cells_are_those_that_sumos_positions_imply(traced, tmp_path):
    path, samples = traced(), {}
    for step in ElementTree.parse(path).getroot():
        for car in step:
            row = float(step.get("time")) - 54_100, float(car.get("x")), float(car.get("y"))
            samples.setdefault(car.get("id"), []).append(row)
    cars = [
        np.array(rows).T for name, rows in samples.items() if name.startswith("cars.") and rows[-1][0] >= 0
    ]

    result = negotiate(path, trace=True)
    found = cells_over_time(result.save(tmp_path / "out", report=False))
    assert found["seconds"].n_unique() > 15 and found["cell"].n_unique() >= 3
    for (now,), rows in found.group_by("seconds"):
        places = [[np.interp(now, t, x), np.interp(now, t, y)] for t, x, y in cars if t[0] <= now <= t[-1]]
        gaps = np.linalg.norm(np.array(places)[:, None] - RSUS, axis=2)
        wanted = sorted((own.argmin(), own.min()) for own in gaps if own.min() <= 180)
        seen = sorted(rows.filter(rows["cell"] >= 0).select("cell", "distance").rows())
        assert np.array(seen) == pytest.approx(np.array(wanted), abs=1e-3)
    assert result.handovers > 0 and not any(
        "fcd.xml" in text and "not read" in text for text in result.warnings
    )


@pytest.mark.parametrize("form", [("out.csv",), ("out.parquet",), ("out.xml.gz", "-H")], ids=str)
def test_each_form_of_the_output_gives_the_same_cells(traced, form):
    plain, other = traced(), traced(*form)
    first, second = negotiate(plain), negotiate(other, {"fcd": other})
    assert second.cells["users"].equals(first.cells["users"]) and second.handovers == first.handovers


def test_listed_users_are_the_vehicles_of_their_ids_and_unknown_vehicles_are_named(traced):
    path = traced()
    ids = sorted(set(re.findall(r'<vehicle id="([^"]*)"', path.read_text())))
    pair = negotiate(path).pair_offers.filter(origin="W").row(0, named=True)

    def users(ids):
        return [
            {"user_id": one, "origin": "W", "destination": pair["destination"], "beta": 0.2} for one in ids
        ]

    early = negotiate(path, {"fcd_begin": 54_000, "listen_seconds": 1}, users(ids))
    assert early.problem.users.ids.filter(early.problem.users.participates).to_list() == ["cars.0"]
    assert any("has only 1 of the" in warning for warning in early.warnings)
    path.write_text(path.read_text().replace('id="bus"', 'id="tram"'))
    with pytest.raises(InputError, match=r"1 of its vehicles are in no route file of town.sumocfg: 'tram'"):
        negotiate(path, {"fcd_begin": 54_000})
    plain = Scenario(early.save(path.parent.parent / "out", report=False) / "scenario")
    tables = {name: plain.table(name).frame for name in ("links", "nodes")}
    nodes = tables["nodes"].cast({"x_coord": float, "y_coord": float})
    tables["nodes"] = nodes.with_columns(nodes["x_coord"] - OFFSET[0], nodes["y_coord"] - OFFSET[1])
    with pytest.raises(InputError, match=r"1 of its vehicles are not in the users table: 'tram'"):
        scenario = Scenario(files={"coordinate_unit": "meter"}, users=users(ids), **tables)
        distroute.negotiate(scenario, workers=0, radio=RADIO | {"fcd": path})


@pytest.mark.parametrize("name", ["fcd.xml", "fcd.csv"])
def test_a_trace_in_degrees_is_refused(traced, name):
    with pytest.raises(InputError, match=r"are degrees.*another projection.*without --fcd-output.geo"):
        negotiate(traced(name, "--fcd-output.geo"))


def test_a_trace_of_a_shifted_network_is_refused(traced):
    path = traced()
    path.write_text(re.sub(r' y="([-\d.]+)"', lambda y: f' y="{float(y[1]) + 300}"', path.read_text()))
    with pytest.raises(
        InputError, match=r"lie off the network's roads.*another projection, unit or netOffset"
    ):
        negotiate(path)


@pytest.mark.parametrize("name", ["fcd.xml", "fcd.xml.gz", "fcd.csv", "fcd.parquet"])
def test_a_file_that_is_cut_off_is_refused(traced, name):
    path = traced(name)
    whole = path.read_bytes()
    assert name[-2:] != "gz" or gzip.decompress(whole)
    path.write_bytes(whole[: len(whole) // 2].rstrip())
    with pytest.raises(InputError, match=rf"{name}.*(truncated|cut short)"):
        negotiate(path)


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        ({"listen_seconds": 120}, "breaks off after 99 s"),
        ({"fcd_begin": 100}, "fcd.xml runs from 54000 to 54199 s"),
        ({"fcd": "town.rou.xml"}, "holds <routes>, not <fcd-export>"),
    ],
)
def test_a_trace_that_does_not_cover_the_run_is_refused(traced, radio, message, monkeypatch):
    path = traced()
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError, match=message):
        negotiate(path, radio)
