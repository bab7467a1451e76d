"""Scenarios that once went wrong without a word, and real ones that must get no warning."""

import pytest

import distroute
from tests.io.formats.sumo.scenarios import read, sumo_home


def test_one_late_trip_leaves_the_baseline_alone(data):
    folders = (data / "faults/one-late-trip" / name for name in ("peak", "peak-and-one-late-trip"))
    peak, late = (distroute.negotiate(folder, workers=0).baseline_travel_time for folder in folders)
    assert late == pytest.approx(peak, rel=0.01)


def test_a_time_unit_converts_the_times(data):
    in_hours = distroute.negotiate(data / "faults/sumo-time-unit", workers=0, logit_scale=20)
    in_minutes = distroute.negotiate(data / "faults/one-late-trip/peak", workers=0, logit_scale=20)
    assert 60 * in_hours.baseline_travel_time == pytest.approx(in_minutes.baseline_travel_time, rel=1e-4)
    assert in_hours.incentive_cost == pytest.approx(in_minutes.incentive_cost, rel=0.01)


@pytest.mark.parametrize(
    ("case", "green", "wait"), [("signal-nema", 0.45, 16), ("signal-phase-next", 0.51, 10)]
)
def test_signals_run_as_in_sumo(data, tmp_path, case, green, wait):
    lanes = (data / "faults" / case / "n.net.xml").read_text().count('<lane id="left0A0_')
    link = read(data / "faults" / case).links["left0A0"]
    assert link["capacity"] / (900 * lanes) == pytest.approx(green, abs=0.011)
    assert 60 * link["free_flow_time"] - link["length"] / 13.89 == pytest.approx(wait, abs=0.5)


def test_no_offer_is_made_on_a_closed_road(data):
    result = distroute.negotiate(data / "faults/closed-and-rerouted", workers=0)
    assert result.route_flows.height and not result.route_flows["link_ids"].str.contains("short2").any()


def test_an_unsorted_file_is_reported(data):
    (warning,) = distroute.assign(data / "faults/unsorted-routes", workers=0).warnings
    assert "SUMO runs only 30 of the file's 60" in warning


@pytest.mark.parametrize(
    ("case", "edges"), [("not-a-taxi", {"A0B0", "B0C0"}), ("trip-with-no-end", {"A0B0"})]
)
def test_one_car_drives(data, case, edges):
    result = distroute.assign(data / "faults" / case, workers=0)
    loaded = {link for link, flow in result.link_flows.select("link_id", "flow").iter_rows() if flow}
    assert result.demand_assigned == 1 and {link for link in loaded if ":" not in link} == edges


@pytest.mark.parametrize("city", ["bologna", "wildau"])
def test_a_real_city_gets_no_warning(data, city):
    assert not read(data / "networks/sumo" / city).warnings


@pytest.mark.parametrize("name", ["corridor", "cross", "fkk_in", "grid6", "ramp", "square"])
def test_sumos_own_scenarios_get_no_warning(name):
    assert not read(sumo_home() / "tools/game" / f"{name}.sumocfg").warnings
