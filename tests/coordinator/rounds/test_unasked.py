"""Offers that the operator makes from its prior alone."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import distroute
from tests.coordinator.rounds.runs import same
from tests.negotiation.radio.samples import over_radio, two_roads

SETTINGS = {"route_method": "shortest", "logit_scale": 1, "beta_range": (0.1, 0.3)}


def costs_on_two_roads(betas, far_offer):
    """The travel time and the payments at the logit equilibrium, by a search in the near road's flow."""
    count = len(betas)

    def times(near):
        return 10 * (1 + 0.15 * (near / (0.45 * count)) ** 4), 25 * (1 + 0.15 * (1 - near / count) ** 4)

    near = brentq(lambda x: expit(betas * (times(x)[1] - times(x)[0]) - far_offer).sum() - x, 0, count)
    return near * times(near)[0] + (count - near) * times(near)[1], (count - near) * far_offer


def test_they_are_the_best_offers_for_the_middle_beta_tried_on_the_real_users():
    betas = np.linspace(0.5, 0.9, 50)
    typical = over_radio(two_roads(50, betas=np.full(50, 0.2)), **SETTINGS)
    assert typical.share_saved_net_unasked == pytest.approx(typical.share_saved_net, rel=1e-4)

    result = over_radio(two_roads(50, betas=betas), **SETTINGS)
    before, _ = costs_on_two_roads(betas, 0)
    after, paid = costs_on_two_roads(betas, typical.pair_offers["incentive"].max())
    assert result.share_saved_net_unasked == pytest.approx((before - after - paid / 2) / before, rel=1e-2)
    assert result.share_saved_net_unasked < 0.9 * result.share_saved_net


def test_trying_them_changes_nothing_else_and_is_the_default_only_under_a_technology_or_privacy():
    scenario = two_roads(20)
    tried, spared = (over_radio(scenario, unasked=unasked) for unasked in (None, False))
    assert same(tried, spared) and tried.wire_bytes == spared.wire_bytes
    assert tried.simulated_seconds == spared.simulated_seconds and spared.share_saved_net_unasked is None
    for settings, is_tried in [({}, False), ({"privacy_epsilon": 1}, True), ({"unasked": True}, True)]:
        result = distroute.negotiate(scenario, workers=0, value_of_time=2, **settings)
        assert ("share_saved_net_unasked" in result.summary) == is_tried
