import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from distroute.negotiation.users.responses import Sums, sum_by_pair, sum_responses, sum_responses_and_surplus


@pytest.mark.parametrize("routes", [1, 2, 5])
def test_the_vectorised_pass_agrees_with_scipy_for_every_remainder_of_lanes(routes):
    random = np.random.default_rng(routes)
    counts = np.arange(20)
    start, pair = np.r_[0, counts.cumsum()], np.repeat(np.arange(20), counts)
    beta = random.uniform(0.01, 3, len(pair))
    offer, time = random.uniform(0, 5, (20, routes)), random.uniform(0, 400, (20, routes))
    at_site = np.arange(20) % 2 == 0
    sums, surplus = sum_responses_and_surplus(start, beta, offer, time, at_site)

    utility = offer[pair] - beta[:, None] * time[pair]
    share, at = softmax(utility, axis=1), Sums(routes)
    first, second = np.triu_indices(routes, 1)
    by_pair = pair == np.arange(20)[:, None]
    assert sums[:, at.flow] == pytest.approx(by_pair @ share, rel=1e-13, abs=1e-290)
    moved = beta[:, None] * share[:, first] * share[:, second]
    assert sums[:, at.time_shift] == pytest.approx(by_pair @ moved, rel=1e-13, abs=1e-290)
    assert surplus == pytest.approx((logsumexp(utility, axis=1) / beta).sum(), rel=1e-14)

    singly = sum_responses(np.arange(len(pair) + 1), beta, offer[pair], time[pair], at_site[pair])
    assert sum_by_pair(start, singly).tobytes() == sums.tobytes()
