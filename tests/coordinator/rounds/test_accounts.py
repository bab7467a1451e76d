"""What a result says of time, bytes and each round's true objective."""

import json
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import distroute
from distroute import GroupParty, Hop, Message, Protocol
from tests.negotiation.samples import write_tiny

town = partial(distroute.negotiate, "examples/rivertown", users=300, workers=0)


def test_the_parts_of_a_round_add_up_and_the_profile_shows_every_actor(tmp_path, ray_session):
    result = town(workers=2, profile=True, max_rounds=20)
    parts = dict(result.seconds_per_round)
    assert parts.pop("total") == pytest.approx(sum(parts.values())) and min(parts.values()) >= 0
    events = json.loads((result.save(tmp_path, report=False) / "profile.json").read_text())["traceEvents"]
    names = {(e["pid"], e.get("tid")): e["args"]["name"] for e in events if e["ph"] == "M"}
    tracks = {}
    for event in (event for event in events if event["ph"] == "X"):
        tracks.setdefault((names[event["pid"], None], names[event["pid"], event["tid"]]), []).append(event)
    assert {("coordinator", "stages"), ("actor 1", "groups"), ("actor 2", "users")} <= tracks.keys()
    for track in tracks.values():
        assert all(0 <= a["ts"] <= a["ts"] + a["dur"] <= b["ts"] + 1 for a, b in pairwise(track))
    rounds = tracks["coordinator", "rounds"]
    assert [event["args"]["round"] for event in rounds] == result.history["round"].to_list()
    mean = np.mean([event["dur"] for event in rounds[1:]]) / 1e6
    assert mean == pytest.approx(result.seconds_per_round["total"], abs=2e-6)


def test_the_coordinators_bytes_include_the_surveys(tmp_path):
    result = town(max_rounds=3, trace=True, route_method="shortest")
    records = list(distroute.read_trace(result.save(tmp_path, report=False)))
    surveys = sum(record.get("kind") in ("Survey", "Census") for record in records)
    assert surveys and result.coordinator_bytes_per_round * 3 == pytest.approx(result.wire_bytes)


@pytest.mark.parametrize("protocol", ["link-admm", "Gossip"])
def test_a_perfect_radio_carries_the_bytes_that_are_counted_without_one(protocol, examples):
    run = partial(town, protocol=examples.get(protocol, protocol), max_rounds=5)
    assert run().bytes_per_user == pytest.approx(run(radio={}).bytes_per_user, rel=0.01)


def test_a_blocks_message_counts_as_its_groups_own_would_on_a_channel():
    class Rows(Message):
        offer: np.ndarray

    class Group(GroupParty):
        def start_round(self):
            self.send("coordinator", Rows(self.offer))

    class OnChannel(Group):
        def __init__(self, number, settings, block):
            super().__init__(number, settings, block)
            self.add_channel("up", Hop("groups", "coordinator", 0, 1), block.pairs)

        def start_round(self):
            self.channels["up"].carry(self.round, {"offer": self.offer})

    class Whole(Protocol):
        messages = (Rows,)
        group = Group

    class Apart(Whole):
        group = OnChannel
        emulates_radio = True

    whole, apart = (
        town(protocol=kind).traffic.filter(stage="round").row(0, named=True) for kind in (Whole, Apart)
    )
    assert whole["messages"] == apart["messages"] > 50
    assert whole["bytes"] == apart["bytes"]


@pytest.mark.parametrize("protocol", ["link-admm", "Gossip"])
def test_the_true_objective_is_that_of_the_rounds_offers_and_changes_nothing(protocol, examples):
    settings = {"radio": {"loss": 0.2}, "budget": 5, "route_method": "shortest", "max_rounds": 6}
    run = partial(town, protocol=examples.get(protocol, protocol), **settings)
    plain, measured = run(), run(true_objective=True)
    assert measured.history.drop("true_objective").equals(plain.history)
    assert measured.traffic.equals(plain.traffic) and measured.offers.equals(plain.offers)
    assert measured.history["true_objective"][-1] == pytest.approx(plain.objective, abs=1e-5)


def test_the_true_objective_of_personal_offers_includes_what_envy_costs(tmp_path):
    result = distroute.negotiate(
        write_tiny(tmp_path), protocol="consensus-admm", true_objective=True, max_rounds=20, workers=0
    )
    best = result.history["published_objective"].arg_min()
    assert result.history["true_objective"][best] == pytest.approx(result.objective, abs=1e-7)


def test_the_platforms_estimate_pays_only_those_who_take_part(examples):
    result = town(protocol=examples["Gossip"], participation=0.5, tolerance=1e-3)
    error = result.history["objective"][-1] - result.objective
    assert abs(error) < 0.05 * (result.baseline_objective - result.objective)
