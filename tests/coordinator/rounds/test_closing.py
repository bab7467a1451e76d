"""Route sets close, by the independent check that comes with the reference data."""

import json
import subprocess
import sys
from functools import partial
from itertools import count

import pytest

import distroute
from tests.coordinator.rounds.runs import interrupted, same


def open_network(data, folder):
    command = [sys.executable, data / "tools" / "check_open_network.py", folder]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def test_the_default_saving_survives_on_the_open_network(data, tmp_path):
    result = distroute.negotiate(data / "networks/tntp/SiouxFalls", users=3000, workers=0)
    found = open_network(data, result.save(tmp_path))
    assert found["own"]["share_with_a_quicker_route"] == 0 == result.share_with_a_quicker_route
    assert found["open"]["share_saved_net_of_payments"] == pytest.approx(result.share_saved_net, abs=1e-7)
    assert result.share_saved_net == pytest.approx(0.0145, rel=0.1) and not result.warnings


def test_given_sets_are_kept_and_their_loss_is_measured(data, tmp_path):
    result = distroute.demo(route_method="shortest", users=600, workers=0)
    found = open_network(data, result.save(tmp_path))
    assert result.route_flows.height == 3 * result.pairs
    assert result.share_saved_net_open == pytest.approx(
        found["open"]["share_saved_net_of_payments"], abs=1e-6
    )
    assert result.share_saved_net_open < 0 < result.share_saved_net
    assert any("which is a loss" in warning for warning in result.warnings)


def test_consensus_admm_negotiates_on_closed_sets():
    result = distroute.demo(protocol="consensus-admm", users=30, routes=1, workers=0, tolerance=1e-2)
    assert result.route_flows.height > result.pairs
    assert result.share_with_a_quicker_route == 0


def test_a_run_resumes_to_the_same_bytes_from_every_stage_of_the_closing(tmp_path):
    run = partial(distroute.demo, users=200, routes=1, value_of_time=5, tolerance=1e-2, workers=0)
    stages = []
    calm = run(progress=lambda stage, **_: stages.append(stage))
    begins = [n for n in range(1, len(stages)) if stages[n] == "negotiating" != stages[n - 1]]
    assert len(begins) >= 2, "the parties negotiate again after the sets have grown"
    for stop in (begins[0] - 1, begins[0] + 3, begins[1] - 1, begins[1], begins[1] + 3, len(stages) - 1):
        calls = count()
        resumed, _ = interrupted(
            run, lambda *_, c=calls, n=stop: next(c) == n, checkpoint=tmp_path / str(stop)
        )
        assert same(resumed, calm)
