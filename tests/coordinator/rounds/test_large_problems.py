"""Small problems that are treated as a region is: routes in parts, blocks on the hosts, and no matrices."""

import pytest

import distroute
from coordinator.rounds.messaging import router
from distroute.network import stored_routes
from tests.coordinator.rounds.conftest import EXAMPLES

RIVERTOWN = EXAMPLES / "rivertown"
TABLES = ("pair_offers", "route_flows", "link_flows", "history", "traffic")


def assert_same_bytes(one, other):
    for table in TABLES:
        assert getattr(one, table).equals(getattr(other, table)), table


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"budget": 100, "path_size": 1},
        {"hedge": [2], "participation": 0.6, "starts": 1},
        {"radio": {"loss": 0.1, "leave": 0.1}},
        {"radio": {"technology": "802.11p"}},
    ],
    ids=lambda settings: "-".join(settings) or "plain",
)
def test_it_reaches_what_the_exact_steps_of_a_small_problem_reach(settings, as_region, tmp_path):
    small = distroute.negotiate(RIVERTOWN, workers=0, users=1000, **settings)
    as_region()
    large = distroute.negotiate(RIVERTOWN, workers=0, users=1000, **settings)
    assert large.converged
    gains = [result.baseline_objective - result.objective for result in (small, large)]
    assert gains[1] == pytest.approx(gains[0], rel=0.02)
    assert distroute.verify(large.save(tmp_path / "result")).converged


def test_the_routes_never_come_together_in_the_coordinator(as_region, monkeypatch, tmp_path):
    as_region()
    monkeypatch.setattr(stored_routes.StoredRoutes, "whole", property(lambda _: pytest.fail("gathered")))
    result = distroute.negotiate(RIVERTOWN, workers=0, checkpoint=tmp_path / "kept", checkpoint_seconds=0)
    assert len(result.problem.routes.parts) > 2
    result.save(tmp_path / "result")


def test_a_protocol_may_still_ask_for_all_routes(as_region, examples):
    class Curious(distroute.LinkAdmm):
        def open(self, offers):
            assert self.problem.routes.incidence.shape[0] == len(offers)
            super().open(offers)

    as_region()
    assert distroute.negotiate(RIVERTOWN, workers=0, protocol=Curious, max_rounds=2).rounds == 2
    assert distroute.negotiate(RIVERTOWN, workers=0, protocol=examples["Gossip"], max_rounds=3).rounds == 3


def test_the_same_bytes_on_any_number_of_hosts(as_region, spread_over):
    as_region()
    one = distroute.negotiate(RIVERTOWN, workers=0)
    spread_over(3)
    assert_same_bytes(distroute.negotiate(RIVERTOWN, workers=0), one)


@pytest.mark.parametrize("settings", [{}, {"radio": {"loss": 0.1}}], ids=["plain", "radio"])
def test_the_same_bytes_on_ray_with_actors_killed_in_closing_surveys_and_rounds(
    settings, as_region, hosts, monkeypatch
):
    import ray

    as_region()
    settings = settings | {"users": 500, "max_rounds": 8}
    calm = distroute.negotiate(RIVERTOWN, workers=0, **settings)
    monkeypatch.setattr(router, "_LOG_BYTES", 20_000)  # so that snapshots are taken, and restored from
    ask_blocks, calls = router.Router.ask_blocks, []

    def killing(self, *arguments):
        calls.append(1)
        if len(calls) == 25:
            ray.kill(hosts[0].actors[0])
        return ask_blocks(self, *arguments)

    def kill(stage, round=None, step=None, **_):
        if ((stage, step) == ("closing the route sets", 2) and hosts[0].replacements < 2) or round == 6:
            ray.kill(hosts[0].actors[-1])

    monkeypatch.setattr(router.Router, "ask_blocks", killing)
    rough = distroute.negotiate(RIVERTOWN, workers=2, progress=kill, **settings)
    assert hosts[0].replacements >= 3
    assert_same_bytes(rough, calm)


def test_a_run_that_is_stopped_in_a_later_closing_resumes_to_the_same_bytes(as_region, tmp_path):
    as_region()
    settings = {"workers": 0, "users": 300, "tolerance": 0.01}
    settings |= {"checkpoint": tmp_path, "checkpoint_seconds": 0}
    calm, stages = distroute.negotiate(RIVERTOWN, **settings | {"checkpoint": None}), []

    def stop(stage, **_):
        stages.append(stage)
        if stage == "closing the route sets" and "negotiating" in stages:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distroute.negotiate(RIVERTOWN, progress=stop, **settings)
    assert_same_bytes(distroute.negotiate(RIVERTOWN, resume=True, **settings), calm)


def test_a_network_that_cannot_fit_is_refused_before_any_route_is_sought(as_region, monkeypatch):
    as_region()
    monkeypatch.setattr("coordinator.rounds.hosting.memory_check._memory_at_hand", lambda session: 1e5)
    stages = []
    with pytest.raises(distroute.InputError, match=r"pairs on [\d,]+ links need about"):
        distroute.negotiate(RIVERTOWN, workers=0, progress=lambda stage, **_: stages.append(stage))
    assert stages == ["reading"]


def test_moving_vehicles_get_their_routes_from_the_parts(as_region, monkeypatch, tmp_path, ray_session):
    as_region()
    monkeypatch.setattr(stored_routes.StoredRoutes, "whole", property(lambda _: pytest.fail("gathered")))
    radio = {"technology": "802.11p", "mobility": "route", "listen_seconds": 10}
    here, on_ray = (
        distroute.negotiate(RIVERTOWN, workers=workers, users=300, max_rounds=3, radio=radio, unasked=False)
        for workers in (0, 2)
    )
    assert here.handovers == on_ray.handovers > 0
    assert_same_bytes(here, on_ray)
    on_ray.save(tmp_path, report=False)
