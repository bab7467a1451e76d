"""What a protocol declares is all that the platform goes by."""

from typing import ClassVar

import numpy as np
import pytest

import distroute
from distroute import (
    ConsensusAdmm,
    GroupParty,
    InputError,
    LinkAdmm,
    Offer,
    PersonalOffers,
    Protocol,
    ProtocolOptions,
    Response,
)
from tests.negotiation.samples import write_tiny

TOWN = {"scenario": "examples/rivertown", "users": 300, "workers": 0}


class SameLink(LinkAdmm):
    pass


class SameConsensus(ConsensusAdmm):
    pass


class Flat(GroupParty):
    def start_round(self):
        self.offer = self.options.bonus * (np.arange(self.offer.shape[1]) == 1) + 0 * self.offer


class FlatBonus(Protocol):
    class Options(ProtocolOptions):
        bonus: float = 1.0

    group = Flat
    summary_figures = ("doubled", "users")
    default_settings: ClassVar = {"tolerance": 0.01}
    unsupported = ("hedge",)
    users = 7

    @property
    def doubled(self):
        return np.float64(2 * self.options.bonus)


class PersonalBonus(FlatBonus):
    personal_offers = True

    def offers(self):
        shared = super().offers()
        offers = self.response_to(shared[self.problem.user_routes[2]])
        return PersonalOffers(offers, 0.0, {"generosity": 3})


@pytest.mark.parametrize(
    ("name", "subclass", "settings"),
    [
        ("link-admm", SameLink, {"participation": 0.5}),
        ("consensus-admm", SameConsensus, {"floor": 0.01, "radio": {"loss": 0.1}, "max_rounds": 20}),
    ],
)
def test_an_empty_subclass_gives_the_same_result_and_passes_verify(name, subclass, settings, tmp_path):
    scenario = write_tiny(tmp_path / "tiny")
    if name == "link-admm":
        scenario = TOWN["scenario"]
        settings |= {"users": 200, "sites": {"jobs": ["Market"]}, "max_rounds": 5}
    built_in, own = (
        distroute.negotiate(scenario, protocol=p, workers=0, **settings) for p in (name, subclass)
    )
    assert own.settings.starts == built_in.settings.starts == (4 if name == "link-admm" else 1)
    assert own.offers.equals(built_in.offers)
    assert own.warnings == built_in.warnings
    assert distroute.verify(own.save(tmp_path / "out", report=False)).valid


def test_options_defaults_and_figures_reach_the_stored_result(tmp_path):
    result = distroute.negotiate(**TOWN, protocol=FlatBonus, options={"bonus": "0.25"})
    assert result.pair_offers["incentive"].max() == 0.25
    stored = distroute.load(result.save(tmp_path / "out", report=False))
    for its in (result, stored):
        assert (its.doubled, its.protocol_users, its.users) == (0.5, 7, 300)
        assert (its.settings.options, its.settings.tolerance) == ({"bonus": 0.25}, 0.01)
    assert distroute.verify(tmp_path / "out").valid


def test_an_option_can_be_swept():
    swept = distroute.sweep("negotiate", **TOWN, protocol=FlatBonus, vary={"options.bonus": [0.1, 0.2]})
    assert swept.points["doubled"].to_list() == [0.2, 0.4]


def test_a_sweep_over_protocols_gives_an_option_to_those_that_declare_it():
    vary = {"protocol": ["link-admm", FlatBonus]}
    swept = distroute.sweep("negotiate", **TOWN, vary=vary, options={"bonus": 0.1}, max_rounds=2)
    assert swept.points["doubled"].to_list() == [None, 0.2] and not swept.failed
    with pytest.raises(InputError, match="no use for bonuss"):
        distroute.sweep("negotiate", **TOWN, vary=vary, options={"bonuss": 0.1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"options": {"bonuss": 1}}, "no use for bonuss, and its options are bonus"),
        ({"options": {"bonus": "much"}}, "bonus = 'much'"),
        ({"hedge": 2}, "has no hedge"),
    ],
)
def test_what_a_protocol_does_not_declare_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        distroute.negotiate(**TOWN, protocol=FlatBonus, **settings)


@pytest.mark.parametrize("protocol", [FlatBonus, PersonalBonus])
def test_offers_are_scaled_to_just_within_the_budget(protocol, tmp_path):
    settings = {"options": {"bonus": 8}, "budget": 200, "route_method": "penalty"}
    result = distroute.negotiate(**TOWN, protocol=protocol, **settings)
    assert 199.9 < result.incentive_cost <= 200
    assert distroute.verify(result.save(tmp_path / "out", report=False)).valid
    assert result.summary.get("generosity") == (3 if protocol.personal_offers else None)


def test_a_response_has_the_derivatives_that_finite_differences_give():
    found = []

    class Probe(GroupParty):
        answers: list

        def start_round(self):
            self.answers = []
            for offer, time in self.questions():
                self.send("users", Offer(offer, time))

        def questions(self):
            random = np.random.default_rng(1)
            offer, time = random.uniform(0, 2, (2, *self.offer.shape))
            step = 1e-6 * np.eye(offer.shape[1])[-1]
            return [(offer, time + 9), (offer + step, time + 9), (offer, time + 9 + step)]

        def receive(self, response: Response):
            self.answers.append(response)
            if len(self.answers) == 3:
                sums = [its.equity_sums(q[1]) for its, q in zip(self.answers, self.questions(), strict=True)]
                found.append((self.answers, sums, self.block.membership.sum(axis=0) > 0))
                self.answers = []

    class Probing(Protocol):
        group = Probe

    settings = {"logit_scale": 1.7, "participation": 0.6, "sites": {"jobs": ["Market"]}, "max_rounds": 1}
    distroute.negotiate(**TOWN, protocol=Probing, route_method="penalty", **settings)
    assert any(at_site.any() and answers[0].flow.shape[1] > 1 for answers, _, at_site in found)
    for (base, *moved), (sums, *moved_sums), at_site in found:
        jacobians = base.offer_jacobian, base.time_jacobian
        gradients = sums.squares_by_offer, sums.squares_by_time
        for response, later, jacobian, gradient in zip(moved, moved_sums, jacobians, gradients, strict=True):
            assert (response.flow - base.flow) / 1e-6 == pytest.approx(jacobian[..., -1], abs=1e-4)
            change = (later.squares - sums.squares) / 1e-6
            assert change[at_site] == pytest.approx(gradient[at_site, -1], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"summary_figures": ("dubbled",)}, "'dubbled', which is no field"),
        ({"unsupported": "hedge"}, "add a comma"),
        ({"unsupported": ("radio.los",)}, "'radio.los', which negotiate does not have"),
        ({"Options": dict}, "subclass of distroute.ProtocolOptions"),
    ],
)
def test_a_wrong_declaration_is_named_before_the_run(declared, message):
    with pytest.raises(distroute.ProtocolError, match=message):
        distroute.negotiate(**TOWN, protocol=type("Wrong", (FlatBonus,), declared))
