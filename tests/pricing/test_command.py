"""`price` and `tolls` as users meet them."""

import json
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tomli_w
from polars.testing import assert_frame_equal

import distroute
from distroute.pricing import run as pricing_run
from distroute.pricing.evaluation.background_thread import background_thread
from tests.pricing.oracle import BRAESS

EXAMPLE = Path(__file__).parents[2] / "examples/braess-pricing"
QUICK = {"workers": 0, "days": 0, "baselines": False, "mixing": False}
TWO_LINKS = {"links": {"top": [0, 4], "bottom": [8]}, "routes": [["top"], ["bottom"]], "n": 2, "theta": 1}
BUDGET = TWO_LINKS | {"toll_levels": [-4, -2, 0, 1], "min_revenue": 0}


def scenario(folder, settings):
    (folder / "scenario.toml").write_text(tomli_w.dumps({"price": settings}))
    return folder


def test_the_example_is_priced_saved_and_consulted(run, tmp_path):
    out = tmp_path / "out"
    outcome = run(
        "price", EXAMPLE, "--n", 30, "--static-tolls", "0,8,0", "--workers", 0, "--out", out, "--json"
    )
    summary = json.loads(outcome.stdout)
    assert (outcome.exit_code, summary["states"]) == (0, 496)
    assert summary["optimal_tstt"] <= summary["static_tstt"] + 1e-6 < summary["no_toll_tstt"]
    assert "Tomorrow" in (out / "report.html").read_text()
    row = pl.read_csv(out / "policy.csv").filter(count_1=20, count_2=3).select("^toll.*$").row(0)
    assert json.loads(run("tolls", out, "--counts", "20,3,7", "--json").stdout)["tolls"] == list(row)
    for counts, cause in (
        ("20,3", "each of 3 routes"),
        ("20,3,8", "add up to 31"),
        ("a,b,c", "whole numbers"),
    ):
        refusal = run("tolls", out, "--counts", counts)
        assert refusal.exit_code == 2
        assert cause in refusal.stderr


def test_marginal_cost_tolls_of_the_two_link_network():
    result = distroute.price(**TWO_LINKS, static_tolls=[4, 0], workers=0, days=0)
    assert result.marginal_tolls == pytest.approx([4, 0], abs=1e-6)
    assert result.marginal_toll_tstt == pytest.approx(result.static_tstt)


def test_an_unreachable_floor_exits_3_with_the_greatest_revenue(run, tmp_path):
    outcome = run("price", scenario(tmp_path, BUDGET), "--min-revenue", 3, "--json")
    assert (outcome.exit_code, json.loads(outcome.stdout)["max_revenue"]) == (3, 2)
    assert distroute.price(tmp_path, min_revenue=2, **QUICK).revenue == pytest.approx(2)


def test_a_randomised_policy_is_drawn_with_its_probabilities(tmp_path):
    result = distroute.price(**BUDGET, workers=0, days=2000, baselines=False)
    rows = result.policy.filter(pl.col("probability") < 1)
    counts, tolls = rows.row(0)[:2], list(rows.row(0)[2:4])
    assert len(distroute.tolls(result.save(tmp_path / "out"), counts).options) == 2
    drawn = np.mean([result.tolls(counts, seed=seed).tolls == tolls for seed in range(400)])
    days = result.days.filter(pl.col("count_1").shift() == counts[0])
    simulated = len(days.filter(toll_1=tolls[0], toll_2=tolls[1])) / len(days)
    assert [drawn, simulated] == pytest.approx([rows["probability"][0]] * 2, abs=0.08)


def test_a_saved_or_written_policy_is_scored(tmp_path):
    settings = BRAESS | {"travellers": 3, "memory_weights": [0.7, 0.3], "tolled_links": ["2-3", "1-2"]}
    found = distroute.price(**settings, **QUICK)
    out = found.save(tmp_path / "out", table_format="parquet")
    posted = distroute.tolls(out, [[3, 0, 0], [1, 1, 1]])
    assert posted == found.tolls([[3, 0, 0], [1, 1, 1]])
    assert posted.tolls == [posted.link_tolls["1-2"], sum(posted.link_tolls.values()), 0]
    found.policy.reverse().drop("probability").write_csv(tmp_path / "own.csv")
    bare = settings | {"toll_levels": None, "tolled_links": None} | QUICK
    for path in (out, tmp_path / "own.csv"):
        assert distroute.price(**bare, policy=path).given_tstt == pytest.approx(found.optimal_tstt)
    with pytest.raises(distroute.InputError, match="this policy is for 3 travellers"):
        distroute.price(**bare | {"travellers": 4}, policy=out)
    found.policy.with_columns(probability=0.5).write_csv(tmp_path / "own.csv")
    with pytest.raises(distroute.InputError, match=r"own\.csv, row 2: .* do not add up to 1"):
        distroute.price(**bare, policy=tmp_path / "own.csv")


def test_a_policy_of_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    header = {
        "format": "distroute policy",
        "format_version": 1,
        "groups": [{"travellers": 1, "routes": [0, 1]}],
    }
    header |= {"memory": 1, "delta": None, "tolled_links": [], "toll_free_states": []}
    (tmp_path / "policy.json").write_text(json.dumps(header))
    (tmp_path / "policy.csv").write_text("count_1,count_2,toll_1,toll_2,probability\n0,1,5,0,1\n1,0,0,2,1\n")
    assert distroute.tolls(tmp_path, [1, 0]).tolls == [0, 2]
    (tmp_path / "policy.json").write_text(json.dumps(header | {"format_version": 2}))
    with pytest.raises(distroute.InputError, match="upgrade distroute"):
        distroute.tolls(tmp_path, [1, 0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"probit_sigma": 1}, "not both"),
        ({"toll_levels": None}, "set toll_levels"),
        ({"objective": "target"}, "need a target_state"),
        ({"target_state": [4, 4, 4]}, "add up to 12"),
        ({"discount": 0.9, "min_revenue": 0}, "cannot be combined"),
        ({"routes": [["1-2"], ["1-4"]]}, "'1-4' is not in links"),
        ({"tolled_links": ["9"]}, "'9' is on no route"),
        ({"static_tolls": [1]}, "each of the 3 routes"),
        ({"origin": "1"}, "belongs to a corridor"),
        ({"travellers": None, "groups": [{"n": 2, "routes": [0, 1]}]}, "each of 0 to 2 once"),
        ({"deltas": [5, 10]}, "set delta"),
        ({"travellers": 10**6}, "500,001,500,001 states"),
        ({"delta": 2000}, "4,000,000 cell states"),
        ({"links": None, "routes": 3}, "nothing to price"),
    ],
)
def test_bad_settings_are_refused(changes, cause):
    with pytest.raises(distroute.InputError, match=cause):
        distroute.price(**BRAESS | changes)


class Killed(Exception):
    pass


@pytest.mark.parametrize(
    ("changes", "stage", "calls"),
    [
        ({"travellers": 30, "theta": 0.15}, "solving", 3),
        ({"method": "value-iteration"}, "solving", 9),
        ({"toll_levels": [-3, 0, 1], "min_revenue": 0}, "budget", 3),
        ({"delta": 4}, "scoring marginal toll", 1),
    ],
)
def test_a_killed_run_resumes_to_the_same_answer(tmp_path, changes, stage, calls):
    settings = BRAESS | changes | {"workers": 0, "days": 20}
    kept = {"checkpoint": tmp_path, "checkpoint_seconds": 0}
    whole_run, first, second = [], [], []

    def dies(name, **figures):
        first.append(name)
        if first.count(stage) == calls:
            raise Killed

    whole = distroute.price(**settings, progress=lambda name, **figures: whole_run.append(name))
    with pytest.raises(Killed):
        distroute.price(**settings, **kept, progress=dies)
    resumed = distroute.price(
        **settings, **kept, resume=True, progress=lambda name, **figures: second.append(name)
    )
    assert resumed.summary == whole.summary
    assert_frame_equal(resumed.policy, whole.policy, check_exact=True)
    assert second.count("solving") < whole_run.count("solving")
    with pytest.raises(distroute.InputError, match="other settings"):
        distroute.price(**settings | {"theta": 0.3}, **kept, resume=True)


@pytest.mark.parametrize("changes", [{"travellers": 190}, {"delta": 9}])
def test_workers_do_not_change_the_result(ray_session, changes):
    alone, *shared = (distroute.price(EXAMPLE, **QUICK | changes | {"workers": count}) for count in (0, 1, 2))
    for result in shared:
        assert result.summary == alone.summary
        assert_frame_equal(result.policy, alone.policy, check_exact=True)


def test_scoring_on_two_threads_gives_the_same_result(monkeypatch):
    started = []
    monkeypatch.setattr(
        pricing_run, "background_thread", lambda work: started.append(work) or background_thread(work)
    )
    monkeypatch.setattr("coordinator.session.usable_cores", lambda: 2)
    monkeypatch.setattr(pricing_run, "_THREAD_PAYS_SECONDS", 0)
    alone = distroute.price(EXAMPLE, travellers=120, days=20, toll_levels=[0, 8], workers=0)
    assert not started
    assert distroute.price(EXAMPLE, travellers=120, days=20, toll_levels=[0, 8]).summary == alone.summary
    assert started


def test_work_set_aside_ends_with_its_caller_and_passes_on_its_errors():
    def endless(progress):
        while True:
            progress("working")

    with background_thread(endless) as result:
        pass
    with pytest.raises(CancelledError):
        result()
    with background_thread(lambda progress: 1 / 0) as result, pytest.raises(ZeroDivisionError):
        result()


def test_probit_as_a_flag_wins_over_theta_in_the_file(tmp_path):
    folder = scenario(tmp_path, TWO_LINKS | {"toll_levels": [0, 4]})
    plain = distroute.price(**TWO_LINKS | {"theta": None}, toll_levels=[0, 4], probit_sigma=2, **QUICK)
    assert distroute.price(folder, probit_sigma=2, **QUICK).optimal_tstt == plain.optimal_tstt


def test_travellers_are_swept_by_their_short_name():
    swept = distroute.sweep("price", EXAMPLE, vary={"n": [2, 3]}, **QUICK)
    assert swept.points["states"].to_list() == [6, 10]
