"""The radio, checkpoints and Ray."""

import pytest

from tests.negotiation.samples import random_scenario, write_tiny
from tests.negotiation.solvers.consensus_admm.oracle import negotiate

SCENARIO = random_scenario(0, users=16)
ROUGH = {"loss": 0.1, "jitter": 0.02, "duplication": 0.1, "reordering": 0.1, "leave": 0.25, "join": 0.25}
ROUGH |= {"churn_rounds": 8, "silent_rsu": 1, "silent_from": 3, "silent_rounds": 4}


def same(one, other):
    return all(one.tables[name].equals(other.tables[name]) for name in ("offers", "rounds", "traffic"))


def test_a_perfect_radio_changes_nothing():
    none, perfect = (negotiate(SCENARIO, max_rounds=25, radio=radio) for radio in (None, {}))
    assert perfect.offers.equals(none.offers)
    assert perfect.traffic.equals(none.traffic)
    assert perfect.simulated_seconds - perfect.survey_seconds == pytest.approx(25 * 2 * 0.005)


def test_a_rough_radio_ends_where_the_users_who_remain_would_have(tmp_path):
    settings = {"routes": 2, "rsus": 1, "equity_weight": 2, "tolerance": 3e-3}
    rough = negotiate(SCENARIO, radio=ROUGH, **settings)
    clean = negotiate(rough.save(tmp_path) / "scenario", radio=None, **settings)
    gain = clean.baseline_published_objective - clean.published_objective
    assert (rough.status, rough.users) == ("converged", 12)
    assert rough.baseline_published_objective == pytest.approx(clean.baseline_published_objective)
    assert rough.published_objective == pytest.approx(clean.published_objective, abs=0.02 * gain)
    assert rough.refused_messages["duplicate"] and rough.refused_messages["stale"]
    assert all(sent["lost"] and sent["late"] for sent in rough.traffic_by_party.values())
    assert rough.traffic.filter(party="rsus", stage="round")["messages"][:8].to_list() == [
        2,
        2,
        0,
        0,
        0,
        0,
        2,
        2,
    ]
    assert rough.traffic.filter(party="users", stage="round")["messages"][-1] == 12


def test_there_is_no_agreement_while_a_site_is_silent(tmp_path):
    radio = {"silent_rsu": 1, "silent_from": 1, "silent_rounds": 90}
    heard, silent = (negotiate(write_tiny(tmp_path), tolerance=1, radio=r) for r in (None, radio))
    assert heard.rounds < 90 < silent.rounds


@pytest.mark.parametrize("radio", [None, ROUGH])
def test_a_resumed_run_equals_an_unbroken_one(radio, tmp_path):
    def interrupt(stage, start=0, round=0, **figures):
        if (start, round) == (2, 6):
            raise KeyboardInterrupt

    settings = {"radio": radio, "rsus": 1, "starts": 2, "max_rounds": 12}
    with pytest.raises(KeyboardInterrupt):
        negotiate(SCENARIO, checkpoint=tmp_path, checkpoint_seconds=0, progress=interrupt, **settings)
    rounds = []
    resumed = negotiate(
        SCENARIO,
        checkpoint=tmp_path,
        resume=True,
        progress=lambda _, **f: rounds.append(f.get("round")),
        **settings,
    )
    assert list(filter(None, rounds)) == list(range(6, 13))
    assert same(resumed, negotiate(SCENARIO, **settings))


@pytest.mark.parametrize(("workers", "placement"), [(2, "packed"), (1, "separate")])
def test_ray_gives_the_same_bytes(workers, placement, ray_session):
    scenario, settings = random_scenario(5, users=300), {"radio": ROUGH, "rsus": 1, "max_rounds": 12}
    assert same(
        negotiate(scenario, workers=workers, placement=placement, **settings), negotiate(scenario, **settings)
    )
