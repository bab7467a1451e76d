import errno
import os
from dataclasses import dataclass, fields
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from coordinator.checkpoints import checkpoint_to_resume, discard_checkpoints, open_checkpoints
from coordinator.fingerprints import _costs, _network, _routes, changed_settings, fingerprint
from distroute import InputError
from distroute.io.settings import ResumableSettings
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet


def opened(folder, *, resume=False, kind="test", problem=1, seconds=0):
    options = ResumableSettings(checkpoint=folder, checkpoint_seconds=seconds, resume=resume)
    return open_checkpoints(options, kind, np.full(3, problem))


def write(store, *rounds):
    for number in rounds:
        store.offer(lambda number=number: {"round": number, "x": np.arange(50.0) * number})


def newest(folder):
    return max(folder.glob("checkpoint-*"))


def test_resumes_from_the_last_and_keeps_two(tmp_path):
    write(opened(tmp_path), 1, 2, 3)
    state = opened(tmp_path, resume=True).load()
    assert state["round"] == 3
    np.testing.assert_array_equal(state["x"], np.arange(50.0) * 3)
    assert len(list(tmp_path.iterdir())) == 2
    assert opened(tmp_path).load() is None


def test_the_state_is_not_evaluated_until_a_checkpoint_is_due(tmp_path):
    opened(tmp_path / "new", seconds=1000).offer(lambda: 1 / 0)
    assert not (tmp_path / "new").exists()


def test_every_tear_and_every_changed_byte_falls_back(tmp_path, caplog):
    write(opened(tmp_path), 1, 2)
    path, whole = newest(tmp_path), newest(tmp_path).read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            path.write_bytes(damaged)
            assert opened(tmp_path, resume=True).load()["round"] == 1
    assert "damaged" in caplog.text


def test_the_reserve_after_a_fallback_is_the_good_one(tmp_path):
    write(opened(tmp_path), 1, 2)
    newest(tmp_path).write_bytes(b"")
    write(opened(tmp_path, resume=True), 5)
    newest(tmp_path).write_bytes(b"")
    assert opened(tmp_path, resume=True).load()["round"] == 1


def test_a_fresh_run_never_falls_back_on_an_older_run(tmp_path):
    write(opened(tmp_path, problem=1), 1, 2)
    write(opened(tmp_path, problem=2), 7)
    newest(tmp_path).write_bytes(b"")
    with pytest.raises(InputError, match="every checkpoint is damaged"):
        opened(tmp_path, resume=True, problem=2)


@pytest.mark.parametrize("other", [{"problem": 2}, {"kind": "other"}])
def test_refuses_another_problem(tmp_path, other):
    write(opened(tmp_path), 1)
    with pytest.raises(InputError, match="another scenario"):
        opened(tmp_path, resume=True, **other)


def test_resume_with_nothing_to_resume(tmp_path, caplog):
    assert opened(tmp_path / "none", resume=True).load() is None
    assert "starting from the beginning" in caplog.text
    with pytest.raises(InputError, match="--out"):
        opened(None, resume=True)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="in the way"):
        opened(tmp_path / "file" / "inside")


def test_a_failed_write_keeps_the_last_good_one_and_the_run(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store = opened(tmp_path)
    write(store, 1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        write(store, 2, 3)
    assert caplog.text.count("No space left") == 1
    assert len(list(tmp_path.iterdir())) == 1
    assert opened(tmp_path, resume=True).load()["round"] == 1
    write(store, 4)
    assert opened(tmp_path, resume=True).load()["round"] == 4


def test_discarding_spares_other_files(tmp_path):
    folder = tmp_path / "kept"
    write(opened(folder), 1, 2)
    (folder / "checkpoint-notes.msgpack").touch()
    discard_checkpoints(folder)
    assert [path.name for path in folder.iterdir()] == ["checkpoint-notes.msgpack"]
    (folder / "checkpoint-notes.msgpack").unlink()
    discard_checkpoints(folder)
    discard_checkpoints(folder)
    assert not folder.exists()


@dataclass
class Problem:
    flow: np.ndarray
    name: str


def test_fingerprints_tell_problems_apart():
    def values():
        yield from (None, 1, "1", 1.0, True, ["a", "b"], ["ab"], [["a"], "b"], {"a": 1}, {"a": 2})
        yield from (np.zeros(4), np.zeros((2, 2)), np.zeros(4, int), np.array(["a", "c"]))
        yield from (sparse.eye(2), 2 * sparse.eye(2), pl.DataFrame({"a": ["x"]}), pl.DataFrame({"a": ["y"]}))
        yield from (ResumableSettings(seed=1), ResumableSettings(seed=2))

    prints = list(map(fingerprint, values()))
    assert prints == list(map(fingerprint, values()))
    assert len(set(prints)) == len(prints)
    assert fingerprint(ResumableSettings(resume=True)) == fingerprint(ResumableSettings())


def test_a_fingerprint_never_depends_on_the_names_of_fields():
    with pytest.raises(TypeError):
        fingerprint(Problem(np.ones(2), "a"))


def test_settings_are_listed_against_earlier_defaults():
    assert changed_settings(ResumableSettings(), set(), seed=7) == {"seed": 0}
    assert changed_settings(ResumableSettings(seed=7), set(), seed=7) == {}
    assert changed_settings(ResumableSettings(seed=7), set()) == {"seed": 7}


def test_an_earlier_identity_and_format_are_migrated(tmp_path):
    options = ResumableSettings(checkpoint=tmp_path, checkpoint_seconds=0, resume=True)
    open_checkpoints(options, "test", "old").offer(lambda: {"round": 3})
    stored = checkpoint_to_resume(options)
    assert (stored.version, stored.is_of("old"), stored.is_of("new")) == (1, True, False)
    with pytest.raises(InputError, match="another scenario"):
        open_checkpoints(options, "test", "new", version=2)
    newer = open_checkpoints(
        options, "test", "new", version=2, earlier=[("old",)], migrate=lambda state, was: state | {"was": was}
    )
    assert newer.load() == {"round": 3, "was": 1}
    newer.offer(lambda: {"round": 4})
    assert open_checkpoints(options, "test", "new", version=2, migrate=None).load() == {"round": 4}
    with pytest.raises(InputError, match="format 2 is another release's"):
        open_checkpoints(options, "test", "new")


def test_no_field_of_the_network_is_left_out_of_its_identity():
    for kind, describe in ((Network, _network), (LinkCosts, _costs), (RouteSet, _routes)):
        record = SimpleNamespace(**{field.name: object() for field in fields(kind)})
        assert set(describe(record).values()) == set(vars(record).values())
