"""Airtime, loss and what the operator learns, under a technology."""

import numpy as np
import polars as pl
import pytest

import distroute
from actors.radio import encoding
from coordinator.rounds.messaging.airtime import CellAccounts
from tests.negotiation.radio.samples import PERFECT, over_radio, two_roads

DISTANCES = [0, 100, 200, 250, 300, 400]
PUBLISHED = {
    ("802.11p", 0.10): [0.983, 0.963, 0.852, 0.628, 0.297, 0.019],
    ("802.11p", 0.24): [0.960, 0.910, 0.702, 0.482, 0.215, 0.014],
    ("802.11p", 0.44): [0.919, 0.811, 0.481, 0.281, 0.114, 0.006],
    ("802.11p", 0.78): [0.809, 0.524, 0.130, 0.048, 0.014, 0.000],
    ("c-v2x", 0.23): [0.991, 0.980, 0.968, 0.948, 0.916, 0.715],
    ("c-v2x", 0.62): [0.986, 0.924, 0.844, 0.760, 0.673, 0.451],
}
ALWAYS = {"answers": "always"}


def gain(result):
    return result.baseline_objective - result.objective


def in_rounds(result, party):
    return result.traffic.filter(party=party, stage="round")


@pytest.mark.parametrize("background", [0, 0.34])
def test_a_round_lasts_its_airtime_over_the_busy_ratio_that_is_left(background):
    result = over_radio(two_roads([(0, 0)] * 100, delivery=PERFECT), ALWAYS | {"background_load": background})
    # An answer has 19 bytes, and takes 184 µs. The broadcast has 13 bytes and 100 bits, and takes 192 µs.
    expected = 4 * 0.005 + (100 * 184e-6 + 192e-6) / (0.68 - background)
    assert result.history["simulated_seconds"].median() == pytest.approx(expected)
    assert in_rounds(result, "users")["bytes"].median() == 100 * 19
    (cell,) = result.cells.to_dicts()
    assert result.airtime_seconds == pytest.approx(184e-6 * cell["frames_up"] + 192e-6 * cell["frames_down"])


@pytest.mark.parametrize(
    ("radio", "seconds"),
    [
        ({}, 176e-6 / 0.68 + 0.025),  # 25 ms between a vehicle's frames
        # The broadcast has 596 bytes in 100 symbols, and an answer 601 in 101. A vehicle has 3% of the time.
        ({"signature_bytes": 500}, 840e-6 / 0.68 + 848e-6 / 0.03),
        ({"technology": "c-v2x"}, 3 * 250e-6 / 0.68 + 2 * 0.1),
        ({"technology": "c-v2x", "selection_window": 0.02, "signature_bytes": 100}, 3 * 500e-6 / 0.68 + 0.04),
    ],
    ids=str,
)
def test_a_round_waits_for_access_to_the_channel(radio, seconds):
    result = over_radio(two_roads([(0, 0)] * 2, delivery=PERFECT), ALWAYS | {"latency": 0} | radio)
    assert result.history["simulated_seconds"].median() == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("radio", "warning"),
    [
        ({"technology": "abstract", "latency": 0.03}, "multiplies the rounds; give a deadline above 0.12"),
        ({"technology": "abstract", "jitter": 0.05}, "most delays are above the 0.025 s"),
        ({"technology": "c-v2x", "deadline": 0.1}, "too short for the access delay of c-v2x"),
        ({"deadline": 0.1}, "can overrun it; give at least 0.12"),
        ({"technology": "abstract", "latency": 0.025}, None),
    ],
    ids=str,
)
def test_a_delay_above_a_hops_share_of_the_deadline_is_warned_of(radio, warning):
    warnings = over_radio(two_roads([(0, 0)] * 2), radio, max_rounds=2).warnings
    of_delays = " ".join(text for text in warnings if "radio.deadline" in text)
    assert warning in of_delays if warning else not of_delays


def test_the_fallback_takes_100_to_200_ms_each_way():
    result = over_radio(two_roads([(5000, 0)] * 10), ALWAYS | {"latency": 0})
    assert result.history["simulated_seconds"].is_between(0.2, 0.401).all()
    assert result.airtime_seconds == 0 < result.fallback_airtime_seconds


def test_accounts_are_of_the_bytes_that_are_encoded():
    shares, weights = np.tile([0.25, 0.75], (100, 1, 1)), np.ones((100, 1))
    raw = encoding.encode_answers(
        np.arange(100), np.zeros(100), 1, encoding.Answers(shares, weights, weights)
    )
    assert (encoding.decode_answers(raw, 1, 2).shares == shares).all()
    result = over_radio(two_roads([(0, 0)] * 100, delivery=PERFECT))
    assert result.traffic_by_party["users"]["bytes"] == len(raw)
    assert (result.frames_per_user, result.share_heard) == (1, 1)


@pytest.mark.parametrize(("technology", "load"), PUBLISHED)
def test_the_delivered_share_is_the_tables_at_each_distance_and_load(technology, load, monkeypatch):
    """The load is held, since congestion control would not let it reach that of the last row."""
    held = property(lambda _: np.full(len(DISTANCES), load).tobytes(), lambda *_: None)
    monkeypatch.setattr(CellAccounts, "load", held, raising=False)
    rsus = [(1000 * number, 0) for number in range(len(DISTANCES))]
    users = np.repeat([(x, distance) for (x, _), distance in zip(rsus, DISTANCES, strict=True)], 2000, axis=0)
    radio = ALWAYS | {"technology": technology, "range": 400}
    cells, wanted = over_radio(two_roads(users, rsus), radio).cells, np.array(PUBLISHED[technology, load])
    listening = cells["broadcasts_heard"] + cells["broadcasts_missed"]
    assert listening.min() > 20_000
    for lost, sent in ((cells["broadcasts_missed"], listening), (cells["lost"], cells["frames_up"])):
        lost, sent = lost.to_numpy(), sent.to_numpy()
        assert (np.abs(sent - lost - wanted * sent) <= 4 * np.sqrt(sent * wanted * (1 - wanted))).all()


def test_loss_follows_the_cells_own_load():
    def delivered(users, **radio):
        result = over_radio(two_roads([(200, 0)] * users), ALWAYS | {"latency": 1} | radio)
        sent = in_rounds(result, "users")
        return 1 - sent["lost"].sum() / sent["messages"].sum()

    assert delivered(500) == pytest.approx(0.852, abs=0.02)
    assert delivered(500, background_load=0.42) == pytest.approx(0.481, abs=0.03)
    assert delivered(5000, latency=0) == pytest.approx(
        np.interp(0.68, [0.44, 0.78], [0.481, 0.130]), abs=0.02
    )


@pytest.mark.parametrize("technology", ["802.11p", "c-v2x"])
def test_what_does_not_fit_before_the_deadline_is_late(technology):
    radio = ALWAYS | {"technology": technology, "deadline": 0.2, "background_load": 0.2, "fallback": "none"}
    result = over_radio(two_roads([(0, 0)] * 400, delivery=PERFECT), radio)
    # Under C-V2X the selection window takes half of the hop.
    room = (0.2 / 4 - 0.005) * (0.68 - 0.2) // {"802.11p": 184e-6, "c-v2x": 2 * 250e-6}[technology]
    sent = in_rounds(result, "users")
    assert (sent["messages"].median(), sent["late"].median()) == (room, 400 - room)
    assert result.history["simulated_seconds"].max() <= 0.2
    assert result.airtime_seconds <= (0.68 - 0.2) * result.simulated_seconds
    assert result.max_busy_ratio <= 0.68
    assert any("were late" in warning for warning in result.warnings)


def test_on_change_saves_airtime_and_keeps_the_gain_on_the_demo():
    perfect = distroute.demo(workers=0)
    on_change, always = (
        distroute.demo(workers=0, rsus=150, radio={"technology": "802.11p"} | radio) for radio in ({}, ALWAYS)
    )
    assert on_change.airtime_seconds <= always.airtime_seconds / 5
    assert gain(on_change) >= 0.95 * gain(perfect)
    assert on_change.share_saved_net >= 0.95 * perfect.share_saved_net
    for result in (on_change, always):
        assert result.cells["airtime_seconds"].max() <= 0.68 * result.simulated_seconds


def test_with_no_one_in_range_and_no_fallback_the_offers_are_zero(tmp_path):
    result = over_radio(two_roads([(5000, 0)] * 10), {"fallback": "none"})
    assert set(result.offers["incentive"]) == set(result.pair_offers["incentive"]) == {0}
    assert any("No user is within the range" in warning for warning in result.warnings)
    assert distroute.verify(result.save(tmp_path)).valid


@pytest.mark.parametrize("technology", ["abstract", "802.11p"])
def test_with_99_percent_loss_the_run_is_worse_and_longer(technology):
    scenario = two_roads([(0, 0)] * 100, betas=np.linspace(0.3, 0.9, 100))
    clear, lossy = (
        over_radio(scenario, {"technology": technology, "loss": loss}, max_rounds=60) for loss in (0, 0.99)
    )
    assert clear.converged and not lossy.converged
    assert gain(lossy) < 0.95 * gain(clear)
    assert technology == "abstract" or any("were heard" in warning for warning in lossy.warnings)


@pytest.mark.parametrize("radio", [{"fallback": "none"}, {"range": 6000}])
def test_the_betas_of_those_who_are_never_heard_do_not_shape_the_offers(radio):
    users, table = (
        [(0, 0)] * 20 + [(5000, 0)] * 20,
        {"load": [0] * 2, "distance": [0, 4000], "delivered": [1, 0]},
    )

    def run(near, far):
        betas = np.repeat([near, far], 20)
        return over_radio(two_roads(users, betas=betas, delivery=table), radio, route_method="shortest")

    first, far_changed, near_changed = run(0.2, 0.2), run(0.2, 0.4), run(0.4, 0.2)
    offers = [result.pair_offers["incentive"].to_list() for result in (first, far_changed, near_changed)]
    assert offers[0] == offers[1] != offers[2]
    assert first.travel_time != far_changed.travel_time


def test_those_who_do_not_take_part_are_silent():
    radio = {"technology": "cellular"}
    result = distroute.demo(workers=0, users=400, participation=0.25, radio=radio, max_rounds=3)
    assert result.traffic_by_party["users"]["messages"] <= result.problem.users.participates.sum()


def test_a_silent_rsu_silences_its_cell(tmp_path):
    radio = ALWAYS | {"silent_rsu": 2, "silent_from": 3, "silent_rounds": 5}
    scenario = two_roads([(0, 0)] * 30 + [(1000, 0)] * 20, [(0, 0), (1000, 0)], delivery=PERFECT)
    sent = in_rounds(over_radio(scenario, radio), "users").filter(pl.col("round") <= 9)
    assert sent["messages"].to_list() == [50] * 2 + [30] * 5 + [50] * 2


def test_a_user_who_joins_is_heard_when_it_comes():
    result = over_radio(two_roads([(0, 0)] * 100, delivery=PERFECT), {"join": 0.4, "churn_rounds": 5})
    assert result.converged and (result.frames_per_user, result.share_heard) == (1, 1)
    assert in_rounds(result, "users")["messages"].sum() == 40
