import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import xlogy

from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.equilibrium import Loading, logit_equilibrium
from distroute.network.routes import RouteSet, joined
from distroute.numerics.logit import flow_change, logit_shares
from tests.network.samples import routes_of

# Plain BPR, a fractional power, a power below 1, a constant, zero time, and a polynomial.
COSTS = LinkCosts(
    free_flow_time=np.array([2.0, 1.0, 3.0, 4.0, 0.0, 0.0]),
    capacity=np.array([5.0, 3.0, 2.0, 1.0, 1.0, 1.0]),
    alpha=np.array([0.15, 0.8, 1.0, 0.0, 0.15, 0.0]),
    beta=np.array([4.0, 2.6, 0.5, 0.0, 4.0, 0.0]),
    background=np.array([0.0, 1.5, 0.0, 2.0, 0.0, 0.5]),
    polynomial=np.array([[0.0] * 4] * 5 + [[1.0, 0.3, 0.0, 0.02]]),
)
FLOW = np.array([6.0, 2.0, 1.0, 3.0, 4.0, 2.5])
ROUTES = RouteSet.from_lists([0, 1], [2, 2], [[[0, 4], [1, 2], [3]], [[5, 0], [1]]], 6)


def test_times_follow_the_formula():
    expected = [2 * (1 + 0.15 * 1.2**4), 1 + 0.8 * (3.5 / 3) ** 2.6, 3 * (1 + 0.5**0.5), 4, 0, 2.44]
    assert COSTS.time(FLOW) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "derivative"), [("integral", "time"), ("time", "slope"), ("slope", "curvature")]
)
def test_derivatives_agree_with_finite_differences(function, derivative):
    above, below = (getattr(COSTS, function)(FLOW + step) for step in (1e-5, -1e-5))
    assert getattr(COSTS, derivative)(FLOW) == pytest.approx((above - below) / 2e-5, rel=1e-7, abs=1e-9)
    assert np.isfinite(getattr(COSTS, derivative)(0.0)).all()


def test_the_integral_starts_at_the_background_flow():
    expected = [quad(lambda x, link=link: COSTS.time(x)[link], 0, FLOW[link])[0] for link in range(6)]
    assert COSTS.integral(FLOW) == pytest.approx(expected)


def test_a_share_of_the_traffic_meets_the_same_times_on_scaled_costs():
    assert COSTS.scaled(0.01).time(0.01 * FLOW) == pytest.approx(COSTS.time(FLOW))


def test_demand_adds_repeats_and_sets_intrazonal_trips_aside():
    demand = Demand.from_rows(
        np.array([2, 0, 2, 1, 0]), np.array([1, 1, 1, 1, 2]), np.array([1, 2, 4, 8, 0.0])
    )
    assert [*zip(demand.origin, demand.destination, demand.volume, strict=True)] == [(0, 1, 2), (2, 1, 5)]
    assert demand.intrazonal == 8


def test_route_sets_are_cut_and_joined_in_travel_order():
    both = joined([ROUTES.take(np.array([1])), ROUTES])
    assert [routes_of(both, pair) for pair in range(3)] == [routes_of(ROUTES, pair) for pair in (1, 0, 1)]
    assert routes_of(both, 0) == [(5, 0), (1,)]


@pytest.mark.parametrize("theta", [0.1, 1.0, 3.0])
def test_logit_equilibrium_agrees_with_fisks_convex_program(theta):
    volume, incidence = np.array([9.0, 4.0]), ROUTES.incidence.toarray()

    def load(time):
        share, logsum = logit_shares(ROUTES.pair_start, -theta * incidence @ time)
        flow = share * volume[ROUTES.pair]
        return Loading(
            flow @ incidence,
            volume @ logsum / theta,
            lambda rise: flow_change(ROUTES.pair_start, flow, theta * incidence @ rise) @ incidence,
        )

    oracle = minimize(
        lambda h: COSTS.integral(h @ incidence).sum() + xlogy(h, h).sum() / theta,
        np.array([3, 3, 3, 2, 2.0]),
        bounds=[(1e-12, None)] * 5,
        constraints={"type": "eq", "fun": lambda h: np.bincount(ROUTES.pair, h) - volume},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    state = logit_equilibrium(COSTS, load)
    assert state.converged
    assert state.flow == pytest.approx(oracle.x @ incidence, abs=1e-4)


@pytest.mark.parametrize("load", [10, 100])
@pytest.mark.parametrize("seed", range(6))
def test_logit_equilibrium_converges_far_above_capacity(seed, load):
    random = np.random.default_rng(seed)
    incidence, pair_start = 1.0 * (random.random((24, 15)) < 0.3), np.arange(0, 25, 4)
    volume = random.uniform(1, 30, 6)
    costs = LinkCosts.bpr(random.uniform(1, 10, 15), random.uniform(10, 40, 15) / load)

    def choose(time):
        share, logsum = logit_shares(pair_start, -0.5 * incidence @ time)
        return share * volume.repeat(4), volume @ logsum / 0.5

    def load_links(time):
        flow, surplus = choose(time)
        return Loading(
            flow @ incidence,
            surplus,
            lambda rise: flow_change(pair_start, flow, 0.5 * incidence @ rise) @ incidence,
        )

    state = logit_equilibrium(costs, load_links)
    flow = choose(state.time)[0]
    if state.correction is not None:
        flow = flow + flow_change(pair_start, flow, -0.5 * incidence @ state.correction)
    switched = np.abs(choose(costs.time(flow @ incidence))[0] - flow).sum() / volume.sum()
    assert state.converged and switched < 1e-9 + 1e-15 * (incidence @ state.time).max()
