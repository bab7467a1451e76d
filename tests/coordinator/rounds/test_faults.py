"""The simulated clock, the quorum, and parties that are slow or lie."""

from functools import partial

import numpy as np
import pytest
from scipy.special import logsumexp

import distroute
from actors.radio.barrier import Barrier
from actors.radio.channel import Channel
from actors.radio.hops import Clock, Hop
from distroute import GroupParty, InputError, Message, Protocol, RsuParty
from distroute.negotiation.settings import RadioSettings
from tests.coordinator.rounds.runs import interrupted, same

town = partial(distroute.negotiate, "examples/rivertown", users=300, rsus=10, workers=0)
SLOW = {"slow_share": 0.1, "slow_seconds": 0.1}


class Stamp(Message):
    sent: float
    one: float
    count: int


def stamps(**settings):
    """Each RSU sends its time to the first group. Returns the result, and what arrived, round by round."""
    seen = []

    class Rsu(RsuParty):
        def start_round(self):
            self.send("groups/1", Stamp(self.now, 1.0, self.round))

    class Group(GroupParty):
        def receive(self, message):
            seen.append((self.round, int(message.sender[5:]), self.now - message.sent, message))

    class Stamps(Protocol):
        messages = (Stamp,)
        group = Group
        rsu = Rsu

        def has_converged(self, report):
            return False

    return town(protocol=Stamps, route_method="shortest", max_rounds=40, **settings), seen


def test_without_a_quorum_every_hop_waits_for_the_slow():
    result, seen = stamps(faults=SLOW)
    assert len(result.slow_rsus) == 1 and "Faults were injected" in result.warnings[-1]
    assert [age for _, _, age, _ in seen] == pytest.approx([0.105] * 400)
    assert all(message.count == round for round, _, _, message in seen)
    assert result.history["clock_seconds"].diff()[1:].to_list() == pytest.approx([0.105] * 39)


def test_under_a_quorum_a_slow_message_is_used_once_its_time_has_passed():
    result, seen = stamps(faults={"slow_share": 0.1, "slow_seconds": 0.0225}, quorum=0.85)
    assert result.history["simulated_seconds"][1:].to_list() == pytest.approx([0.005] * 39)
    for round, rsu, _, message in seen[100:]:
        assert round - message.count == (5 if rsu in result.slow_rsus else 0)
    # Nine of ten are too few for this one.
    assert stamps(faults=SLOW, quorum=0.95)[0].history["simulated_seconds"][-1] == pytest.approx(0.105)


def test_a_lying_rsu_multiplies_its_real_numbers():
    result, seen = stamps(faults={"lying_share": 0.2, "lying_factor": 3})
    assert len(result.lying_rsus) == 2 and result.simulated_seconds is None
    for round, rsu, _, message in seen:
        assert (message.one, message.count) == (3.0 if rsu in result.lying_rsus else 1.0, round)


@pytest.mark.parametrize("seed", range(3))
def test_channels_end_a_hop_together_and_hold_the_newest_that_has_arrived(seed):
    """Against a list of all messages with their times of arrival."""
    radio = RadioSettings(loss=0.05, jitter=0.01, deadline=10)
    hop = Hop("groups", "coordinator", 3, 4)
    channels = [Channel(radio, seed, hop, agents) for agents in np.split(np.arange(50), [20])]
    for channel in channels:
        channel.slowness = 0.1 * (channel.agents % 25 == 0)
        channel.reset(0, {"round": np.zeros(len(channel.agents))})
    barrier = Barrier(radio, seed, 0.7, [channel.senders() for channel in channels])
    arrivals, now = [], 0.0
    for round in range(1, 30):
        for channel in channels:
            channel.barrier, channel.clock = barrier, Clock(1, round, round, round, now=now)
            channel.carry(round, {"round": np.full(len(channel.agents), float(round))})
        counted = [channel.take_counters()[0] for channel in channels]
        delay = np.concatenate([np.where(c.by_agent["lost"], np.inf, c.by_agent["delay"]) for c in counted])
        assert max(c.wait for c in counted) == np.sort(delay)[34]
        arrivals.append(now + delay)
        now += np.sort(delay)[34]
        newest = (np.arange(1, round + 1)[:, None] * (np.array(arrivals) <= now)).max(axis=0)
        assert np.concatenate([channel.held["round"] for channel in channels]).tolist() == newest.tolist()


def test_link_admm_keeps_its_gain_under_a_quorum():
    calm, waiting, hurried = town(), town(faults=SLOW), town(faults=SLOW, quorum=0.85)
    assert waiting.objective == pytest.approx(calm.objective, abs=1e-9)
    assert hurried.converged and hurried.share_saved_net > 0.97 * calm.share_saved_net
    assert hurried.history["simulated_seconds"].max() < 0.2 * waiting.history["simulated_seconds"].min()
    assert hurried.traffic["late"].sum() > 0 == waiting.traffic["late"].sum()


@pytest.mark.parametrize("protocol", ["link-admm", "Gossip"])
def test_faults_are_the_same_on_any_hosts_and_after_a_resume(protocol, examples, spread_over, tmp_path):
    faults = {"slow_share": 0.1, "slow_seconds": 0.03, "lying_share": 0.1, "lying_factor": 1.2}
    settings = {"faults": faults, "quorum": 0.8, "radio": {"loss": 0.05, "jitter": 0.003}, "max_rounds": 8}
    run = partial(town, protocol=examples.get(protocol, protocol), users=100, true_objective=True, **settings)
    whole = run()
    assert distroute.verify(whole.save(tmp_path / "out", report=False)).valid
    resumed, _ = interrupted(run, lambda _, at: at.get("round") == 5, checkpoint=tmp_path / "kept")
    spread_over(3)
    assert same(resumed, whole) and same(run(), whole)


def test_no_protocol_has_converged_while_an_rsu_is_silent(examples):
    radio = {"silent_rsu": 2, "silent_from": 5, "silent_rounds": 1000}
    result = town(protocol=examples["Gossip"], radio=radio, tolerance=1e-2, max_rounds=40)
    assert result.status == "max_rounds" and any("still silent" in text for text in result.warnings)
    back = town(protocol=examples["Gossip"], radio=radio | {"silent_rounds": 20}, tolerance=1e-2)
    assert back.converged and back.rounds >= 34


def test_gains_by_label_follow_from_the_users_tables(examples):
    result = town(behaviour=examples["Misreporting"], max_rounds=10)
    gains, users = result.label_gains, result.problem.users
    assert gains["label"].to_list() == ["honest", "liar"] and gains["users"].sum() == 300
    assert gains["users"].dot(gains["incentive"]) == pytest.approx(result.incentive_cost)
    rows = result.offers.join(result.route_flows, on="route_id", maintain_order="left")
    scale, total = result.settings.logit_scale, 0.0
    for beta, own in zip(users.beta, rows.partition_by("user_id", maintain_order=True), strict=True):
        total += logsumexp(scale * (own["incentive"] - beta * own["time"]).to_numpy())
        total -= logsumexp(-scale * beta * own["baseline_time"].to_numpy())
    assert gains["users"].dot(gains["gain"]) == pytest.approx(total / scale)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"faults": {"slow_seconds": 1}}, "affects no one without slow_share"),
        ({"faults": {"slow_shar": 0.1}}, "did you mean 'slow_share'"),
        ({"quorum": 0}, "quorum = 0"),
        ({"quorum": 0.5, "radio": {"latency": 0}}, "no time would pass"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        town(**settings)
