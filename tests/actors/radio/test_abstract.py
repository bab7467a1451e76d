import json
from collections import Counter

import numpy as np
import pytest

import distroute
from actors.messages import encode_record
from actors.radio.channel import Channel
from actors.radio.hops import Hop
from distroute.negotiation.settings import RadioSettings
from tests.negotiation.samples import check_offers, random_scenario, write_tiny

ROUGH = {"loss": 0.1, "jitter": 0.01, "duplication": 0.1, "reordering": 0.1}
HOP = Hop("users", "groups", 0, 4)


def negotiate(radio=None, **settings):
    scenario = random_scenario(1, users=200)
    # The bound on detours would leave these pairs almost no choice.
    settings |= {"value_of_time": 2, "rsus": 4, "max_detour": None}
    return distroute.negotiate(scenario, workers=0, radio=radio, **settings)


def gain(result):
    return result.baseline_objective - result.objective


def test_a_perfect_radio_changes_nothing():
    plain, emulated = negotiate(), negotiate({})
    assert plain.offers.equals(emulated.offers)
    assert plain.traffic.equals(emulated.traffic)
    assert plain.simulated_seconds is None
    assert emulated.simulated_seconds - emulated.survey_seconds == pytest.approx(emulated.rounds * 4 * 0.005)


@pytest.mark.parametrize(
    "radio", [ROUGH, {"loss": 0.4}, {"latency": 0.03}, {"silent_rsu": 2, "silent_rounds": 90}]
)
def test_rounds_go_on_from_stale_values(radio):
    plain, rough = negotiate(), negotiate(radio)
    assert rough.converged
    assert gain(rough) > 0.99 * gain(plain)
    assert rough.rounds > max(plain.rounds, radio.get("silent_rounds", 0))
    assert rough.simulated_seconds - rough.survey_seconds <= rough.rounds * 0.1 + 1e-9


def test_the_seed_decides_the_run():
    first, again, other = negotiate(ROUGH), negotiate(ROUGH), negotiate(ROUGH, seed=1)
    assert first.traffic.equals(again.traffic)
    assert not first.traffic.equals(other.traffic)
    assert min(first.refused_messages["duplicate"], first.refused_messages["stale"]) > 0


def test_offers_are_valid_and_good_for_the_users_who_remain(data, tmp_path):
    result = negotiate({"loss": 0.2, "leave": 0.6, "join": 0.2})
    folder = result.save(tmp_path)
    assert result.users == 80
    assert check_offers(data, folder / "scenario", folder)["valid"]
    assert distroute.verify(folder).valid
    assert gain(result) > 0.95 * gain(distroute.negotiate(folder / "scenario", workers=0, radio=None)) > 0


def test_a_pair_may_lose_all_its_users(tmp_path):
    result = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0, radio={"leave": 0.75})
    assert (result.users, result.pairs) == (1, 1)
    assert distroute.verify(result.save(tmp_path / "out")).valid


def test_a_channel_has_the_stated_rates_and_never_goes_back_in_time():
    agents, rounds = 2000, 30
    channel = Channel(RadioSettings(loss=0.2, jitter=0.02, duplication=0.1), 0, HOP, np.arange(agents))
    channel.reset(0, {"sent": np.zeros(agents)})
    counts = Counter()
    for round in range(1, rounds + 1):
        before = channel.held["sent"].copy()
        fresh = channel.carry(round, {"sent": np.full(agents, float(round))})
        assert (fresh == (channel.held["sent"] > before)).all()
        assert (channel.held["sent"] >= before).all()
        (counted,) = channel.take_counters()
        counts.update(
            {name: getattr(counted, name) / (agents * rounds) for name in ("lost", "late", "duplicate")}
        )
    expected = {"lost": 0.2, "late": 0.8 * np.exp(-(0.025 - 0.005) / 0.02), "duplicate": 0.08}
    assert dict(counts) == pytest.approx(expected, abs=0.007)


def test_bytes_are_those_of_each_agents_encoded_message():
    owner, values = np.array([0, 0, 0, 1, 2, 2]), np.arange(6.0)
    channel = Channel(None, 0, HOP, np.arange(3), {"value": owner})
    channel.carry(200, {"value": values})
    each = [
        encode_record("users", 2**31 + agent, 200, 200, {"value": values[owner == agent]})
        for agent in range(3)
    ]
    assert channel.take_counters()[0].bytes == sum(map(len, each))


def test_users_send_neither_alpha_nor_beta(tmp_path):
    result = negotiate(ROUGH, trace=True, max_rounds=20)
    records = list(distroute.read_trace(result.save(tmp_path)))
    sent = [
        record for record in records if record["record"] == "message" and record["sender"].startswith("users")
    ]
    assert {record["kind"] for record in sent} == {"Census", "Response"}
    assert {name for record in sent for name in record["body"]} == {"sums", "surplus", "answered"}
    private = np.r_[result.problem.users.alpha, result.problem.users.beta]
    assert not any(np.isin(values, private).any() for record in sent for values in record["body"].values())
    lost = sum(record["lost"].sum() for record in records if record["record"] == "fates")
    assert lost == result.traffic.filter(stage="round")["lost"].sum() > 0
    assert (
        json.loads((tmp_path / "summary.json").read_text())["traffic_by_party"]["users"]["bytes_per_round"]
        > 0
    )
