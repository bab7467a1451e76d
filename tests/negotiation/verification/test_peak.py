"""`verify` passes what the negotiation of a peak wrote, and fails whatever is then altered."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import distroute
from distroute.negotiation.peak import queues
from distroute.negotiation.verification.peak.equilibrium import equilibria
from distroute.negotiation.verification.peak.model import PeakModel
from distroute.negotiation.verification.stored import read_negotiation
from tests.negotiation.peak.town import listed, negotiate, town
from tests.negotiation.verification.test_verify import failures_with

SITES = {"group": ["work", "work"], "node_id": ["c", "e"], "weight": [1.0, 1.0]}
PROGRAMME = {"participation": 0.7, "path_size": 0.5, "hedge": [2], "budget": 40, "max_rounds": 12}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    result = negotiate(town(sites=SITES), peak={"slot": 15, "demand_hedge": [1.1]}, **PROGRAMME)
    assert result.incentive_cost > 0 and result.baseline_inequity > 0
    return result.save(tmp_path_factory.mktemp("peak"), report=False)


def table(folder, name):
    return pl.read_csv(folder / name, infer_schema=False)


def raised(frame, column, row):
    return frame.with_columns(frame[column].cast(float).scatter(row, float(frame[column][row]) * 1.01 + 0.01))


def test_a_programme_with_every_setting_is_valid(stored):
    audit = distroute.verify(stored)
    assert audit.failures == ()
    words = ("share", "cost", "objective", "delay", "gap")
    assert [name for name in audit.not_checked if any(word in name for word in words)] == []


def test_every_altered_figure_fails(stored):
    summary = json.loads((stored / "summary.json").read_text())
    skipped = ("format_version", "converged", *distroute.verify(stored).not_checked)
    altered = {
        n: v * 1.01 + 0.03 for n, v in summary.items() if isinstance(v, int | float) and n not in skipped
    }
    assert {"schedule_delay", "baseline_whole_cost", "hedged_objective", "mean_delay"} <= set(altered)
    summary["settings"]["peak"]["late"] = 3.0
    found = failures_with(stored, "summary.json", json.dumps(summary | altered))
    assert [name for name in altered if f"gives {name} as" not in found] == []
    assert "the setting peak" in found


@pytest.mark.parametrize("name", ["link_slots", "link_flows", "route_flows", "site_groups"])
def test_an_altered_cell_of_any_column_fails(stored, name):
    frame = table(stored, f"{name}.csv")
    words = ("flow", "time", "queue", "incentive", "offer", "payments", "gini")
    columns = [column for column in frame.columns if any(word in column for word in words)]
    for column in columns:
        frame = raised(frame, column, len(frame) // 3)
    found = failures_with(stored, f"{name}.csv", frame)
    assert columns and [column for column in columns if f" {column} is" not in found] == []


def test_offers_that_were_moved_by_a_slot_fail(stored):
    moved = table(stored, "pair_offers.csv").with_columns(pl.col("incentive").shift(1, fill_value="0"))
    found = failures_with(stored, "pair_offers.csv", moved)
    assert "from its logit" in found and "gives schedule_delay as" in found


def test_an_altered_user_fails(stored):
    users = table(stored, "scenario/users.csv")
    later = users.with_columns(users["arrival_time"].scatter(5, "08:55:00"))
    assert "gives baseline_schedule_delay as" in failures_with(stored, "scenario/users.csv", later)
    offers = table(stored, "offers.csv")
    row = offers["incentive"].cast(float).arg_max()
    assert "over the slots" in failures_with(stored, "offers.csv", raised(offers, "incentive", row))


def test_offers_of_another_kind_than_stated_fail(stored):
    text = (stored / "scenario/scenario.toml").read_text()
    for kind in ("routes", "times"):
        other = text.replace('offers = "both"', f'offers = "{kind}"')
        assert f"peak.offers is {kind}" in failures_with(stored, "scenario/scenario.toml", other)
    rounded = text.replace("[negotiate]", "[negotiate]\noffer_step = 0.25")
    assert "no multiple of the offer_step" in failures_with(stored, "scenario/scenario.toml", rounded)


def test_rows_may_be_sorted_and_clock_times_saved_again_but_none_may_be_missing(stored):
    offers = table(stored, "pair_offers.csv")
    resaved = offers.reverse().with_columns(pl.col("departure").str.strip_chars_start("0") + ":00")
    assert failures_with(stored, "pair_offers.csv", resaved) == ""
    assert "has no row" in failures_with(stored, "link_slots.csv", table(stored, "link_slots.csv")[1:])
    for damaged, cause in ((offers[1:], "has no row for"), (offers.vstack(offers[:1]), "more than one row")):
        with pytest.raises(distroute.InputError, match=cause):
            failures_with(stored, "pair_offers.csv", damaged)


def test_the_stated_flows_are_only_a_first_guess(stored):
    read = read_negotiation(stored, None)
    nothing = np.zeros_like(read.flows["flow"])
    model, _, after = equilibria(replace(PeakModel.of(read), cells=4), nothing, nothing)
    assert after.converged and model.cells > model.slots
    assert after.travel_time == pytest.approx(read.summary["travel_time"], rel=1e-8)


def test_a_fault_in_the_queues_of_the_solver_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(queues, "SMOOTHING_MINUTES", 1 / 50)
    faulty = negotiate(budget=0).save(tmp_path / "faulty", report=False)
    assert "gives travel_time as" in " ".join(distroute.verify(faulty).failures)


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        (town, {"user_tables": "none", "users": 200, "peak": {"arrivals": ["23:20", "00:10", "00:40"]}}),
        (lambda: town(minute=60.0), {"time_unit": "seconds", "beta_range": (0.002, 0.004), "peak": True}),
        (town, {"route_method": "shortest", "routes": 1, "peak": {"offers": "times"}}),
        (lambda: town(capacity=0.2, users=listed(["23:55", "00:05"] * 20)), {"peak": {"slot": 7.5}}),
    ],
    ids=["drawn again at midnight", "in seconds", "open sets", "listed at midnight"],
)
def test_other_peaks_are_valid(scenario, settings, tmp_path):
    result = negotiate(scenario(), max_rounds=8, **settings)
    assert (result.share_with_a_quicker_route > 0.01) == ("routes" in settings)
    folder = result.save(tmp_path / "result", table_format="parquet", report=False)
    assert distroute.verify(folder).failures == ()
