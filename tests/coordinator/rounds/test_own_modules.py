"""A protocol's file may import the files beside it."""

import sys
from functools import partial

import pytest

import distroute
from tests.negotiation.samples import write_tiny

PROTOCOL = """
import numpy as np
from distroute import GroupParty, Protocol
import sizes
from parts.bonus import bonus

class Group(GroupParty):
    def start_round(self):
        self.offer = 0 * self.offer + bonus() * (np.arange(self.offer.shape[1]) == sizes.ROUTE)

class Mine(Protocol):
    group = Group
"""


def write_protocol(folder, amount):
    (folder / "parts").mkdir(parents=True, exist_ok=True)
    (folder / "mine.py").write_text(PROTOCOL)
    (folder / "sizes.py").write_text("ROUTE = 1")
    (folder / "parts/bonus.py").write_text("from .amount import AMOUNT\ndef bonus(): return AMOUNT")
    (folder / "parts/amount.py").write_text(f"AMOUNT = {amount}")
    return f"{folder / 'mine.py'}:Mine"


def test_the_files_reach_the_workers_and_two_folders_do_not_mix(tmp_path, ray_session):
    scenario = write_tiny(tmp_path / "in")
    for name, amount in (("first", 0.25), ("second", 0.75)):
        result = distroute.negotiate(scenario, protocol=write_protocol(tmp_path / name, amount), workers=1)
        assert result.pair_offers["incentive"].max() == amount
    assert not {"sizes", "parts"} & sys.modules.keys()


def test_after_an_edit_beside_it_a_protocol_is_neither_reused_nor_resumed(tmp_path):
    scenario = write_tiny(tmp_path / "in")
    settings = {"protocol": write_protocol(tmp_path, 0.25), "workers": 0, "max_rounds": 2}
    distroute.negotiate(scenario, checkpoint=tmp_path / "kept", checkpoint_seconds=0, **settings)
    sweep = partial(
        distroute.sweep, "negotiate", scenario, vary={"seed": [1]}, checkpoint=tmp_path / "swept", **settings
    )
    first = sweep()
    assert sweep().reused == 1
    write_protocol(tmp_path, 0.75)
    edited = sweep()
    assert edited.reused == 0
    assert edited.points["incentive_cost"][0] > 2 * first.points["incentive_cost"][0]
    with pytest.raises(distroute.InputError, match="another scenario or other settings"):
        distroute.negotiate(scenario, checkpoint=tmp_path / "kept", resume=True, **settings)
