"""A radio technology under each protocol and programme, on any hosts, and across a resume."""

from functools import partial

import pytest

import distroute
from coordinator.rounds.hosting import placement
from tests.coordinator.rounds.runs import interrupted, same
from tests.negotiation.radio.samples import over_radio, two_roads
from tests.negotiation.samples import check_offers

ROUGH = {"technology": "802.11p", "leave": 0.1, "join": 0.1, "churn_rounds": 6, "silent_rsu": 1}
ROUGH |= {"silent_from": 2, "silent_rounds": 3, "background_load": 0.675, "deadline": 1.7}
demo = partial(distroute.demo, workers=0, users=500, rsus=30, radio={"technology": "802.11p"})


def gain(result):
    return result.baseline_objective - result.objective


def alike(one, other):
    return same(one, other) and one.cells.equals(other.cells) and one.share_heard == other.share_heard


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "MarginalPrices"},
        {"protocol": "Gossip"},
        {"behaviour": "Misreporting"},
        {"behaviour": "Inertia"},
        {"participation": 0.4, "hedge": [2]},
        {"budget": 5, "privacy_epsilon": 2, "privacy_seed": 0},
    ],
    ids=str,
)
def test_offers_are_valid_and_close_to_those_without_a_radio(settings, examples, tmp_path):
    named = {key: examples[name] for key, name in settings.items() if key in ("protocol", "behaviour")}
    plain, result = demo(**settings | named, radio=None), demo(**settings | named)
    assert result.converged and result.airtime_seconds > 0
    assert gain(result) == pytest.approx(gain(plain), rel=0.05)
    assert distroute.verify(result.save(tmp_path, report=False)).valid


def test_consensus_admm_sends_each_users_own_frames(data, tmp_path):
    scenario = two_roads([(0, 0), (150, 0), (250, 0), (5000, 0)])
    plain = distroute.negotiate(scenario, workers=0, value_of_time=2, protocol="consensus-admm")
    result = over_radio(scenario, protocol="consensus-admm")
    assert result.converged and result.frames_per_user > result.rounds
    assert result.published_objective == pytest.approx(plain.published_objective, abs=1e-3)
    assert result.cells["lost"][0] > 0 and result.fallback_airtime_seconds > 0
    folder = result.save(tmp_path, report=False)
    assert distroute.verify(folder).valid and check_offers(data, folder / "scenario", folder)["valid"]


@pytest.mark.parametrize("protocol", ["link-admm", "Gossip", "consensus-admm"])
def test_the_same_bytes_on_any_workers_and_after_a_resume(protocol, examples, tmp_path, ray_session):
    users = 40 if protocol == "consensus-admm" else 1500
    run = partial(demo, radio=ROUGH, protocol=examples.get(protocol, protocol), users=users, max_rounds=7)
    calm = run()
    assert calm.cells["late"].sum() > 0
    assert alike(run(workers=2), calm)
    resumed, _ = interrupted(run, lambda _, at: at.get("round") == 4, checkpoint=tmp_path)
    assert alike(resumed, calm) and resumed.simulated_seconds == calm.simulated_seconds


def test_a_pair_that_is_split_over_hosts_shares_one_broadcast_and_one_channel(monkeypatch, spread_over):
    radio = {"answers": "always", "deadline": 0.2, "fallback": "none"}
    run = partial(over_radio, two_roads([(0, 0)] * 400), radio, max_rounds=12)
    whole = run()
    monkeypatch.setattr(placement, "SHARD_USERS", 90)
    split = run()
    spread_over(3)
    assert alike(run(), split)
    for party in ("users", "rsus"):
        sent = [result.traffic.filter(party=party, stage="round")["messages"] for result in (whole, split)]
        assert sent[0].median() == sent[1].median()
