"""Small random problems, against enumeration and a general convex solver."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

from distroute.assignment.problem import Problem, UserClass
from distroute.assignment.reachability import unreachable
from distroute.assignment.route_sets import route_set_gap
from distroute.assignment.solvers.deterministic import solve_deterministic
from distroute.assignment.solvers.stochastic import solve_stochastic
from distroute.network.alternatives import shortest_routes
from distroute.network.costs import LinkCosts
from distroute.network.demand import Demand
from distroute.network.routes import RouteSet, path_sizes
from tests.assignment.audit import imbalance, least_costs
from tests.network.samples import all_pairs, awkward_network, every_route, network_of


def random_problem(seed, nodes=6, links=16, pairs=4):
    """Two classes, background flow, polynomials, and powers from 0 to 8."""
    rng = np.random.default_rng(seed)
    network, time = awkward_network(seed, nodes, links)
    polynomial = rng.random((links, 3)) * (rng.random((links, 1)) < 0.2)
    power = rng.choice([0, 0.5, 1, 2.5, 4, 8], links)
    costs = LinkCosts(
        time, rng.uniform(2, 6, links), rng.random(links), power, rng.integers(0, 2, links) * 1.0, polynomial
    )
    origin, destination = all_pairs(network)
    joined = np.flatnonzero(np.isfinite(least_costs(network, time, origin, destination)))
    classes = []
    for name in "ab":
        rows = rng.choice(joined, pairs)
        demand = Demand.from_rows(origin[rows], destination[rows], rng.uniform(0.5, 4, pairs))
        classes.append(UserClass(name, demand, rng.random(links) * rng.integers(0, 2, links)))
    return Problem(network, costs, tuple(classes))


def all_routes(problem):
    ends = problem.origin, problem.destination
    routes = [every_route(problem.network, *pair) for pair in zip(*ends, strict=True)]
    return RouteSet.from_lists(*ends, routes, problem.network.link_count)


def charges(problem, routes):
    return (routes.incidence.toarray() * problem.charge[problem.pair_class[routes.pair]]).sum(axis=1)


@pytest.mark.parametrize("optimum", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_objective_agrees_with_a_convex_solver_over_all_routes(seed, optimum):
    problem = random_problem(seed)
    routes, costs = all_routes(problem), problem.costs
    incidence, charge = routes.incidence.toarray(), charges(problem, routes)

    def objective(route_flow):
        flow = route_flow @ incidence
        return (flow * costs.time(flow) if optimum else costs.integral(flow)).sum() + charge @ route_flow

    start = (problem.volume / np.diff(routes.pair_start))[routes.pair]
    oracle = minimize(
        lambda h: objective(h) / objective(start),
        start,
        bounds=[(0, None)] * len(start),
        constraints={"type": "eq", "fun": lambda h: np.bincount(routes.pair, h) - problem.volume},
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    for given in (None, routes):
        solution = solve_deterministic(problem, optimum=optimum, routes=given)
        assert solution.converged
        assert solution.objective == pytest.approx(objective(oracle.x), rel=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_each_class_is_conserved_and_uses_only_its_cheapest_routes(seed):
    problem, optimum = random_problem(seed, 20, 70, 15), seed % 3 == 0
    solution = solve_deterministic(problem, optimum=optimum)
    assert solution.converged and (solution.route_flow > 0).all()
    assert solution.route_flow @ solution.routes.incidence == pytest.approx(solution.flow)
    time = problem.costs.time(solution.flow) + optimum * solution.flow * problem.costs.slope(solution.flow)
    spent = least = 0.0
    for users, flow in zip(problem.classes, solution.class_flow, strict=True):
        demand, cost = users.demand, time + users.charge
        assert imbalance(problem.network, demand, flow) < 1e-12
        spent += flow @ cost
        least += demand.volume @ least_costs(problem.network, cost, demand.origin, demand.destination)
    assert 1 - least / spent == pytest.approx(solution.relative_gap, abs=1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_logit_flows_are_the_choice_at_their_own_costs(seed):
    problem = random_problem(seed)
    routes = all_routes(problem)
    correction = np.log(path_sizes(routes, np.ones(routes.link_count)))
    solution = solve_stochastic(problem, routes, 0.7, correction=correction)
    cost = routes.incidence @ problem.costs.time(solution.flow) + charges(problem, routes)
    shares = np.concatenate(
        [softmax(part) for part in np.split(correction - 0.7 * cost, routes.pair_start[1:-1])]
    )
    assert solution.converged
    assert solution.route_flow == pytest.approx(shares * problem.volume[routes.pair], abs=1e-6)

    averaged = solve_stochastic(problem, routes, 0.7, correction=correction, method="msa", max_iterations=300)
    assert averaged.status in ("iteration_limit", "converged")
    assert (
        solution.objective - 1e-9
        <= averaged.objective
        == pytest.approx(solution.objective, rel=2e-3, abs=0.05)
    )


def test_path_size_counts_a_shared_link_in_part():
    routes = RouteSet.from_lists([0, 0], [1, 2], [[[0, 1], [0, 2], [3], [4]], [[0]]], 5)
    assert path_sizes(routes, np.array([6.0, 4, 2, 10, 0])) == pytest.approx([0.7, 5 / 8, 1, 1, 1])


@pytest.mark.parametrize("seed", range(10))
def test_unreachable_pairs_agree_with_a_search_from_every_origin(seed):
    network, cost = awkward_network(seed, 15, 30)
    origin, destination = all_pairs(network)
    expected = np.isinf(least_costs(network, cost, origin, destination))
    assert (unreachable(network, origin, destination) == expected).all()


def test_the_gap_of_a_route_set_is_the_saving_outside_it():
    network = network_of([0, 0, 1], [1, 1, 0], [True, True])
    routes = shortest_routes(network, np.array([1.0, 2, 1]), np.array([0, 1]), np.array([1, 0]), 1)
    measured = route_set_gap(network, routes, np.array([3.0, 1]), np.array([5.0, 2, 1]))
    assert (measured.gap, measured.missed_share) == (9 / 16, 3 / 4)
