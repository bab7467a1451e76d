"""Envy payments against a linear program, and pooling."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

from distroute.negotiation.solvers.consensus_admm.envy import (
    envy_between,
    least_payments,
    pooled_offer,
    remove_pair_envy,
)


def random_group(seed):
    """Offers and disutilities. In every other group the betas are close, so that payments often exist."""
    random = np.random.default_rng(seed)
    users, routes = random.integers(2, 7), random.integers(2, 5)
    offer = random.exponential(1, (users, routes))
    time, beta = random.uniform(5, 25, routes), np.sort(random.uniform(0.1, 0.3, users))
    if seed % 2:
        # Offers that favour quick routes the more, the more the user minds time, leave no cycle.
        offer = offer[0] - np.outer(beta * random.uniform(0, 3), time) + 0.02 * offer
    return offer - offer.min(axis=1, keepdims=True), np.outer(beta, time)


def plain_envy(offer, disutility):
    value = logsumexp(offer[None] - disutility[:, None], axis=2)
    return value - np.diag(value)[:, None]


def linear_program(envy):
    """The least total of payments, or None if there are none."""
    one, other = np.nonzero(~np.eye(len(envy), dtype=bool))
    rows = np.eye(len(envy))[other] - np.eye(len(envy))[one]
    options = {"primal_feasibility_tolerance": 1e-10}
    return linprog(np.ones(len(envy)), rows, -envy[one, other], options=options).x


def test_payments_and_their_absence_agree_with_a_linear_program():
    paid = cycles = 0
    for seed in range(200):
        offer, disutility = random_group(seed)
        envy = envy_between(np.arange(len(offer)), offer, disutility)
        assert envy == pytest.approx(plain_envy(offer, disutility), abs=1e-12)
        expected, (payments, cycle) = linear_program(envy), least_payments(envy)
        assert (expected is None) == (cycle is not None)
        if cycle is None:
            assert payments == pytest.approx(expected, abs=1e-8)
            paid += payments.any()
        else:
            assert envy[cycle, np.roll(cycle, -1)].sum() > 0
            cycles += 1
    assert min(paid, cycles) > 40


def test_a_cycle_of_three_is_found_where_no_two_users_form_one():
    envy = np.array([[0, 1, -2, -9], [-2, 0, 1, -9], [1, -2, 0, -9], [5, -9, -9, 0.0]])
    assert sorted(least_payments(envy)[1]) == [0, 1, 2]


def test_removing_envy_keeps_flows_and_pools_only_where_it_must():
    partly = 0
    for seed in range(200):
        offer, disutility = random_group(seed)
        before, expected = softmax(offer - disutility, axis=1), linear_program(plain_envy(offer, disutility))
        preference = before.copy()
        flat, pooled = remove_pair_envy(preference, offer, disutility)
        assert pooled.any() == (expected is None)
        assert (preference[~pooled] == before[~pooled]).all()
        assert preference.sum(axis=0) == pytest.approx(before.sum(axis=0), abs=1e-12)
        assert preference == pytest.approx(softmax(offer - disutility, axis=1), abs=1e-12)
        assert plain_envy(offer + flat[:, None], disutility).max() < 1e-9
        assert offer.min() == flat.min() == 0
        partly += pooled.any() and not pooled.all()
    assert partly > 10


def test_equal_preferences_with_unequal_betas_cannot_be_paid_for():
    disutility = np.outer([0.1, 0.3], [10.0, 20.0])
    offer = disutility - disutility.min(axis=1, keepdims=True)
    assert remove_pair_envy(np.full((2, 2), 0.5), offer, disutility)[1].all()


@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_a_pooled_offer_reproduces_the_totals_however_sure_users_are(spread):
    random = np.random.default_rng(spread)
    disutility = np.outer(random.uniform(0.1, 1, 5), random.uniform(0, spread, 4))
    totals = (0.001 + 0.996 * random.dirichlet(np.full(4, 0.2), 5)).sum(axis=0)
    offer = pooled_offer(totals, disutility, np.zeros(4))
    assert softmax(offer - disutility, axis=1).sum(axis=0) == pytest.approx(totals, abs=1e-10)
