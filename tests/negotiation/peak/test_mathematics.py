"""Each kernel of the peak against its formula, finite differences, or a general solver."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from distroute.negotiation.peak import nested
from distroute.negotiation.peak.incidence import Incidence
from distroute.negotiation.peak.link_step import best_flows, typical_slope
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.peak.quickest import SlotTimes
from distroute.negotiation.peak.responses import SlotSums, Tastes, Travellers, Valuation, sum_choices
from distroute.network.costs import LinkCosts
from distroute.network.graph import Network
from distroute.network.routes import RouteSet

LINKS = QueueLinks(
    np.array([4.0, 9.0, 2.0]), np.array([0.1, 0.2, 0.05]), np.array([0, 5.0, 0]), 10.0, 1 / 60, 9
)
TASTES = Tastes(slot=10.0, window=10.0, early=0.55, late=2.2, nesting=0.3, scale=1.5)


def derivative(function, at, direction, step=1e-6):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def dense(product, size):
    return np.array([product(unit).ravel() for unit in np.eye(size)]).T


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def test_a_queue_grows_by_the_excess_over_capacity_and_drains():
    link = QueueLinks(np.array([0.0]), np.array([0.1]), np.array([0.0]), 10.0, 1e-9, 5)
    state = link.state(np.array([50.0, 200, 150, 0, 0]))
    assert state.wait[0] == pytest.approx([0, 10, 15, 5, 0], abs=1e-6)
    assert state.time[0] == pytest.approx([0, 5, 12.5, 10, 2.5], abs=1e-6)


def test_the_links_jacobian(random):
    flow, diversion, right = random.uniform(0, [[130], [5], [1]], (3, LINKS.size))
    jacobian = LINKS.jacobian(flow)
    matrix = dense(lambda unit: derivative(LINKS.time, flow, unit, 1e-4), LINKS.size)
    assert dense(jacobian.product, LINKS.size) == pytest.approx(matrix, abs=1e-7)
    assert dense(jacobian.transposed, LINKS.size) == pytest.approx(matrix.T, abs=1e-7)
    assert LINKS.slope(flow) == pytest.approx(np.diag(matrix), abs=1e-7)
    system = np.eye(LINKS.size) + diversion[:, None] * matrix
    assert system @ jacobian.relieved(right, diversion) == pytest.approx(right, abs=1e-6)
    assert system.T @ jacobian.relieved_transposed(right, diversion) == pytest.approx(right, abs=1e-6)


def test_static_links_have_the_same_interface():
    links, flow = LinkCosts.bpr([4, 9], [30, 50]), np.array([40.0, 20])
    marginal = dense(lambda unit: derivative(lambda x: x @ links.time(x), flow, unit), links.size)[0]
    assert links.time(flow) + links.jacobian(flow).transposed(flow) == pytest.approx(marginal)


def test_more_demand_in_a_view_is_more_flow():
    flow = np.linspace(0, 120, LINKS.size)
    both = LINKS.in_views(np.array([1.0, 1.3])).time(np.tile(flow, 2))
    assert both == pytest.approx(np.r_[LINKS.time(flow), LINKS.time(1.3 * flow)])


def test_the_rsus_step_finds_a_minimum(random):
    flow = random.uniform(20, 120, LINKS.size)
    agreed = np.stack([flow, LINKS.time(flow)]) * random.uniform(0.9, 1.1, (2, LINKS.size))
    multiplier = np.stack([-LINKS.time(flow), 0.1 * flow])
    slope = typical_slope(LINKS, flow)
    metric = 10 * np.stack([slope, 1 / slope])

    def objective(x):
        own = np.stack([x, LINKS.time(x)])
        return own[0] @ own[1] + np.vdot(multiplier, own) + np.vdot(metric, (own - agreed) ** 2) / 2

    found = flow
    for _ in range(12):
        found = best_flows(LINKS, found, agreed, multiplier, metric, np.ones(3, dtype=bool))
    assert objective(found) < objective(flow)
    assert minimize(objective, found).fun == pytest.approx(objective(found), abs=1e-4)
    assert (best_flows(LINKS, flow, agreed, multiplier, metric, np.zeros(3, dtype=bool)) == flow).all()


def walk(time):
    return Incidence.walk(np.array([0, 3, 5]), np.array([0, 1, 2, 2, 0]), time.reshape(3, 9), 5, 10.0)


def test_a_trip_meets_each_link_when_it_gets_there():
    time = np.zeros((3, 9))
    time[0], time[1], time[2] = 14, np.arange(9), 2 * np.arange(9)
    # From slot 1: link 1 at 2.4 slots, and link 2 at 2.64.
    assert walk(time).time[1] == pytest.approx(14 + 2.4 + 5.28)


def test_the_incidence_and_its_derivatives(random):
    time, rise, price = random.uniform(1, 25, (3, LINKS.size))  # some trips outlast the cells
    flow, change, weight = random.normal(size=(3, 10))
    at = walk(time)
    assert at.along(time) == pytest.approx(at.time)
    assert at.matrix @ price == pytest.approx(at.along(price))
    assert at.matrix.T @ flow == pytest.approx(at.onto_links(flow))
    assert at.matrix.toarray().T ** 2 @ flow == pytest.approx(at.onto_squared(flow))
    assert at.time_change(rise) == pytest.approx(derivative(lambda y: walk(y).time, time, rise), abs=1e-5)
    moved = derivative(lambda y: walk(y).onto_links(flow), time, rise) + at.onto_links(change)
    assert at.flow_change(rise, flow, change) == pytest.approx(moved, abs=1e-5)
    expected = derivative(lambda y: weight @ walk(y).time + price @ walk(y).onto_links(flow), time, rise)
    assert at.gradient(weight, flow, price) @ rise == pytest.approx(expected, abs=1e-4)


def by_formula(users, offer, time, fixed):
    """Each user's shares, time with schedule delay, payments and whole cost."""
    lateness = 10 * (np.arange(offer.shape[1]) + 0.5) + time - users.arrival[:, None, None]
    spread = lateness[..., None] + np.linspace(-5, 5, 4001)
    cost = time + np.trapezoid(np.maximum(-0.55 * spread, 2.2 * spread), dx=1 / 4000)
    paid = users.participates[:, None, None] * offer
    utility = 1.5 * (paid - users.beta[:, None, None] * cost) + fixed[:, None]
    slot = logsumexp(utility, axis=1, keepdims=True)
    logsum = logsumexp(0.3 * slot, axis=2, keepdims=True) / 0.3
    shares = np.exp(utility - slot + 0.3 * (slot - logsum))
    payments = (shares * paid).sum(axis=(1, 2))
    return shares, (shares * cost).sum(axis=(1, 2)), payments, (payments - logsum.ravel() / 1.5) / users.beta


@pytest.mark.parametrize(("routes", "slots"), [(1, 3), (3, 8), (2, 11)])
def test_the_users_sums_and_gradients(routes, slots, random):
    users = Travellers(
        np.array([0, 4]), random.uniform(0.1, 0.3, 4), random.uniform(20, 90, 4), np.arange(4) > 0
    )
    offer, time, price, direction = random.uniform(
        0, [[[[3]]], [[[20]]], [[[9]]], [[[1]]]], (4, 1, routes, slots)
    )
    fixed = random.normal(size=(1, routes))
    valuation = Valuation(price, np.array([2.0]), np.array([0.05]), np.array([30.0]))
    sums = SlotSums.of(sum_choices(users, TASTES, offer, time, fixed, valuation.packed()), slots)
    shares, spent, _, whole = by_formula(users, offer[0], time[0], fixed[0])
    assert sums.flow[0] == pytest.approx(shares.sum(axis=0), abs=1e-6)
    assert sums.paid_flow[0] == pytest.approx(shares[1:].sum(axis=0), abs=1e-6)
    assert np.r_[sums[5:9]] == pytest.approx([4, spent.sum(), spent @ spent, whole.sum()], rel=1e-6)

    def value(offer, time):
        shares, spent, paid, whole = by_formula(users, offer[0], time[0], fixed[0])
        return (whole + 2 * paid + 0.05 * (spent - 30) ** 2 / 2).sum() + (shares * price).sum()

    by_offer = derivative(lambda moved: value(moved, time), offer, direction, 1e-3)
    by_time = derivative(lambda moved: value(offer, moved), time, direction, 1e-2)
    assert np.vdot(sums.offer_gradient, direction) == pytest.approx(by_offer, rel=1e-3, abs=1e-3)
    assert np.vdot(sums.time_gradient, direction) == pytest.approx(by_time, rel=1e-3, abs=1e-3)


def test_the_nested_matrix_is_one_users_jacobian(random):
    user = Travellers(np.array([0, 1]), np.array([0.2]), np.array([40.0]), np.array([True]))
    offer, time, direction = random.uniform(0, 3, (3, 1, 3, 5))

    def flow(offer):
        return SlotSums.of(sum_choices(user, TASTES, offer, time, np.zeros((1, 3))), 5).flow

    expected = derivative(flow, offer, direction)
    assert 1.5 * nested.product(flow(offer), direction, 0.3) == pytest.approx(expected, abs=1e-8)


def test_solving_with_the_nested_matrix(random):
    weight, right, lower = random.uniform(0.01, 1, (3, 1, 3, 4))
    assert nested.product(weight, nested.solve(weight, right, 0.3), 0.3, conserves=False) == pytest.approx(
        right
    )
    gradient = right - 0.4
    matrix = dense(lambda unit: nested.product(weight, unit.reshape(1, 3, 4), 0.3), 12)

    def value(v):
        return gradient.ravel() @ v + v @ matrix @ v / 2

    best = minimize(value, np.zeros(12), bounds=[(-bound, None) for bound in lower.ravel()], tol=1e-14)
    found = nested.minimise_above(weight, gradient, -lower, 0.3)
    assert (found >= -lower).all()
    assert value(found.ravel()) == pytest.approx(best.fun, abs=1e-6)


def test_the_quickest_routes_in_time_are_those_of_an_enumeration(random):
    graph = nx.gnp_random_graph(7, 0.5, seed=1, directed=True)
    tail, head = np.array(graph.edges).T
    link = {edge: number for number, edge in enumerate(graph.edges)}
    paths = [[link[edge] for edge in path] for path in nx.all_simple_edge_paths(graph, 0, 6)]
    banned = next(path[:2] for path in paths if len(path) > 1)
    labels = tuple(map(str, range(len(link))))
    network = Network(labels[:7], labels, tail, head, np.ones(7, dtype=bool), banned_turns=np.array([banned]))
    legal = [path for path in paths if banned not in map(list, pairwise(path))]
    every = RouteSet.from_lists(np.array([0]), np.array([6]), [legal], len(link))
    times = SlotTimes(random.uniform(1, 11, (len(link), 12)), 4, 10.0)
    best = times.least(every)
    assert times.quickest(network, every) == pytest.approx(best)
    found, _ = times.quicker_routes(network, every, best + np.array([0, 0, 1, 0]))
    assert times.of_routes(found)[0, 2] == pytest.approx(best[0, 2])
