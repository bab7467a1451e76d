"""A mistake in a user's code is reported with its party and line, and a stored file never runs code."""

import json
from importlib import metadata

import pytest

import distroute
from distroute.report.sentences import about_negotiation
from tests.negotiation.samples import write_tiny

TEMPLATE = """\
import numpy as np
from distroute import *

class Note(Message):
    value: float = 0.0

class Total(SummedMessage):
    values: np.ndarray

class Flows(SummedMessage):
    flow: PerLink

class Offer(Message):  # its own, beside the platform's
    pass

class Unlisted(Message):
    pass

class Rsu(RsuParty):
    def receive(self, message):
        self.send("groups", Note())

class Group(GroupParty):
    extra: object
    def start_round(self):
        {start}
    def receive(self, message):
        {receive}

class Mine(Protocol):
    messages, group, rsu = (Note, Total, Flows, Offer), Group, Rsu
    def step(self):
        {step}

class Odd(Behaviour):
    def choose(self, offer, time):
        {choose}
"""
ASK = "import distroute; self.send('users', distroute.Offer(self.offer, {}))"
FINE = {
    "start": "pass",
    "receive": "pass",
    "step": "self.exchange()",
    "choose": "return self.logit(offer - time)",
}
LINES = {"start": 26, "receive": 28, "step": 33, "choose": 37}

MISTAKES = {
    "an exception": ({"start": "1 / 0"}, "start", "groups/1 at round 1: ZeroDivisionError"),
    "in a library": ({"start": "np.stack([])"}, "start", "groups/1 at round 1: ValueError"),
    "an exit": ({"start": "raise SystemExit"}, "start", "groups/1 at round 1: SystemExit"),
    "links": (
        {"start": "self.send('rsus', Flows(np.ones(99)))"},
        "start",
        r"Flows.flow has the shape \(99,\)",
    ),
    "routes": ({"start": ASK.format("np.ones(7)")}, "start", r"Offer.time has the shape \(7,\)"),
    "a sum": ({"start": "self.send('coordinator', Total(self.offer))"}, "start", "comes in the shapes"),
    "a number": ({"start": "self.send('rsus', Note(self.offer))"}, "start", "Note.value must be one number"),
    "not finite": ({"start": "self.send('rsus', Note(np.nan))"}, "start", "Note.value is not finite"),
    "an address": (
        {"start": "self.send('rsu/1', Note())"},
        "start",
        "'rsu/1' is no address; did you mean 'rsus/1'",
    ),
    "unlisted": ({"start": "self.send('rsus', Unlisted())"}, "start", "not among the protocol's `messages`"),
    "to users": ({"start": "self.send('users', Offer())"}, "start", "only a distroute.Offer"),
    "undeclared": ({"start": "self.count = 1"}, "start", "'count' is not a declared field"),
    "a loop": ({"start": "while True: pass"}, "start", "groups/1 at round 1: it has not returned after 2 s"),
    "a flood": ({"start": "while True: self.send('coordinator', Offer())"}, "start", "groups/1 at round 1"),
    "asking for ever": (
        dict.fromkeys(("start", "receive"), ASK.format("self.offer")),
        "receive",
        "never ends",
    ),
    "ping-pong": (dict.fromkeys(("start", "receive"), "self.send('rsus', Note())"), None, "never ends"),
    "the coordinator's": (
        {"step": "self.send('group', Note())"},
        "step",
        "coordinator at round 1: .*no address",
    ),
    "its loop": ({"step": "while True: self.exchange()"}, "step", "never ends"),
    "no exchange": ({"step": "pass"}, None, r"must call self.exchange\(\)"),
    "unsaveable": ({"start": "self.extra = {1}"}, None, "Group.extra: a set can be neither sent nor saved"),
    "the last offer": ({"start": "self.offer = 0.0"}, None, r"groups/1 .*offer has the shape \(\)"),
    "a behaviour's": ({"choose": "return {}[1]"}, "choose", r"users/1.1 at round 0: KeyError"),
    "no shares": (
        {"choose": "return time"},
        None,
        "line 36, in users/1.1 .*choose returns is not a probability",
    ),
    "chance": (
        {"choose": "return self.logit(np.random.default_rng().random(time.shape))"},
        None,
        r"line 36, in users/.*differs from call to call; .*self.draw",
    ),
}


def negotiate(folder, changes, workers=0, **settings):
    (file := folder / "mine.py").write_text(TEMPLATE.format(**FINE | changes))
    code = {"protocol": f"{file}:Mine"} | ({"behaviour": f"{file}:Odd"} if "choose" in changes else {})
    return distroute.negotiate(write_tiny(folder / "in"), workers=workers, **code, **settings)


def expect(name, folder, workers):
    changes, place, cause = MISTAKES[name]
    with pytest.raises(distroute.ProtocolError, match=cause) as caught:
        negotiate(folder, changes, workers, party_timeout=2 if name == "a loop" else 120)
    assert place is None or str(caught.value).startswith(f"{folder / 'mine.py'}, line {LINES[place]}, in ")
    assert name == "no exchange" or str(caught.value).startswith(f"{folder / 'mine.py'}, line ")


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_with_its_party_and_line(name, tmp_path, monkeypatch):
    monkeypatch.setattr("actors.host.MOST_MESSAGES", 5000)
    if name == "a loop":
        negotiate(tmp_path, {})  # so that no kernel is compiled against the clock
    expect(name, tmp_path, 0)


@pytest.mark.parametrize("name", ["an address", "a loop"])
def test_on_ray_too(name, tmp_path, ray_session):
    expect(name, tmp_path, 1)


def test_a_protocol_that_leaves_no_offers_is_no_finding_about_the_network(tmp_path):
    result = negotiate(tmp_path, {})
    assert "The protocol ended with offers of zero" in next(about_negotiation(result))
    assert any("leave in `offer`" in warning for warning in result.warnings)


def test_negative_offers_are_reported_and_fail_verify(tmp_path):
    result = negotiate(tmp_path, {"start": "self.offer = -np.ones_like(self.offer)"})
    assert result.exit_code == 4 and any("an incentive is negative" in text for text in result.warnings)
    assert not distroute.verify(result.save(tmp_path / "out")).valid


@pytest.mark.parametrize(
    ("source", "name", "cause"),
    [
        (None, "mine.py:Mine", "cannot be read"),
        ("x = (", "mine.py:Mine", "SyntaxError"),
        ("\nimport no_such_module", "mine.py:Mine", "line 2, .*ModuleNotFoundError"),
        ("class Other: pass", "mine.py:Mine", "has no Mine; it defines Other"),
        ("class Mine: pass", "mine.py:Mine", "not a subclass of distroute.Protocol"),
        ("", "mine.py", "write it as FILE.py:CLASS"),
        ("", "gossip", "no such protocol; give one of link-admm, consensus-admm"),
    ],
)
def test_a_protocol_that_cannot_be_loaded_is_refused(source, name, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if source is not None:
        (tmp_path / "mine.py").write_text(source)
    with pytest.raises(distroute.InputError, match=cause):
        distroute.demo(protocol=name, workers=0)


def test_a_package_registers_a_name_that_a_scenario_may_use(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(TEMPLATE.format(**FINE))
    monkeypatch.syspath_prepend(tmp_path)
    entry = metadata.EntryPoint("idle", "theirs:Mine", "distroute.protocols")
    monkeypatch.setattr(
        metadata, "entry_points", lambda group: metadata.EntryPoints([entry]).select(group=group)
    )
    (write_tiny(tmp_path / "in") / "scenario.toml").write_text('[negotiate]\nprotocol = "idle"\n')
    result = distroute.negotiate(tmp_path / "in", workers=0)
    assert (result.status, result.incentive_cost) == ("converged", 0)
    assert 'protocol = "idle"' in (result.save(tmp_path / "out") / "scenario/scenario.toml").read_text()


@pytest.mark.parametrize("setting", ["protocol", "behaviour"])
def test_a_stored_file_never_runs_code(setting, tmp_path, run):
    (code := tmp_path / "code.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    folder = distroute.negotiate(write_tiny(tmp_path / "in"), workers=0).save(tmp_path / "out")
    summary = json.loads((folder / "summary.json").read_text())
    summary["settings"][setting] = f"{code}:X"
    (folder / "summary.json").write_text(json.dumps(summary))
    assert distroute.verify(folder).valid and distroute.load(folder).users == 4

    (folder / "scenario/scenario.toml").write_text(f'[negotiate]\n{setting} = "{code}:X"\n')
    scenario = folder / "scenario"
    for words in (
        ["negotiate", scenario],
        ["compare", scenario],
        ["sweep", "negotiate", scenario, "--vary", "seed=1"],
    ):
        outcome = run(*words, "--workers", 0)
        assert outcome.exit_code == 2 and "never causes code to run" in " ".join(outcome.stderr.split())
    for words in (["verify", folder], ["stress", folder, "--workers", 0], ["check", scenario]):
        run(*words)
    assert not (tmp_path / "ran").exists()
