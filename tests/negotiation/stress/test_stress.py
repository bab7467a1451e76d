"""`stress`, against scenarios that were changed by hand and the plain model."""

import json
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

import distroute
from distroute import InputError
from tests.negotiation.samples import PlainModel, write_tiny

DEFAULT = [
    "scale x0.5",
    "scale x2",
    "scale x4",
    "demand x0.9",
    "demand x1.1",
    "participation x0.5",
    "incident",
]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """Its sets hold every route of the network."""
    folder = tmp_path_factory.mktemp("tiny")
    result = distroute.negotiate(write_tiny(folder / "in"), workers=0, equity_weight=0, max_detour=None)
    assert result.incentive_cost > 0
    return result, result.save(folder / "out", report=False)


def plain_figures(result, offers, capacity=1.0, beta=1.0):
    problem = result.problem
    costs = replace(problem.costs, capacity=problem.costs.capacity * capacity)
    users = SimpleNamespace(beta=beta * problem.users.beta, counts=problem.users.counts)
    changed = SimpleNamespace(routes=problem.routes, sites=problem.sites, costs=costs, users=users)
    plain = PlainModel(SimpleNamespace(problem=changed, link_flows=result.link_flows))
    time, paid, _ = plain.costs(offers)
    return 1 - time / plain.baseline[0], paid, plain.baseline[0]


def test_each_change_agrees_with_the_plain_model(tiny):
    result, folder = tiny
    offers = result.route_flows["incentive"].to_numpy()
    delay = result.link_flows.select(
        pl.col("baseline_flow") * (pl.col("baseline_time") - result.problem.costs.free_flow_time)
    )
    worst = np.arange(4) == delay.to_numpy().argmax()
    # By case: the plain model's arguments, and the factors on its payments and its travel time.
    worlds = {
        "scale x2": ((2 * offers, 1, 2), 1 / 2, 1),
        "demand x1.1": ((offers, 1 / 1.1), 1.1, 1.1),
        "beta x3 + capacity x0.9": ((offers, 0.9, 3), 1, 1),
        "incident": ((offers, np.where(worst, 0.5, 1)), 1, 1),
        "incident d x0.3": ((offers, np.array([1, 1, 1, 0.3])), 1, 1),
        "participation x0": ((0 * offers,), 1, 1),
    }
    table = distroute.stress(folder, list(worlds)).stress
    for row, (arguments, on_paid, on_time) in zip(table.rows(), worlds.values(), strict=True):
        saved, paid, total = plain_figures(result, *arguments)
        net = saved - on_paid * paid / 0.5 / (on_time * total)
        assert row[1:] == pytest.approx((saved, on_paid * paid, net), abs=1e-8), row[0]


def test_half_the_participants_are_one_of_each_pair_of_twins(tmp_path):
    users = pl.read_csv(write_tiny(tmp_path / "in") / "users.csv")
    twins = pl.concat([users, users.with_columns(pl.col("user_id") + "2")]).with_columns(
        participates=pl.int_range(8) < 4
    )
    half = distroute.negotiate(distroute.Scenario(tmp_path / "in", users=twins), workers=0, equity_weight=0)
    folder = half.save(tmp_path / "out", report=False)
    rows = distroute.stress(
        folder, ["participation x2 + participation x0.5", "participation x2", "participation x9"]
    ).stress
    assert half.incentive_cost > 0 and rows["incentive_cost"][0] == pytest.approx(half.incentive_cost)
    offers = (
        half.offers.group_by("route_id").agg(pl.col("incentive").max()).sort(pl.col("route_id").cast(int))
    )
    everyone = plain_figures(half, offers["incentive"].to_numpy())
    assert rows.row(1)[1:3] == pytest.approx(everyone[:2]) and rows.row(2)[1:] == rows.row(1)[1:]


def test_a_case_closes_its_sets_as_the_outside_check_does(data, tmp_path):
    result = distroute.negotiate(
        data / "networks/tntp/SiouxFalls", users=1500, route_method="shortest", max_rounds=25, workers=0
    )
    folder = result.save(tmp_path / "out", report=False)
    stressed = distroute.stress(folder, "scale x2", workers=0)
    settings = folder / "scenario/scenario.toml"
    scale = result.settings.logit_scale
    settings.write_text(settings.read_text().replace(f"logit_scale = {scale}", f"logit_scale = {2 * scale}"))
    command = [sys.executable, data / "tools/check_open_network.py", folder]
    outside = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    net = outside["open"]["share_saved_net_of_payments"]
    assert stressed.worst_share_saved_net == pytest.approx(net, abs=1e-8)
    assert abs(outside["own"]["share_saved_net_of_payments"] - net) > 1e-3


def test_the_command_writes_the_table_and_suggests_hedging_after_a_loss(tiny, run, tmp_path):
    done = run("stress", tiny[1], "--out", tmp_path / "all")
    table = pl.read_csv(tmp_path / "all/stress.csv")
    assert done.exit_code == 0 and table["case"].to_list() == DEFAULT
    assert table.columns == ["case", "share_saved", "incentive_cost", "share_saved_net"]
    assert (tmp_path / "all/report.html").read_text().count("<figure") == 1
    losing, safe = (run("stress", tiny[1], "--case", case).stdout for case in ("scale x40", "demand x1"))
    assert "0.5,2,4,40" in losing and "--hedge" in losing and "hedge" not in safe


def test_losses_among_vaguer_choosers_alone_get_a_hedge_on_that_side(tiny):
    assert distroute.stress(tiny[1], ["scale x0.01"]).suggested_hedge == (0.01,)


def test_a_hedge_that_the_offers_already_have_is_not_suggested_again(tmp_path, run):
    hedged = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0, equity_weight=0, hedge=(0.5, 2, 4))
    folder = hedged.save(tmp_path / "out", report=False)
    stressed = distroute.stress(folder, ["demand x0.1"])
    assert stressed.losing_cases and stressed.suggested_hedge is None
    said = " ".join(run("stress", folder, "--case", "demand x0.1").stdout.split())
    assert "already hedged" in said and "--hedge" not in said


def test_the_rows_are_the_same_on_ray_and_from_memory(tiny, ray_session):
    result, folder = tiny
    assert distroute.stress(result, workers=2).stress.equals(distroute.stress(folder, workers=0).stress)


@pytest.mark.parametrize("name", ["link-admm", "consensus-admm"])
def test_results_of_the_first_release_can_be_stressed(data, name):
    folder = data / "releases/9c9a50a/stored" / name
    stressed = distroute.stress(folder, ["scale x1", "scale x2"])
    assert stressed.converged and stressed.stress["share_saved_net"].n_unique() == 2
    assert stressed.stress["share_saved_net"][0] == pytest.approx(
        distroute.verify(folder).share_saved_net_open
    )


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("rain", "is no case"),
        ("scale", "is no case"),
        ("demand x-1", "give a factor"),
        ("incident z", "not a link"),
    ],
)
def test_a_bad_case_is_explained(tiny, case, message):
    with pytest.raises(InputError, match=message):
        distroute.stress(tiny[1], case)
