"""In a peak an offer has its time window, in every step from the counts to the vendor's file."""

import polars as pl
import pytest

import distroute

PEAK = {"slot": 15, "arrivals": ["07:30", "08:00", "08:30"]}
LINKS = {
    "link_id": ["bridge", "ring"],
    "from_node_id": ["home", "home"],
    "to_node_id": ["work", "work"],
    "free_flow_time": [8, 10],
    "capacity": [120, 90],
}
DEMAND = {
    "origin": ["home"] * 2,
    "destination": ["work"] * 2,
    "volume": [100, 200],
    "income": ["low", "high"],
}


def town(**tables):
    return distroute.Scenario(links=LINKS, demand=DEMAND, **tables)


@pytest.fixture(scope="module")
def stepped():
    return distroute.negotiate(town(), peak=PEAK, offer_step=0.25, budget=60, by="income", workers=0)


@pytest.fixture
def folder(stepped, tmp_path):
    return stepped.save(tmp_path / "result", report=False)


def test_steps_and_groups(stepped):
    assert (stepped.pair_offers["incentive"] % 0.25 == 0).all()
    assert 0 < stepped.incentive_cost <= 60
    assert stepped.offer_step_share_kept > 0.8
    assert stepped.groups.select("group", "users").rows() == [("high", 200), ("low", 100)]
    spent = stepped.travel_time + stepped.schedule_delay
    saved = stepped.baseline_travel_time + stepped.baseline_schedule_delay - spent
    assert stepped.groups["minutes_saved"].sum() == pytest.approx(saved)
    assert stepped.groups["payments"].sum() == pytest.approx(stepped.incentive_cost)


def test_its_own_offers_give_its_figures(stepped, folder):
    again = distroute.evaluate(folder / "scenario", folder / "pair_offers.csv", workers=0)
    assert again.share_saved_net == pytest.approx(stepped.share_saved_net, rel=1e-5)


def test_the_export_and_the_report_give_each_offer_its_window(stepped, folder, tmp_path):
    distroute.export(folder, tmp_path / "paid.csv", table="pair_offers")
    paid = pl.read_csv(tmp_path / "paid.csv")
    expected = stepped.pair_offers.filter(pl.col("incentive") > 0).sort("payments", descending=True)
    assert paid.select("departure", "incentive").rows() == expected.select("departure", "incentive").rows()
    start, end = (paid[name].str.to_time("%H:%M") for name in ("departure", "departure_end"))
    assert set((end - start).dt.total_minutes()) == {15}
    first_row = stepped.report(stepped).partition("The largest offers")[2].split("<tr>")[2]
    assert f"{paid['departure'][0]} to {paid['departure_end'][0]}" in first_row


def test_an_offer_that_was_moved_to_another_slot_is_an_edit(folder, tmp_path):
    path = folder / "pair_offers.csv"
    offers = pl.read_csv(path).with_columns(pl.col("departure") + ":00")  # as a spreadsheet saves it
    offers.write_csv(path)
    distroute.export(folder, tmp_path / "paid.csv", table="pair_offers")
    offers.with_columns(pl.col("incentive").shift(fill_value=0)).write_csv(path)
    with pytest.raises(distroute.InputError, match="has been edited"):
        distroute.export(folder, tmp_path / "paid.csv", table="pair_offers")


def test_calibration_keeps_the_peak(stepped):
    counts = stepped.link_flows.select("link_id", count="baseline_total_flow")
    result = distroute.calibrate(town(counts=counts), peak=PEAK, workers=0)
    assert result.toml["negotiate"]["peak"] == PEAK
    assert result.count_rmse_share == pytest.approx(0, abs=1e-6)  # a trial is the peak's own baseline
