"""What meets routes in parts only now and then: churn, older checkpoints, and the end of a session."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distroute
from distroute.executor import InProcess
from distroute.network import stored_routes
from distroute.network.routes import RouteSet
from tests.coordinator.rounds.conftest import EXAMPLES

RIVERTOWN = EXAMPLES / "rivertown"
FORMAT_2 = Path(__file__).parents[2] / "negotiation" / "stored_format_2"


def three_parts():
    """Two pairs in each. Pair w has one route, over link w."""
    whole = RouteSet.from_lists(np.arange(6), np.arange(6) + 1, [[[link]] for link in range(6)], 6)
    parts = [whole.take(slice(first, first + 2)) for first in (0, 2, 4)]
    cuts = [slice(first, first + 2) for first in (0, 2, 4)]
    store = InProcess()
    return stored_routes.assembled(whole, cuts, store.store(stored_routes._outlined, parts), store)


def test_a_results_routes_share_no_memory_with_the_store():
    routes = three_parts()
    kept = routes.in_process()
    for part in routes.parts:
        part.routes.get().links[:] = -1  # as when a cluster gives the memory to another job
    assert kept.links.tolist() == list(range(6))


@pytest.mark.parametrize("pairs", [[0, 1, 5], [3], [1, 2, 3, 4]])
def test_some_of_the_pairs_keep_their_routes_also_where_a_part_is_left_empty(pairs):
    some = stored_routes.of_pairs(three_parts(), np.array(pairs))
    assert some.origin.tolist() == some.links.tolist() == pairs
    assert stored_routes.routes_of_pairs(stored_routes.parts_of(some), np.arange(len(pairs))).entries == len(
        pairs
    )


def test_routes_stay_in_parts_when_users_leave_and_the_second_pass_resumes(as_region, monkeypatch, tmp_path):
    as_region()
    monkeypatch.setattr(stored_routes.StoredRoutes, "whole", property(lambda _: pytest.fail("gathered")))
    settings = {"workers": 0, "tolerance": 1e-2, "max_rounds": 60, "radio": {"leave": 0.1, "churn_rounds": 3}}
    calm = distroute.negotiate(RIVERTOWN, **settings)
    stages = []

    def stop(stage, **_):
        stages.append(stage)
        if "evaluating" in stages and stages[stages.index("evaluating") :].count("negotiating") == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distroute.negotiate(RIVERTOWN, checkpoint=tmp_path, checkpoint_seconds=0, progress=stop, **settings)
    resumed = distroute.negotiate(RIVERTOWN, checkpoint=tmp_path, resume=True, **settings)
    assert resumed.pair_offers.equals(calm.pair_offers)
    assert len(resumed.problem.routes.parts) > 2


def test_a_checkpoint_of_format_2_resumes_on_a_problem_that_is_now_large(as_region, monkeypatch, tmp_path):
    scenario = FORMAT_2 / "scenario"
    whole = distroute.negotiate(scenario, workers=0, logit_scale=1, max_detour=None)
    as_region()
    monkeypatch.setattr(stored_routes, "_PART_WORK", 100)
    folder = shutil.copytree(FORMAT_2 / "plain", tmp_path / "checkpoint")
    resumed = distroute.negotiate(scenario, workers=0, resume=True, checkpoint=folder)
    assert resumed.converged
    assert resumed.objective == pytest.approx(whole.objective, abs=1e-4)
