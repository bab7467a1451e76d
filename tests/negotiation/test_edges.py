"""Awkward places to write to, and settings at the ends of their ranges."""

import json

import numpy as np
import pytest

import distroute
from actors.radio.channel import Channel
from actors.radio.hops import Hop
from distroute.errors import InputError
from tests.negotiation.samples import write_tiny


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_tiny(tmp_path_factory.mktemp("tiny"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--site", "=3"], "has no name"),
        (["--site", "jobs=3", "--site", "jobs=2"], "given twice"),
        (["--checkpoint", "out/kept"], "outside it"),
        (["--radio-jitter", "1e308"], "radio.jitter"),
        (["--radio-deadline", "1e-320"], "radio.deadline"),
        (["--radio-join", "0.5", "--radio-churn-rounds", "1e10"], "radio.churn_rounds"),
    ],
)
def test_an_unusable_flag_is_refused_before_the_run(flags, message, tiny, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    outcome = run("negotiate", tiny, "--workers", 0, "--out", "out", *flags)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("protocol", ["link-admm", "consensus-admm"])
def test_resuming_with_fewer_starts_than_were_begun_is_refused(protocol, tiny, tmp_path):
    settings = {
        "protocol": protocol,
        "workers": 0,
        "max_rounds": 2,
        "checkpoint": tmp_path,
        "checkpoint_seconds": 0,
    }
    distroute.negotiate(tiny, starts=2, **settings)
    with pytest.raises(InputError, match="is in start 2"):
        distroute.negotiate(tiny, resume=True, **settings)


def test_a_run_cut_short_does_not_claim_that_nothing_pays(tiny, tmp_path):
    folder = distroute.negotiate(tiny, workers=0, max_rounds=1, radio={"loss": 0.999}).save(tmp_path)
    assert "stopped before it found" in (folder / "report.html").read_text()
    # The report's savings rest on the baseline, so verify must check that too.
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"baseline_travel_time": 999}))
    assert "baseline_travel_time as 999" in distroute.verify(folder).failures[0]


def test_the_demo_obeys_its_config(tmp_path):
    (config := tmp_path / "mine.toml").write_text('[negotiate]\nroute_method = "shortest"\n')
    result = distroute.demo(config=config, workers=0, users=20, max_rounds=1)
    assert result.settings.route_method == "shortest"


def test_byte_counts_do_not_depend_on_the_round_at_which_a_run_resumed():
    whole, resumed = (Channel(None, 0, Hop("coordinator", "groups", 0, 4), np.arange(3)) for _ in "ab")
    whole.count(256, {"ack": np.full(3, 255)})
    for channel in (whole, resumed):
        channel.count(300, {"ack": np.full(3, 299)})
    assert whole.take_counters()[-1].bytes == resumed.take_counters()[-1].bytes


def test_users_who_ignore_time_are_still_steered():
    indifferent, slight = (
        distroute.demo(
            workers=0, users=300, beta_range=(b, b), logit_scale=1, max_detour=None, max_rounds=150
        )
        for b in (1e-9, 1e-3)
    )
    assert 1.1 - indifferent.objective > 0.8 * (1.1 - slight.objective) > 0.01


@pytest.mark.parametrize(("time", "unit"), [(0.2, "hours"), (720, "seconds"), (12, None)])
def test_times_that_are_unlikely_as_minutes_are_warned_of(time, unit):
    links = {"id": [1, 2], "from": "a", "to": "b", "t0": [time, 1.5 * time], "capacity": 20}
    scenario = distroute.Scenario(links=links, demand={("a", "b"): 40})
    unstated, stated = (
        " ".join(distroute.negotiate(scenario, workers=0, max_rounds=1, **given).warnings)
        for given in ({}, {"time_unit": "minutes"})
    )
    assert f"--time-unit {unit}" in unstated if unit else "taken as minutes" not in unstated
    assert "taken as minutes" not in stated


def test_the_time_unit_is_the_one_that_the_files_state():
    def negotiate(heading, times, **settings):
        links = {"from": ["a", "a"], "to": ["b", "b"], heading: times, "capacity": [500, 2000]}
        scenario = distroute.Scenario(links=links, demand={("a", "b"): 1500})
        return distroute.negotiate(scenario, workers=0, **settings)

    minutes, hours = negotiate("Free flow time", [6, 12]), negotiate("Free flow time (h)", [0.1, 0.2])
    assert hours.settings.time_unit == "hours" and minutes.share_saved_net > 0.001
    assert hours.share_saved_net == pytest.approx(minutes.share_saved_net, rel=1e-3)
    overruled = negotiate("Free flow time (h)", [0.1, 0.2], time_unit="minutes")
    assert any("times are in hours" in warning for warning in overruled.warnings)
