"""Shards, the tree of sums, and the tables that are written part by part."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distroute
from actors.tree_sum import climb
from coordinator.rounds.hosting import placement
from distroute.negotiation.equilibrium import blocks
from distroute.negotiation.evaluation import distribution, user_tables
from distroute.negotiation.users.population import Runs, Sampler, cut_runs
from tests.coordinator.rounds.runs import same
from tests.negotiation.samples import random_scenario

demo = partial(distroute.demo, workers=0, users=600, tolerance=1e-3)


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=40))
def test_the_order_of_additions_does_not_depend_on_who_holds_which_leaf(leaves):
    host = np.array([host for host, _ in leaves])
    sent = {(leaf, 1): str(leaf) for leaf, (_, sends) in enumerate(leaves) if sends}
    add, everything = "({}+{})".format, np.ones(len(host), dtype=bool)
    parts = {}
    for index in range(3):
        parts |= climb(
            {node: text for node, text in sent.items() if host[node[0]] == index}, host == index, add
        )
    whole = list(climb(sent, everything, add).values())
    assert list(climb(parts, everything, add).values()) == whole
    assert "".join(whole).replace("(", "").replace(")", "") == "+".join(sent.values())


@given(
    st.lists(st.tuples(st.integers(0, 90_000), st.integers(1, 500)), min_size=1, max_size=8),
    st.integers(1, 700),
)
def test_any_users_are_drawn_alone_as_in_the_one_stream_of_the_first_release(gaps_and_counts, size):
    gaps, counts = np.transpose(gaps_and_counts)
    runs = Runs(np.cumsum(gaps + counts) - counts, counts)
    total, random = int(runs.first[-1] + counts[-1]) + 5, np.random.default_rng(7)
    random.random()
    alpha, beta = random.uniform(0, 10, total), random.uniform(0.1, 0.3, total)
    parts = [Sampler(7, total, (0, 10), (0.1, 0.3)).take(part) for _, part in cut_runs(runs, size)]
    assert max(map(len, parts)) <= size
    assert np.concatenate([part.alpha for part in parts]).tolist() == alpha[runs.numbers].tolist()
    assert np.concatenate([part.beta for part in parts]).tolist() == beta[runs.numbers].tolist()


def test_many_hosts_give_the_same_bytes_and_the_coordinator_no_more_of_them(spread_over, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_WORK", 500)
    results = {}
    for count in (0, 4, 32):
        spread_over(count)
        results[count] = demo(max_rounds=4)
    assert same(results[0], results[4]) and same(results[0], results[32])
    assert results[32].coordinator_bytes_per_round == results[4].coordinator_bytes_per_round


@pytest.mark.parametrize("radio", [None, {"loss": 0.2}])
def test_a_large_pair_is_split_over_hosts(radio, spread_over, monkeypatch):
    run = partial(
        distroute.negotiate,
        random_scenario(1, users=200),
        workers=0,
        value_of_time=2,
        radio=radio,
        max_rounds=12,
        logit_scale=1,
        max_detour=None,
    )
    whole = run()
    monkeypatch.setattr(placement, "SHARD_USERS", 9)
    split = run()
    spread_over(7)
    spread = run()
    assert same(split, spread) and spread.wire_bytes > 2 * whole.wire_bytes
    assert split.objective == pytest.approx(whole.objective, abs=1e-9) and whole.incentive_cost > 0
    assert split.site_groups["gini"].to_list() == pytest.approx(whole.site_groups["gini"].to_list(), abs=1e-8)


def test_the_three_kinds_of_user_tables_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(user_tables, "_PART_USERS", 70)
    results = {kind: demo(user_tables=kind, participation=0.8) for kind in ("csv", "parquet", "none")}
    folders = {kind: result.save(tmp_path / kind) for kind, result in results.items()}
    assert all(distroute.verify(folder).valid for folder in folders.values())
    assert len({(folder / "pair_offers.csv").read_bytes() for folder in folders.values()}) == 1
    assert pl.read_parquet(folders["parquet"] / "offers.parquet").equals(results["csv"].offers)
    assert distroute.load(folders["csv"]).offers.equals(results["none"].offers)
    assert not [*folders["none"].glob("offers.*"), *folders["none"].glob("scenario/users.*")]
    again = distroute.negotiate(folders["none"] / "scenario", workers=0, max_rounds=1)
    assert again.problem.users.beta.tolist() == results["csv"].problem.users.beta.tolist()
    assert again.baseline_travel_time == pytest.approx(results["csv"].baseline_travel_time)


@pytest.mark.parametrize(("members", "error"), [(500, 1e-12), (10**6, 1e-7)])
def test_histograms_give_the_gini_of_the_sorted_values(members, error):
    random = np.random.default_rng(members)
    values = random.choice(random.uniform(5, 60, 20), members) + random.uniform(0, 0.3, members) ** 2
    span = values.min(), values.max(), distribution.bin_count(members)
    first, *others = (distribution.Histogram.of(part, *span) for part in np.array_split(values, 3))
    times, ranks = sum(others, first), 2 * np.arange(members) + 1 - members
    assert times.gini == pytest.approx(ranks @ np.sort(values) / (members * values.sum()), abs=error)
    assert (times.mean, times.variance) == pytest.approx((values.mean(), values.var()), rel=error)


def test_users_who_cannot_fit_in_memory_are_refused_before_they_are_drawn(monkeypatch):
    monkeypatch.setattr("coordinator.rounds.hosting.memory_check._memory_at_hand", lambda session: 8e9)
    with pytest.raises(distroute.InputError, match=r"need about 90\.0 GB, but 8\.0 GB is at hand"):
        demo(users=9e9)
