"""The answer depends neither on where parties run nor on what happens to them there."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import distroute
from coordinator.rounds.messaging import router
from tests.negotiation.samples import random_scenario, write_tiny

RADIO = {
    "loss": 0.2,
    "jitter": 0.01,
    "reordering": 0.1,
    "duplication": 0.1,
    "leave": 0.1,
    "join": 0.1,
    "silent_rsu": 1,
}


def test_offers_are_the_same_bytes_on_any_number_of_workers(tmp_path, hosts, monkeypatch):
    monkeypatch.setattr("coordinator.rounds.deployment._WORTH_THREADS", 0)
    saved = [distroute.demo(workers=workers).save(tmp_path / str(workers)) for workers in (0, 1, 2)]
    assert [len(run.actors) for run in hosts] == [1, 2]
    for name in ("offers.csv", "rounds.csv", "traffic.csv"):
        assert len({(folder / name).read_bytes() for folder in saved}) == 1


def test_one_agent_on_each_actor_agrees_with_packed(tmp_path, hosts):
    settings = {"value_of_time": 2, "rsus": 2, "radio": {"loss": 0.1}, "max_rounds": 20}
    packed = distroute.negotiate(write_tiny(tmp_path), workers=0, **settings)
    separate = distroute.negotiate(tmp_path, workers=2, placement="separate", **settings)
    assert len(hosts[0].actors) == 4 + 3 + 2, "users, groups and RSUs"
    assert packed.incentive_cost > 0.1
    assert separate.traffic.equals(packed.traffic)
    for column in ("incentive", "preference"):
        assert separate.offers[column].to_numpy() == pytest.approx(packed.offers[column].to_numpy(), abs=1e-8)


def test_separate_blocks_give_the_same_bytes_as_packed():
    packed, separate = (
        distroute.demo(workers=0, placement=placement) for placement in ("packed", "separate")
    )
    assert separate.offers.equals(packed.offers)


@pytest.mark.parametrize(("seed", "settings"), [(0, {}), (1, {"radio": RADIO, "placement": "separate"})])
def test_killed_actors_are_replaced_and_the_answer_stands(seed, settings, hosts, monkeypatch):
    import ray

    settings = settings | {"value_of_time": 2, "seed": seed, "max_rounds": 45}
    calm = distroute.negotiate(random_scenario(2, users=100), workers=0, **settings)
    random = np.random.default_rng(seed)
    fatal = random.choice(np.arange(1, calm.rounds), 2, replace=False).tolist()
    monkeypatch.setattr(router, "_LOG_BYTES", 20_000)  # so that snapshots are taken, and restored from

    def kill(stage, round=None, **figures):
        if stage == "negotiating" and round in fatal:
            ray.kill(hosts[0].actors[fatal.index(round) % len(hosts[0].actors)])

    rough = distroute.negotiate(random_scenario(2, users=100), workers=2, progress=kill, **settings)
    assert hosts[0].replacements == 2
    assert rough.offers.equals(calm.offers)
    assert rough.traffic.equals(calm.traffic)


@pytest.mark.parametrize(("seed", "settings"), [(0, {"starts": 2}), (1, {"radio": RADIO})])
def test_a_killed_coordinator_resumes_to_the_same_answer(seed, settings, tmp_path):
    scenario, settings = write_tiny(tmp_path / "in"), settings | {"value_of_time": 2, "workers": 0}
    calm = distroute.negotiate(scenario, **settings)
    fatal = calm.history.row(int(np.random.default_rng(seed).integers(5, calm.history.height)), named=True)
    settings["checkpoint"] = str(tmp_path / "kept")
    script = (
        "import os, distroute\n"
        "def die(stage, start=1, round=0, **figures):\n"
        f"    if (start, round) == {fatal['start'], fatal['round']}: os.kill(os.getpid(), 9)\n"
        f"distroute.negotiate({str(scenario)!r}, progress=die, checkpoint_seconds=0, **{settings})"
    )
    assert subprocess.run([sys.executable, "-c", script], env=os.environ).returncode == -signal.SIGKILL

    seen = []
    resumed = distroute.negotiate(
        scenario, resume=True, progress=lambda stage, **_: seen.append(stage), **settings
    )
    assert seen.count("negotiating") <= calm.history.height - 4
    for table in ("offers", "history", "traffic"):
        assert getattr(resumed, table).equals(getattr(calm, table))
    with pytest.raises(distroute.InputError, match="another scenario"):
        distroute.negotiate(scenario, resume=True, **settings | {"equity_weight": 0.3})
