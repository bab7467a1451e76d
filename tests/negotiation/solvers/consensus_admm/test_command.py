import json

import numpy as np
import pytest

import distroute
from distroute.errors import InputError
from distroute.negotiation.evaluation.audit import TOLERANCE
from distroute.negotiation.solvers.consensus_admm.admission import estimate_memory
from distroute.negotiation.storage.trace import read_trace
from tests.negotiation.samples import TINY, check_offers, random_scenario, write_tiny
from tests.negotiation.solvers.consensus_admm.oracle import Published, least_on_rows, negotiate


def preferences(result):
    return result.offers["preference"].to_numpy()


def test_the_parties_reach_what_a_central_solver_does(tmp_path):
    result = negotiate(write_tiny(tmp_path), equity_weight=0.5)
    plain = Published(result.problem)
    best = 1 / (plain.rows.sum(axis=1) @ plain.rows)
    for sharpness in (5, 500):
        best = least_on_rows(lambda f, k=sharpness: plain.objective(f, result, k), best, plain.rows, 0.001)
    gain = result.baseline_published_objective - plain.objective(best, result)
    assert result.converged
    assert gain > 0.01
    assert result.published_objective == pytest.approx(plain.objective(best, result), abs=0.01 * gain)
    assert result.history["sharpness"][[0, -1]].to_list() == [5, 500]


def test_the_published_objective_is_that_of_the_preferences_and_the_floor_holds(tmp_path):
    lone = TINY["users"].replace("bo,1,3,2,0.22\n", "")
    result = negotiate(write_tiny(tmp_path, users=lone), floor=0.3, max_rounds=30, max_detour=None)
    assert result.published_objective == pytest.approx(
        Published(result.problem).objective(preferences(result), result)
    )
    assert result.unsettled_objective == pytest.approx(result.objective)
    assert preferences(result).min() == 0.3
    assert result.local_copies == estimate_memory(result.problem, emulated=False)[0]


def test_the_command_writes_offers_that_verify_and_warns_if_they_do_harm(tmp_path, run):
    flags = "--protocol consensus-admm --workers 0 --max-rounds 20 --floor 0.3 --value-of-time 0.01"
    outcome = run(
        "negotiate",
        write_tiny(tmp_path / "in"),
        "--out",
        tmp_path / "out",
        "--trace",
        "--json",
        *flags.split(),
    )
    summary = json.loads(outcome.stdout)
    assert (outcome.exit_code, summary["status"]) == (4, "max_rounds")
    assert summary["objective"] > summary["baseline_objective"]
    assert any("worse than" in warning for warning in summary["warnings"])
    assert distroute.verify(tmp_path / "out").valid
    assert "published objective" in (tmp_path / "out/report.html").read_text()
    kinds = {record.get("kind") for record in read_trace(tmp_path / "out")}
    assert kinds == {"Survey", "Census", "FirstPreferences", "Preferences", "CopySums"}
    per_round = {party: sent["messages_per_round"] for party, sent in summary["traffic_by_party"].items()}
    assert per_round == {"users": 4, "groups": 3, "rsus": 1, "coordinator": 8}


def test_the_remainder_is_spread_only_where_it_is_positive(tmp_path):
    users = "user_id,origin,destination,alpha,beta\nann,1,3,9,0.15\nbo,1,3,20,0.22\ndi,1,2,0,0.9\n"
    scenario = write_tiny(tmp_path, users=users)
    plain, spread = (negotiate(scenario, max_rounds=20, spread_remainder=on) for on in (False, True))
    extra = (spread.offers["incentive"] - plain.offers["incentive"]).to_numpy()
    theirs = (plain.offers["user_id"] != "di").to_numpy()
    assert extra[theirs] == pytest.approx(spread.spread_payments / 2)
    assert not extra[~theirs].any()
    assert spread.max_envy <= TOLERANCE
    model = Published(plain.problem)
    bound = (
        model.group_term(preferences(plain), model.pair[model.user[theirs][0]]) * plain.settings.value_of_time
    )
    # Pooling has moved the preferences a little since the bound was taken.
    assert spread.spread_payments + spread.envy_payments == pytest.approx(bound, rel=0.01)


def test_the_best_of_the_starts_is_kept():
    result = negotiate(random_scenario(4, users=12), starts=3, max_rounds=15)
    history = result.history
    assert history.filter(round=1)["published_objective"].n_unique() == 3
    best = history.row(history["published_objective"].arg_min(), named=True)
    assert (result.best_start, result.published_objective) == (best["start"], best["published_objective"])


@pytest.mark.parametrize(
    "settings",
    [{"routes": 1}, {"equity_weight": 0}, {"routes": 5, "placement": "separate", "max_actors": 40}],
)
@pytest.mark.parametrize("seed", range(2))
def test_offers_are_valid_wherever_the_rounds_stop(seed, settings):
    result = negotiate(random_scenario(seed, users=14), max_rounds=1 + 20 * seed, **settings)
    assert result.least_incentive >= 0
    assert max(result.max_envy, result.max_logit_error) < 1e-8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"memory_limit": 1e-6}, r"about \d+ local copies .* GB.*link-admm"),
        ({"floor": 0.4}, "no choice among 3 routes"),
        ({"rsus": 4, "radio": {"silent_rsu": 1}}, "speaks only for sites; name one of"),
        ({"protocol": "link-admm", "floor": 0.001}, "no use for floor"),
        ({"protocol": "link-admm", "spread_remainder": True}, "no use for spread_remainder"),
    ],
)
def test_refusals_come_before_ray_starts(settings, message, tmp_path, monkeypatch):
    monkeypatch.delattr("coordinator.jobs.negotiate.open_session")
    with pytest.raises(InputError, match=message):
        negotiate(write_tiny(tmp_path), workers=2, **settings)


def test_the_full_demand_of_sioux_falls_is_refused(data):
    with pytest.raises(InputError, match=r"36,060 users need about [\d,]{13} local copies"):
        negotiate(data / "cases/negotiation/sioux-falls-36060")


@pytest.mark.parametrize(
    ("case", "rounds"), [("sioux-falls-362", 140), ("anaheim-995", 130), ("chicago-1932", 95)]
)
def test_the_cases_take_most_of_the_known_gain(case, rounds, data, tmp_path):
    folder = data / "cases/negotiation" / case
    known = json.loads((folder / "expected.json").read_text())["published_objective"]
    result = negotiate(folder, max_rounds=rounds)
    before, best = known["without_incentives"], known["best_known"]
    assert result.baseline_published_objective == pytest.approx(before, abs=1e-6)
    assert result.published_objective <= before - 0.9 * (before - best)
    result.offers.write_csv(tmp_path / "offers.csv")
    verdict = check_offers(data, folder, tmp_path)
    assert verdict["valid"]
    assert np.isclose(verdict["objective"], result.objective)
