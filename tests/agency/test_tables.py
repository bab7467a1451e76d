"""A result's tables mean what they seem to."""

import polars as pl
import pytest

import distroute


def test_an_offer_times_its_paid_flow_is_what_the_users_are_paid(negotiated):
    by_user = negotiated.offers.group_by("route_id").agg(
        amount=pl.col("incentive").max(),
        spent=(pl.col("incentive") * pl.col("preference")).sum(),
        takers=pl.col("preference").filter(pl.col("incentive") > 0).sum(),
    )
    routes = negotiated.route_flows.select("route_id", "offer", routes_links="link_ids")
    paid = (
        negotiated.pair_offers.join(by_user, "route_id").join(routes, "route_id").filter(pl.col("amount") > 0)
    )
    assert paid["paid_flow"].sum() < 0.5 * paid["flow"].sum()
    for stated, true in [("offer", "amount"), ("payments", "spent"), ("paid_flow", "takers")]:
        assert paid[stated].to_list() == pytest.approx(paid[true].to_list())
    assert paid["incentive"] @ paid["paid_flow"] == pytest.approx(negotiated.incentive_cost)
    assert paid["link_ids"].equals(paid["routes_links"])


def test_total_flow_includes_background_flow(town, negotiated):
    background = town().table("links").numbers("background_flow")
    assigned = distroute.assign(town(), gap=1e-3, skims="none").link_flows
    for links, prefix in [(assigned, ""), (negotiated.link_flows, ""), (negotiated.link_flows, "baseline_")]:
        assert (links[f"{prefix}total_flow"] - links[f"{prefix}flow"]).to_numpy() == pytest.approx(background)


def test_verify_checks_the_added_columns(stored):
    assert distroute.verify(stored).valid
    path = stored / "pair_offers.csv"
    pl.read_csv(path).with_columns(paid_flow="flow").write_csv(path)
    assert "paid_flow" in distroute.verify(stored).failures[0]


@pytest.mark.parametrize("command", ["stress", "simulate"])
@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda offers: offers.with_columns(pl.col("incentive").round(1)), "in place of"),
        (lambda offers: offers.filter(pl.col("incentive") < 0.5), "was removed"),
    ],
)
def test_edited_offers_are_refused(stored, run, command, edit, cause):
    path = stored / "pair_offers.csv"
    edit(pl.read_csv(path)).write_csv(path)
    outcome = run(command, stored)
    assert outcome.exit_code == 2
    assert cause in outcome.stderr
    assert f"distroute evaluate {stored / 'scenario'} --offers {path}" in outcome.stderr


def test_offers_that_were_only_sorted_and_saved_again_are_accepted(stored):
    path = stored / "pair_offers.csv"
    pl.read_csv(path).sort("incentive").write_csv(path, float_precision=9, line_terminator="\r\n")
    assert distroute.stress(stored, "demand x1.1", workers=0).converged


TWO_ROADS = {"link_id": ["a", "b"], "from_node_id": [1, 1], "to_node_id": [2, 2], "free_flow_time": [3, 4]}


def _users(count, **columns):
    return {
        "user_id": range(count),
        "origin": [1] * count,
        "destination": [2] * count,
        "beta": [0.2] * count,
    } | columns


@pytest.mark.parametrize("column", ["weight", "WTPERFIN", "Expansion factor"])
def test_survey_weights_get_one_warning(column):
    scenario = distroute.Scenario(
        links=TWO_ROADS | {"capacity": [1, 1]}, users=_users(2, **{column: [3, 40]})
    )
    (warning,) = [text for text in distroute.negotiate(scenario, workers=0).warnings if column in text]
    assert "survey weight" in warning
    assert "add up to 43" in warning


@pytest.mark.parametrize("command", [distroute.assign, distroute.negotiate])
def test_the_factors_equal_edited_tables(command):
    def flows(capacity, volume, **factors):
        links = TWO_ROADS | {"capacity": [capacity] * 2, "background_flow": [5, 0]}
        return command(
            distroute.Scenario(links=links, demand={(1, 2): volume}), workers=0, **factors
        ).link_flows

    assert flows(20, 40, demand_factor=1.5, capacity_factor=0.75).equals(flows(15, 60))


def test_each_listed_user_stands_for_demand_factor_trips():
    def result(count, **factor):
        scenario = distroute.Scenario(links=TWO_ROADS | {"capacity": [8, 8]}, users=_users(count))
        return distroute.negotiate(scenario, workers=0, **factor)

    few = result(10, demand_factor=2)
    assert (few.users, few.demand_used) == (10, 20)
    assert few.link_flows["baseline_time"].to_list() == pytest.approx(
        result(20).link_flows["baseline_time"].to_list()
    )
